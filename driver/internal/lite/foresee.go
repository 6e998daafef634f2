package lite

import (
	"cmp"
	"context"
	"database/sql/driver"
	"slices"

	"github.com/sqlc-dev/meyer/ast"
	"github.com/sqlc-dev/meyer/parser"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/odg"
)

var _ dialect.Foreseer = (*statement)(nil)

// Foresee implements dialect.Foreseer, for the main database.
func (st *statement) Foresee(ctx context.Context) []odg.Change {
	s, src := st.session, st.source
	everything := []odg.Change{{Table: s.attached[0].db.Table("")}}
	switch {
	case src.script || src.defines:
		return everything
	case !slices.Contains([]string{"insert", "replace", "update", "delete", "with"}, src.verb):
		return nil
	case src.tokens > maxParsedTokens || len(src.text) > maxParsedBytes:
		return everything
	}
	// With a home that has no claim, a subquery's names are not looked up.
	f := forecast{compiler: compiler{ctx: ctx, session: s, id: &identity{}, home: &attachment{}}, args: st.args}
	switch parsed, err := parser.ParseStatement(src.text); n := parsed.(type) {
	case *ast.InsertStmt:
		return f.of(n.Table, func(t *plan.Table) []odg.Change { return f.insertions(t, n) })
	case *ast.UpdateStmt:
		return f.of(n.Table, func(t *plan.Table) []odg.Change { return f.updates(t, n) })
	case *ast.DeleteStmt:
		return f.of(n.Table, func(t *plan.Table) []odg.Change { return f.targets(t, n.Table, n.Alias, n.Where, odg.Delete) })
	default:
		if err != nil {
			return everything
		}
		return nil
	}
}

// A forecast works out one statement's changes.
type forecast struct {
	compiler
	args []driver.NamedValue
}

// of returns the changes that rows finds, or failing that one to all of the table.
func (f *forecast) of(name *ast.QualifiedName, rows func(*plan.Table) []odg.Change) []odg.Change {
	s, main, table := f.session, f.session.attached[0], fold(name.Name.Name)
	if name.Schema != nil && fold(name.Schema.Name) != "main" || main.claim == nil {
		return nil
	}
	var rel *relation
	if known := main.claim.file.schema.Load(); known != nil && known.generation == main.db.Generation() {
		rel = known.loaded(table)
	}
	// In a transaction, a read of ours would take a snapshot on which the write could fail as busy.
	if rel == nil && s.refusal() == "" {
		if schema, err := s.checkSchema(f.ctx, main); err == nil {
			main.schema = schema
			rel, _ = s.lookUp(f.ctx, main, table) // the statement meets the same fault
		}
	}
	if rel != nil && rel.view != nil {
		table = "" // its triggers may write anywhere
	} else if rel != nil && rel.table != nil {
		if changes := rows(rel.table); len(changes) > 0 {
			return changes
		}
	}
	return []odg.Change{{Table: main.db.Table(table)}}
}

// values binds the parameters of the expressions that have been translated so far.
func (f *forecast) values() *plan.Bindings {
	b := bind(f.out.parameters, f.args)
	return &b
}

func (f *forecast) targets(t *plan.Table, name *ast.QualifiedName, alias *ast.Ident, where ast.Expr, verb odg.Verb) (changes []odg.Change) {
	from := plan.Source{Table: t, Alias: fold(cmp.Or(alias, name.Name).Name)}
	target := plan.NewTarget([]plan.Source{from}, f.expr(where))
	for _, row := range target.Rows(f.values()) {
		changes = append(changes, odg.Change{Table: t.Name, Verb: verb, Old: row})
	}
	return changes
}

func (f *forecast) updates(t *plan.Table, n *ast.UpdateStmt) []odg.Change {
	if len(n.From) > 0 || n.OrConflict == ast.ConflictReplace {
		return nil
	}
	var set []string
	for _, pair := range n.Set {
		set = append(set, names(pair.Columns)...)
	}
	// The rowid goes by several names, one of which may be that of the key.
	if slices.ContainsFunc(set, func(name string) bool { return slices.Contains(rowidAliases, name) }) {
		return nil
	}
	changes := f.targets(t, n.Table, n.Alias, n.Where, odg.Update)
	for i := range changes {
		c := &changes[i]
		c.Changed = odg.ColumnsOf(set...)
		c.New = slices.DeleteFunc(slices.Clone(c.Old), func(cell odg.Cell) bool { return c.Changed.Has(cell.Column) })
	}
	return changes
}

func (f *forecast) insertions(t *plan.Table, n *ast.InsertStmt) []odg.Change {
	if n.Replace || n.OrConflict == ast.ConflictReplace || len(n.Upserts) > 0 {
		return nil
	}
	var clause *ast.ValuesClause
	if n.Select != nil && len(n.Select.Cores) == 1 {
		clause, _ = n.Select.Cores[0].(*ast.ValuesClause)
	}
	if clause == nil {
		return []odg.Change{{Table: t.Name, Verb: odg.Insert}}
	}
	rows := make([]plan.Opaque, len(clause.Rows))
	for i, row := range clause.Rows {
		rows[i] = f.exprs(row...)
	}
	changes, listed, values := make([]odg.Change, len(rows)), names(n.Columns), f.values()
	for i, row := range rows {
		changes[i] = odg.Change{Table: t.Name, Verb: odg.Insert}
		for place, col := range t.Columns {
			if len(listed) > 0 {
				place = slices.Index(listed, col.Name)
			} else if len(row) != len(t.Columns) { // some are generated
				break
			}
			if place < 0 || place >= len(row) || col.Type == nil {
				continue
			}
			if value, ok := row[place].(*plan.Const); ok {
				if v := col.Type.Operand(value.Bind(values)); v.Known() && v != odg.Null() { // a key that is given NULL makes its own
					changes[i].New = append(changes[i].New, odg.Cell{Column: col.Name, Value: v})
				}
			}
		}
	}
	return changes
}
