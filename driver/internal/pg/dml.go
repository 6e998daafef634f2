package pg

import (
	"cmp"
	"slices"

	"github.com/sqlcache-go/sqlcache/driver/internal/pg/ast"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/odg"
)

func isDML(n *ast.Node) bool {
	return n.GetInsertStmt() != nil || n.GetUpdateStmt() != nil || n.GetDeleteStmt() != nil || n.GetMergeStmt() != nil
}

// dmlStmt is what the parser's four kinds of write have in common.
type dmlStmt interface {
	GetRelation() *ast.RangeVar
	GetWithClause() *ast.WithClause
	ast.Returner
}

// dml analyses a write. It returns the table if it added a write of it to c.out.
func (c *compiler) dml(n *ast.Node) *relation {
	c.dmls++
	var stmt dmlStmt
	switch {
	case n.GetInsertStmt() != nil:
		stmt = n.GetInsertStmt()
	case n.GetUpdateStmt() != nil:
		stmt = n.GetUpdateStmt()
	case n.GetDeleteStmt() != nil:
		stmt = n.GetDeleteStmt()
	default:
		stmt = n.GetMergeStmt()
	}
	defer func(outer *cte) { c.ctes = outer }(c.ctes)
	c.with(stmt.GetWithClause())
	c.exprs(ast.Returning(stmt)...)

	var rel *relation
	if found := c.targets(rangeName(stmt.GetRelation())); len(found) > 0 {
		rel = found[0]
	}
	if rel == nil || rel.isView() || n.GetMergeStmt() != nil {
		c.loosely(n, rel)
		return nil
	}
	w := c.newWrite(rel, stmt.GetRelation())
	switch stmt := stmt.(type) {
	case *ast.InsertStmt:
		c.insert(w, rel, stmt)
	case *ast.UpdateStmt:
		c.update(w, rel, stmt)
	case *ast.DeleteStmt:
		w.verb = odg.Delete
		c.where(w, rel, stmt.GetRelation(), stmt.GetUsingClause(), stmt.GetWhereClause())
		c.consequences(rel, odg.Delete, odg.Columns{})
		c.cascade(rel, odg.Delete, odg.Columns{}, w)
	}
	c.out.writes = append(c.out.writes, w)
	return rel
}

// loosely analyses a write without its values. rel may be nil.
func (c *compiler) loosely(n *ast.Node, rel *relation) {
	touch := func(verb odg.Verb, set []*ast.Node) {
		if c.exprs(set...); rel != nil {
			c.touch(rel, verb, odg.ColumnsOf(targetNames(set)...))
		}
	}
	switch insert, update, del, merge := n.GetInsertStmt(), n.GetUpdateStmt(), n.GetDeleteStmt(), n.GetMergeStmt(); {
	case insert != nil:
		c.exprs(insert.GetSelectStmt(), insert.GetOnConflictClause().GetWhereClause())
		touch(odg.Insert, insert.GetCols())
		if set := insert.GetOnConflictClause().GetTargetList(); len(set) > 0 {
			touch(odg.Update, set)
		}
	case update != nil:
		c.from(update.GetFromClause())
		c.expr(update.GetWhereClause())
		touch(odg.Update, update.GetTargetList())
	case del != nil:
		c.from(del.GetUsingClause())
		c.expr(del.GetWhereClause())
		touch(odg.Delete, nil)
	default:
		c.source(merge.GetSourceRelation())
		c.expr(merge.GetJoinCondition())
		verbs := map[ast.CmdType]odg.Verb{ast.CmdType_CMD_INSERT: odg.Insert, ast.CmdType_CMD_UPDATE: odg.Update, ast.CmdType_CMD_DELETE: odg.Delete}
		for _, clause := range merge.GetMergeWhenClauses() {
			when := clause.GetMergeWhenClause()
			c.exprs(append(slices.Clip(when.GetValues()), when.GetCondition())...)
			if verb, ok := verbs[when.GetCommandType()]; ok {
				touch(verb, when.GetTargetList())
			}
		}
	}
}

func targetNames(targets []*ast.Node) []string {
	names := make([]string, len(targets))
	for i, t := range targets {
		names[i] = t.GetResTarget().GetName()
	}
	return names
}

func (c *compiler) newWrite(rel *relation, r *ast.RangeVar) *write {
	t := c.table(rel)
	w := &write{table: t.Name, types: t.types, alias: quoteName(cmp.Or(r.GetAlias().GetAliasname(), rel.Name.name))}
	if w.from = quoteName(rel.Name.schema) + "." + quoteName(rel.Name.name); r.GetAlias() != nil {
		w.from += " AS " + w.alias
	}
	if rel.Partial && len(rel.Members) == 1 {
		w.member = odg.Row{{Column: memberColumn, Value: odg.Int(rel.ownOID())}}
	}
	return w
}

// assignments pairs columns with the constants given for them, leaving out those
// that a trigger or the table itself may override.
func (w *write) assignments(columns []string, values []plan.Expr, overridden odg.Columns) (list []assignment) {
	for i, e := range values[:min(len(values), len(columns))] {
		if k, ok := e.(*plan.Const); ok && w.types[columns[i]] != nil && !overridden.Has(columns[i]) {
			list = append(list, assignment{w.types[columns[i]], k})
		}
	}
	return list
}

