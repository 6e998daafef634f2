package my

import (
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
)

// maxSchemas bounds what is polled.
const maxSchemas = 128

// A catalog is what the monitor's login can see under one generation. It reads
// a database when a statement first names it.
type catalog struct {
	monitor    *monitor
	generation uint64
	facts      *facts

	mu      sync.Mutex // guards the fields below
	schemas map[string]*schema
	bodies  map[string]*tokens // of triggers and routines; nil if hidden
}

func (c *catalog) current() bool { return c != nil && c.generation == c.monitor.db.Generation() }

// A listing is what information_schema says of one database, and what the feed does.
type listing struct {
	tables, columns, keys, references, rules, triggers, views, routines, feed [][]string
	// revocations are counted if a view reads as another login, whose privileges cannot be seen.
	revocations [][]string
}

func (l *listing) digest() (all string) {
	for _, rows := range [][][]string{l.tables, l.columns, l.keys, l.references, l.rules, l.triggers, l.views, l.routines, l.feed, l.revocations} {
		all += digest(rows)
	}
	return all
}

var stringQuoter = strings.NewReplacer(`\`, `\\`, `'`, `''`)

func (m *monitor) list(ctx context.Context, database string) (*listing, error) {
	var l listing
	for _, q := range []struct {
		into  *[][]string
		query string
	}{
		{&l.tables, `table_name, table_type, engine, create_time FROM information_schema.tables WHERE table_schema = $`},
		{&l.columns, `table_name, column_name, column_type, collation_name, character_maximum_length, is_nullable, extra,
			generation_expression, ordinal_position FROM information_schema.columns WHERE table_schema = $ ORDER BY ordinal_position`},
		{&l.keys, `table_name, index_name, column_name, sub_part FROM information_schema.statistics WHERE table_schema = $ AND non_unique = 0`},
		{&l.references, `table_name, constraint_name, column_name, referenced_table_schema, referenced_table_name, referenced_column_name
			FROM information_schema.key_column_usage WHERE table_schema = $ AND referenced_table_name IS NOT NULL`},
		{&l.rules, `table_name, constraint_name, update_rule, delete_rule FROM information_schema.referential_constraints WHERE constraint_schema = $`},
		{&l.triggers, `event_object_table, trigger_name, event_manipulation, action_timing, action_statement
			FROM information_schema.triggers WHERE event_object_schema = $`},
		{&l.views, `table_name, view_definition, definer, security_type FROM information_schema.views WHERE table_schema = $`},
		{&l.routines, `routine_type, routine_name, routine_definition FROM information_schema.routines WHERE routine_schema = $`},
	} {
		query := "SELECT " + strings.Replace(q.query, "$", "'"+stringQuoter.Replace(database)+"'", 1)
		if err := m.use(ctx, func(ctx context.Context, c dialect.Conn) (err error) {
			*q.into, err = dialect.Ask(ctx, c, query)
			if number, _ := serverError(err); number == badDatabaseName {
				return nil
			}
			return err
		}); err != nil {
			return nil, err
		}
	}
	if slices.ContainsFunc(l.views, func(view []string) bool { return view[3] == "DEFINER" && view[2] != m.server.login }) {
		if err := m.use(ctx, func(ctx context.Context, c dialect.Conn) (err error) {
			l.revocations, err = dialect.Ask(ctx, c, revocationsSQL)
			return err
		}); err != nil {
			return nil, err
		}
	}
	if m.tap != nil && database == m.server.fold(m.server.database) {
		if err := m.use(ctx, func(ctx context.Context, c dialect.Conn) (err error) {
			l.feed, err = m.tap.list(ctx, c)
			return err
		}); err != nil {
			return nil, err
		}
	}
	return &l, nil
}

const (
	badDatabaseName = 1102
	revocationsSQL  = `SHOW GLOBAL STATUS WHERE variable_name LIKE 'Com_revoke%' OR variable_name IN ('Com_drop_user', 'Com_drop_role', 'Com_rename_user')`
)

func (c *catalog) schema(ctx context.Context, database string) (*schema, error) {
	c.mu.Lock()
	s, full := c.schemas[database], len(c.schemas) >= maxSchemas
	c.mu.Unlock()
	if s != nil {
		return s, nil
	}
	if full {
		return nil, problem("too many databases are in use")
	}
	m := c.monitor
	select {
	case m.loading <- struct{}{}: // or each of many sessions would read it
		defer func() { <-m.loading }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if s = c.schemas[database]; s != nil { // it is written only under that token
		return s, nil
	}
	l, err := m.list(ctx, database)
	if err != nil {
		return nil, err
	}
	s = newSchema(database, l, m.server)
	s.revealed = c.facts.grants.reveal(database, m.server)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.schemas[database] = s
	return s, nil
}

// body returns the code of a TRIGGER, FUNCTION or PROCEDURE, or nil if it cannot
// be read. information_schema has it too, but without its strings' escapes.
func (c *catalog) body(ctx context.Context, kind string, n name) (*tokens, error) {
	query := "SHOW CREATE " + kind + " " + n.quoted()
	c.mu.Lock()
	t, known := c.bodies[query]
	c.mu.Unlock()
	if known {
		return t, nil
	}
	var rows [][]string
	if err := c.monitor.use(ctx, func(ctx context.Context, conn dialect.Conn) (err error) {
		rows, err = dialect.Ask(ctx, conn, query)
		if _, refused := serverError(err); refused {
			return nil
		}
		return err
	}); err != nil {
		return nil, err
	}
	if len(rows) == 1 && len(rows[0]) > 3 && !hasMode(rows[0][1], otherGrammars...) {
		t = withoutHeader(lex(rows[0][2], lexModeOf(rows[0][1])), kind)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.bodies[query] = t
	return t, nil
}

func withoutHeader(t *tokens, kind string) *tokens {
	start := slices.IndexFunc(t.list, func(tok token) bool { return tok.key == "(" })
	if start >= 0 {
		start = t.closing(start) + 1
	}
	if kind == "TRIGGER" {
		start = slices.IndexFunc(t.list, func(tok token) bool { return tok.key == "each" }) + len([]string{"each", "row"})
	}
	if t.odd != "" || start < 2 || start > len(t.list) {
		return nil
	}
	return t.part(start, len(t.list))
}
