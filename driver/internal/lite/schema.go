package lite

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sqlc-dev/meyer/ast"
	"github.com/sqlc-dev/meyer/parser"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

const (
	// checkedFor is how long hits go on after the schema's version was read.
	checkedFor = 3 * time.Second
	// recheckAfter is when a read that misses anyway reads it again.
	recheckAfter = time.Second
)

// A schema is what has been looked up of one file under one generation.
type schema struct {
	generation uint64
	version    string
	utf8       bool
	leads      atomic.Pointer[map[string][]string] // nil until asked for

	mu        sync.RWMutex // guards relations
	relations map[string]*relation
}

// A relation is a table or a view. With neither set, it is one that we cannot follow.
type relation struct {
	table *plan.Table
	// imaged is set if the hook's values line up with the table's columns.
	imaged bool
	view   *ast.CreateViewStmt
	// layout is nil until a handle with a feed has asked. What it points to is nil
	// if the feed does not cover the table.
	layout atomic.Pointer[*install.Layout]
}

// rowid is the graph's name for it, which no column is likely to have.
const rowid = "(rowid)"

func (s *schema) loaded(name string) *relation {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.relations[name]
}

// checkSchema returns a's schema, having looked for changes by other programs
// if that is due. It uses the reader's connection: another's shared lock could
// make a writer fail with SQLITE_BUSY.
func (s *session) checkSchema(ctx context.Context, a *attachment) (*schema, error) {
	f := a.claim.file
	if known := f.schema.Load(); known != nil && known.generation == a.db.Generation() && f.checked.Holds(store.Now().Add(checkedFor-recheckAfter)) {
		return known, nil
	}
	return s.recheckSchema(ctx, a)
}

// recheckSchema looks whether or not that is due.
func (s *session) recheckSchema(ctx context.Context, a *attachment) (*schema, error) {
	f := a.claim.file
	for {
		known, now := f.schema.Load(), store.Now()
		generation := a.db.Generation()
		current := known != nil && known.generation == generation
		version, err := s.pragma(ctx, quoteName(a.alias)+".schema_version")
		if err != nil {
			return nil, err
		}
		switch {
		case !current:
			encoding, err := s.pragma(ctx, "encoding")
			if err != nil {
				return nil, err
			}
			fresh := &schema{generation: generation, version: version, utf8: encoding == "UTF-8", relations: map[string]*relation{}}
			if f.schema.CompareAndSwap(known, fresh) {
				f.checked.Renew(now.Add(checkedFor))
				if a.db.Generation() == generation {
					return fresh, nil
				}
			}
		case version == known.version:
			f.checked.Renew(now.Add(checkedFor))
			return known, nil
		case a.db.Generation() == generation:
			dialect.NoteOutsideDDL(s.dialect.store, a.db)
		}
	}
}

func (s *session) pragma(ctx context.Context, name string) (string, error) {
	rows, err := dialect.Ask(ctx, s.conn, "PRAGMA "+name)
	if len(rows) == 0 {
		return "", err
	}
	return rows[0][0], err
}

// lookUp returns the relation of that name in a, or nil if there is none.
func (s *session) lookUp(ctx context.Context, a *attachment, name string) (*relation, error) {
	if rel := a.schema.loaded(name); rel != nil {
		return rel, nil
	}
	rows, err := dialect.Ask(ctx, s.conn,
		"SELECT sql FROM "+quoteName(a.alias)+".sqlite_master WHERE type IN ('table', 'view') AND name = ? COLLATE NOCASE", name)
	if err != nil || len(rows) == 0 {
		return nil, err
	}
	rel := &relation{}
	definition, _ := parser.ParseStatement(rows[0][0])
	switch def := definition.(type) {
	case *ast.CreateViewStmt:
		rel.view = def
	case *ast.CreateTableStmt:
		columns, err := dialect.Ask(ctx, s.conn, "PRAGMA "+quoteName(a.alias)+".table_xinfo("+quoteName(name)+")")
		if err != nil {
			return nil, err
		}
		if len(columns) == len(def.Columns) {
			rel.table, rel.imaged = newTable(def, columns, a.schema.utf8)
			rel.table.Name = a.db.Table(name)
		}
	}
	a.schema.mu.Lock()
	defer a.schema.mu.Unlock()
	a.schema.relations[name] = rel
	return rel, nil
}

// newTable takes the rows of PRAGMA table_xinfo, which lack only the collations.
func newTable(def *ast.CreateTableStmt, columns [][]string, utf8 bool) (t *plan.Table, imaged bool) {
	const name, declared, primary, hidden, virtual = 1, 2, 5, 6, "2"
	hasOption := func(word string) bool {
		return slices.ContainsFunc(def.Options, func(o *ast.TableOption) bool { return fold(o.Name.Name) == word })
	}
	t, imaged = &plan.Table{Hidden: map[string]plan.Column{}}, true
	var key []string
	for i, row := range columns {
		typ := columnType{affinityOf(row[declared], hasOption("strict")), "binary"}
		for _, constraint := range def.Columns[i].Constraints {
			if constraint.Kind == ast.ColumnCollate {
				typ.collation = fold(constraint.Collation.Name)
			}
		}
		col := plan.Column{Name: fold(row[name])}
		if utf8 && slices.Contains([]string{"binary", "nocase", "rtrim"}, typ.collation) {
			col.Type = typ
		}
		if t.Columns = append(t.Columns, col); row[primary] != "0" {
			key = append(key, col.Name)
		}
		imaged = imaged && row[hidden] != virtual
	}
	if key != nil {
		t.Keys = append(t.Keys, key)
	}
	if hasOption("rowid") { // WITHOUT
		return t, imaged
	}
	t.Keys = append(t.Keys, []string{rowid})
	for _, alias := range rowidAliases {
		if !slices.ContainsFunc(t.Columns, func(c plan.Column) bool { return c.Name == alias }) {
			t.Hidden[alias] = plan.Column{Name: rowid, Type: rowidType}
		}
	}
	return t, imaged
}

var rowidAliases = []string{"rowid", "oid", "_rowid_"}
