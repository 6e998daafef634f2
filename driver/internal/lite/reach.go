package lite

import (
	"context"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/odg"
)

// Reach implements dialect.Deferrer. A transaction reads one snapshot, and may keep
// the flush out until it ends. So all that it should see is flushed as it begins.
func (s *session) Reach(ctx context.Context, step dialect.Step) dialect.Reach {
	everything, src := dialect.Reach{Everything: true}, s.dialect.source(step.Text)
	s.probe()
	switch {
	case step.Preparing, s.inTransaction && !s.unsure && s.underway && (!src.controls || !src.script),
		slices.Contains([]string{"commit", "end", "rollback", "release"}, src.verb):
		return dialect.Reach{}
	case s.refusal() != "" || src.controls || src.defines || src.alters || src.tokens > maxParsedTokens || len(src.text) > maxParsedBytes:
		return everything
	}
	if src.selects {
		st := &statement{session: s, source: src, args: step.Args}
		if c, err := st.compile(ctx); err == nil && c.read != nil {
			b := bind(c.parameters, step.Args)
			for i, v := range b.Arguments {
				b.Arguments[i] = s.bound(ctx, v)
			}
			return dialect.Reach{Footprint: c.read.Footprint(&b)}
		}
	}
	id, err := s.identify(ctx)
	if main := s.attached[0]; err != nil || len(s.attached) > 1 || main.claim == nil || s.quirks(ctx, id).temporary {
		return everything
	}
	leads, err := s.leads(ctx)
	if err != nil {
		return everything
	}
	names, seen := namesIn(step.Text), map[string]bool{}
	var tables []odg.Table
	for i := 0; i < len(names); i++ {
		if next, known := leads[names[i]]; known && !seen[names[i]] {
			seen[names[i]], names, tables = true, append(names, next...), append(tables, s.attached[0].db.Table(names[i]))
		}
	}
	return dialect.Whole(tables)
}

// namesIn returns every token that could be a name. SQLite takes a string for one too.
func namesIn(text string) (names []string) {
	t, _ := lex(text)
	for i := range t.list {
		names = append(names, t.word(i))
	}
	return names
}

// leads gives, for each of main's tables and views, those that a statement which names it may go on to use.
func (s *session) leads(ctx context.Context) (map[string][]string, error) {
	known := &s.attached[0].schema.leads
	if leads := known.Load(); leads != nil {
		return *leads, nil
	}
	objects, err := dialect.Ask(ctx, s.conn, "SELECT type, tbl_name, sql FROM main.sqlite_master WHERE type <> 'index'")
	if err != nil {
		return nil, err
	}
	leads := map[string][]string{}
	for _, o := range objects {
		leads[fold(o[1])] = nil
	}
	for _, o := range objects {
		owner, names := fold(o[1]), namesIn(o[2])
		plain := o[0] == "table" && !strings.HasPrefix(o[2], "CREATE VIRTUAL")
		for i, name := range names {
			switch _, isRelation := leads[name]; {
			case !isRelation:
			case !plain:
				leads[owner] = append(leads[owner], name)
			case i > 0 && names[i-1] == "references": // an action goes from the parent to the child
				leads[name] = append(leads[name], owner)
			}
		}
	}
	known.Store(&leads)
	return leads, nil
}

// noteProgress notes that a statement is starting, for Reach.
func (s *session) noteProgress(src *source) {
	switch dsn := s.dialect.dsn; {
	case s.inTransaction:
		s.underway = s.underway || !src.controls
	case src == beginSource:
		s.underway = dsn != nil && (strings.Contains(*dsn, "_txlock=immediate") || strings.Contains(*dsn, "_txlock=exclusive"))
	default:
		s.underway = src.verb == "begin" && slices.ContainsFunc(namesIn(src.text), func(w string) bool { return w == "immediate" || w == "exclusive" })
	}
}

// Locks implements dialect.Deferrer.
func (s *session) Locks(context.Context, []odg.Change) bool {
	return s.inTransaction || s.unsure || s.running > 0
}