func (c *compiler) insert(w *write, rel *relation, n *ast.InsertStmt) {
	w.verb = odg.Insert
	overridden := c.consequences(rel, odg.Insert, odg.Columns{})
	if n.GetOverride() == ast.OverridingKind_OVERRIDING_USER_VALUE {
		overridden = odg.AllColumns()
	}
	c.exprs(n.GetCols()...)
	columns := targetNames(n.GetCols())
	for i := 0; len(n.GetCols()) == 0 && i < len(rel.Columns); i++ {
		columns = append(columns, rel.Columns[i].Name)
	}
	switch s := n.GetSelectStmt().GetSelectStmt(); {
	case s == nil: // DEFAULT VALUES
		w.values, w.rows = make([][]assignment, 1), 1
	case isPlainValues(s):
		for _, row := range s.GetValuesLists() {
			values := c.exprs(row.GetList().GetItems()...)
			if slices.ContainsFunc(values, func(e plan.Expr) bool { return !isSingle(e) }) {
				values = nil // (x).* shifts the values that follow
			}
			w.values = append(w.values, w.assignments(columns, values, overridden))
		}
		w.rows = len(w.values)
	default:
		c.query(s)
		w.values = make([][]assignment, 1)
	}

	conflict := n.GetOnConflictClause()
	if w.upsert = len(conflict.GetTargetList()) > 0; !w.upsert {
		return
	}
	c.exprs(append(slices.Clip(conflict.GetTargetList()), conflict.GetWhereClause())...)
	w.changed = c.consequences(rel, odg.Update, odg.ColumnsOf(targetNames(conflict.GetTargetList())...))
	c.cascade(rel, odg.Update, w.changed, w)
	var inferred []string
	for _, e := range conflict.GetInfer().GetIndexElems() {
		if elem := e.GetIndexElem(); len(elem.GetCollation()) == 0 && len(elem.GetOpclass()) == 0 {
			inferred = append(inferred, elem.GetName())
		}
	}
	for _, key := range rel.Keys {
		if odg.ColumnsOf(key...).String() == odg.ColumnsOf(inferred...).String() {
			w.arbiter = key
		}
	}
	w.restated = c.restated(rel, w.arbiter, conflict.GetTargetList())
}

// restated returns the arbiter's columns that an upsert sets to EXCLUDED's, as ORMs
// do to every column. They still count as changed, since 1.0 may replace 1.00.
func (c *compiler) restated(rel *relation, arbiter []string, set []*ast.Node) (names []string) {
	for _, node := range set {
		target := node.GetResTarget()
		name, from := target.GetName(), stringsOf(target.GetVal().GetColumnRef().GetFields())
		if slices.Contains(arbiter, name) && len(target.GetIndirection()) == 0 && slices.Equal(from, []string{"excluded", name}) {
			names = append(names, name)
		}
	}
	if len(names) == 0 {
		return nil
	}
	return slices.DeleteFunc(names, c.fire(rel, triggerEvents[odg.Update]).Has)
}

func isPlainValues(s *ast.SelectStmt) bool {
	return len(s.GetValuesLists()) > 0 && s.GetWithClause() == nil && s.GetSortClause() == nil &&
		s.GetLimitCount() == nil && s.GetLimitOffset() == nil && s.GetLockingClause() == nil
}

func isSingle(e plan.Expr) bool {
	switch e.(type) {
	case plan.Star, plan.Spread:
		return false
	default:
		return true
	}
}

func (c *compiler) update(w *write, rel *relation, n *ast.UpdateStmt) {
	w.verb = odg.Update
	columns := targetNames(n.GetTargetList())
	values := make([]plan.Expr, len(columns))
	for i, t := range n.GetTargetList() {
		c.exprs(t.GetResTarget().GetIndirection()...)
		values[i] = c.expr(t.GetResTarget().GetVal())
	}
	w.changed = c.consequences(rel, odg.Update, odg.ColumnsOf(columns...))
	overridden := c.fire(rel, triggerUpdate)
	if w.changed.Has(memberColumn) {
		overridden = overridden.Union(c.fire(rel, triggerInsert))
	}
	w.values = [][]assignment{w.assignments(columns, values, overridden)}
	c.cascade(rel, odg.Update, w.changed, w)

	// The condition is evaluated twice when the old row is joined.
	calls, sources := c.calls, c.sources
	c.where(w, rel, n.GetRelation(), n.GetFromClause(), n.GetWhereClause())
	w.lockable = w.target.Key != nil && len(n.GetFromClause()) == 0 && n.GetWithClause() == nil &&
		c.calls == calls && c.sources == sources && c.systemColumns == 0
}

func (c *compiler) where(w *write, rel *relation, r *ast.RangeVar, from []*ast.Node, where *ast.Node) {
	target := plan.Source{Table: &c.table(rel).Table, Alias: cmp.Or(r.GetAlias().GetAliasname(), rel.Name.name)}
	sources, condition := append([]plan.Source{target}, c.from(from)...), c.condition(where)
	if c.sources > maxSources || c.nodes > maxNodes {
		sources, condition = sources[:1], nil
	}
	if w.target = plan.NewTarget(sources, condition); w.target.Key != nil {
		w.rows = 1
	}
}

// mayReturn reports whether adding RETURNING to a write of rel is harmless. It
// needs the SELECT privilege, and brings SELECT policies into force.
func (c *compiler) mayReturn(rel *relation) bool {
	if rel.RowSecurity || c.id == nil || c.id.foreign || c.out.everything != "" || c.out.schema != "" {
		return false
	}
	ok, err := c.id.catalog.selectable(c.ctx, c.id.Role, rel)
	return c.known(err) && ok
}
