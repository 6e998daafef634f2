package my

import (
	"slices"
	"strings"

	"github.com/xwb1989/sqlparser"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/odg"
)

// parseWrite returns nil unless the statement writes one table, and the parser
// follows it. Otherwise it is left to the tokens.
func (c *compiler) parseWrite(t *tokens) *write {
	found, ok := t.references()
	found = slices.DeleteFunc(found, func(r reference) bool { return !r.written })
	if c.id == nil || !ok || len(found) != 1 {
		return nil
	}
	target := c.table(found[0].name)
	if target == nil || !target.tracked() {
		return nil
	}
	plain, returning := t.plainWrite(found[0].end)
	x := translator{compiler: c, tokens: t, sources: new(int), flat: true}
	w := &write{table: c.graphName(target), counter: -1, returns: t.has("returning")}
	switch s := c.parse(plain).(type) {
	case *sqlparser.Insert:
		x.found = []name{nameOf(s.Table)}
		x.insert(w, target, s)
		w.counter = returned(returning, target, w.counted)
		if t.has("last_insert_id") {
			w.counted, w.counter = nil, -1
		}
	case *sqlparser.Update:
		w.verb, w.target = odg.Update, x.target(s.TableExprs, s.Where)
		w.values, w.changed = [][]assignment{x.assignments(target, s.Exprs)}, changedBy(target, s.Exprs)
		if target.alters(odg.Update) {
			w.values[0] = nil
		}
	case *sqlparser.Delete:
		w.verb, w.target = odg.Delete, x.target(s.TableExprs, s.Where)
	default:
		return nil
	}
	if x.lost || !slices.Equal(x.found, []name{found[0].name}) {
		return nil
	}
	if w.verb == odg.Insert {
		c.follow(target, odg.Insert, odg.Columns{}, nil)
	}
	if w.verb == odg.Update || w.collides == odg.Update {
		c.follow(target, odg.Update, w.changed, nil)
	}
	if w.verb == odg.Delete || w.collides == odg.Delete {
		c.follow(target, odg.Delete, odg.Columns{}, func(k *foreignKey) { w.cascades = append(w.cascades, c.cascade(target, k)) })
	}
	c.out.innoDB = true
	return w
}

// plainWrite leaves out what is newer than the parser, and has no bearing on which
// rows are written. The table's name ends before the given index.
func (t *tokens) plainWrite(end int) (plain, returning *tokens) {
	plain, returning = t.part(0, len(t.list)), t.part(0, 0)
	for i, depth := end, 0; i < len(t.list); i++ {
		depth += nesting(t.list[i].key)
		if depth == 0 && t.is(i, "returning") && (t.at(i+1).kind == identifier || t.is(i+1, "*")) && !keywords[t.at(i+1).key] {
			plain, returning = t.part(0, i), t.part(i+1, len(t.list))
			break
		}
	}
	for i := range plain.list {
		if plain.is(i-1, ")") && plain.is(i, "as") && plain.is(i+2, "on") && plain.is(i+3, "duplicate") {
			plain.list = slices.Concat(plain.list[:i], plain.list[i+2:])
			break
		}
	}
	if plain.is(0, "delete") && plain.is(1, "from") && plain.is(end, "as") && end+1 < len(plain.list) {
		plain.list = slices.Concat(plain.list[:1], plain.list[end+1:end+2], plain.list[1:])
	}
	return plain, returning
}

// returned finds a column's place in a RETURNING list, or else returns -1.
func returned(list *tokens, t *table, col *column) int {
	if col == nil || len(list.list) == 0 {
		return -1
	}
	if len(list.list) == 1 && list.is(0, "*") {
		return slices.Index(visible(t), col)
	}
	for i := 0; list.at(i).kind == identifier && (i+1 == len(list.list) || list.is(i+1, ",")); i += 2 {
		if strings.EqualFold(list.list[i].text, col.name) && !keywords[list.list[i].key] {
			return i / 2
		}
	}
	return -1
}

func visible(t *table) []*column {
	return slices.DeleteFunc(slices.Clone(t.columns), func(c *column) bool { return c.invisible })
}

func (x *translator) target(from sqlparser.TableExprs, where *sqlparser.Where) *plan.Target {
	src, _ := x.source(from[0])
	if len(from) > 1 || src.Table == nil {
		x.lost = true
		return nil
	}
	var condition plan.Expr
	if where != nil {
		condition = x.expr(where.Expr)
	}
	return plan.NewTarget([]plan.Source{src}, condition)
}

// assignments returns the columns that end up as constants. Of two for one column, the later counts.
func (x *translator) assignments(t *table, list sqlparser.UpdateExprs) (all []assignment) {
	for _, e := range list {
		col := t.column(e.Name.Name.Lowered())
		all = slices.DeleteFunc(all, func(a assignment) bool { return a.column == col })
		all = x.assign(all, col, e.Expr)
	}
	return all
}

func (x *translator) assign(to []assignment, col *column, e sqlparser.Expr) []assignment {
	x.lost = x.lost || col == nil
	if k, ok := x.expr(e).(*plan.Const); ok && col != nil && col.generation == "" {
		return append(to, assignment{col, x.scalarOf(col), k})
	}
	return to
}

func changedBy(t *table, list sqlparser.UpdateExprs) odg.Columns {
	if t.alters(odg.Update) {
		return odg.AllColumns()
	}
	var names []string
	for _, e := range list {
		names = append(names, e.Name.Name.Lowered())
	}
	for _, col := range t.columns {
		if col.follows {
			names = append(names, col.name)
		}
	}
	return odg.ColumnsOf(names...)
}

func (x *translator) insert(w *write, t *table, s *sqlparser.Insert) {
	w.verb, w.keys = odg.Insert, t.keys
	switch {
	case s.Action == sqlparser.ReplaceStr:
		w.collides = odg.Delete
	case len(s.OnDup) > 0:
		w.collides, w.changed = odg.Update, changedBy(t, sqlparser.UpdateExprs(s.OnDup))
		x.assignments(t, sqlparser.UpdateExprs(s.OnDup)) // which checks their names
	}
	rows, listed := s.Rows.(sqlparser.Values)
	if !listed {
		w.values = make([][]assignment, 1)
		return
	}
	columns := visible(t)
	if len(s.Columns) > 0 {
		columns = columns[:0]
		for _, n := range s.Columns {
			columns = append(columns, t.column(n.Lowered()))
		}
	}
	w.values = make([][]assignment, len(rows))
	for i, row := range rows {
		if len(row) == len(columns) && !t.alters(odg.Insert) {
			for j, e := range row {
				w.values[i] = x.assign(w.values[i], columns[j], e)
			}
		}
	}
	w.listed, w.skips = true, s.Ignore != ""
	if i := slices.IndexFunc(t.columns, func(c *column) bool { return c.counts }); i >= 0 && !t.alters(odg.Insert) {
		w.counted = t.columns[i]
	}
}

func (c *compiler) cascade(parent *table, k *foreignKey) cascade {
	next := cascade{table: c.graphName(k.child)}
	for i := range k.from {
		from, to := parent.column(k.from[i]), k.child.column(k.to[i])
		// InnoDB matches an ENUM by its number.
		if from != nil && to != nil && from.scalar.Class() == to.scalar.Class() && from.scalar.family <= texts && from.scalar.scale == to.scalar.scale {
			next.from, next.to = append(next.from, from.name), append(next.to, to.name)
		}
	}
	return next
}
