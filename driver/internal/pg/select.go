package pg

import (
	"cmp"
	"slices"

	"github.com/sqlcache-go/sqlcache/driver/internal/pg/ast"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/reason"
)

// A cte is a WITH query in scope, and a link to those defined before it.
type cte struct {
	name    string
	query   *plan.Select // nil if it is recursive or writes
	columns []string
	cost    cost
	outer   *cte
}

// spend accounts for one more node, and reports whether the limits allow for it.
func (c *compiler) spend() bool {
	if c.nodes++; c.nodes > maxNodes || c.depth > maxNesting {
		c.giveUp(reason.TooComplex, "too many or too deeply nested expressions")
		return false
	}
	if c.sources > maxSources {
		c.out.verdict.Refuse(reason.TooComplex, "too many tables")
	}
	return true
}

func (c *compiler) query(s *ast.SelectStmt) *plan.Select {
	q := &plan.Select{}
	if c.depth++; !c.spend() {
		return q
	}
	defer func(outer *cte) { c.ctes = outer; c.depth-- }(c.ctes)
	recursive := c.with(s.GetWithClause())
	if len(s.GetLockingClause()) > 0 {
		c.out.verdict.Refuse(reason.Locking, "")
	}
	if s.GetIntoClause() != nil {
		c.creates(s.GetIntoClause().GetRel())
		c.out.verdict.Refuse(reason.NotSelect, "SELECT INTO")
	}
	if s.GetLarg() != nil {
		q.Arms = []*plan.Select{c.query(s.GetLarg()), c.query(s.GetRarg())}
	}
	q.From = append(c.from(s.GetFromClause()), recursive...)
	q.Where = c.condition(s.GetWhereClause())

	aggregates := c.aggregates
	for _, n := range s.GetTargetList() {
		target := n.GetResTarget()
		out := plan.Output{Name: target.GetName(), Expr: c.expr(target.GetVal())}
		if ref, ok := out.Expr.(plan.Ref); ok && out.Name == "" {
			out.Name = ref.Name
		}
		q.Outputs = append(q.Outputs, out)
	}
	if len(s.GetValuesLists()) > 0 {
		q.Outputs = []plan.Output{{Expr: plan.Spread{X: c.exprs(s.GetValuesLists()...)}}}
	}
	for _, n := range s.GetSortClause() {
		q.OrderBy = append(q.OrderBy, c.order(n.GetSortBy()))
	}
	grouping := slices.Concat(s.GetDistinctClause(), s.GetGroupClause(), s.GetWindowClause())
	limit := c.expr(s.GetLimitCount())
	q.Others = []plan.Expr{c.exprs(grouping...), c.expr(s.GetHavingClause()), limit, c.expr(s.GetLimitOffset())}
	q.Skips = s.GetLimitOffset() != nil
	q.Limited = q.Skips || s.GetLimitCount() != nil
	q.Limit, _ = limit.(*plan.Const)
	q.Grouped = c.aggregates > aggregates || len(grouping) > 0 || s.GetHavingClause() != nil || len(s.GetValuesLists()) > 0
	if distinct := s.GetDistinctClause(); len(distinct) > 0 && distinct[0].GetNode() != nil { // DISTINCT ON
		c.out.open = true
	} else {
		q.Distinct = len(distinct) > 0 && len(grouping) == len(distinct) && c.aggregates == aggregates && s.GetHavingClause() == nil
	}
	return q
}

func (c *compiler) order(by *ast.SortBy) plan.Order {
	o := plan.Order{Expr: c.expr(by.GetNode()), Desc: by.GetSortbyDir() == ast.SortByDir_SORTBY_DESC}
	nulls := by.GetSortbyNulls()
	o.NullsFirst = nulls == ast.SortByNulls_SORTBY_NULLS_FIRST || o.Desc && nulls != ast.SortByNulls_SORTBY_NULLS_LAST
	if len(by.GetUseOp()) > 0 {
		c.operator(by.GetUseOp())
		o.Expr = plan.Opaque{o.Expr}
	} else if k, ok := o.Expr.(*plan.Const); ok && k.Slot == nil {
		o.Position = int(by.GetNode().GetAConst().GetIval().GetIval())
	}
	return o
}

// with brings a WITH clause into scope. Recursive queries are not followed to
// where they are used: it returns sources that depend on the whole of each.
func (c *compiler) with(clause *ast.WithClause) (recursive []plan.Source) {
	if clause.GetRecursive() {
		for _, n := range clause.GetCtes() {
			c.ctes = &cte{name: n.GetCommonTableExpr().GetCtename(), outer: c.ctes}
		}
	}
	for _, n := range clause.GetCtes() {
		def, before := n.GetCommonTableExpr(), c.cost
		w := &cte{name: def.GetCtename(), columns: stringsOf(def.GetAliascolnames()), outer: c.ctes}
		if s := def.GetCtequery().GetSelectStmt(); s != nil {
			w.query = c.query(s)
		} else {
			c.dml(def.GetCtequery())
		}
		switch w.cost = (cost{c.sources - before.sources, c.nodes - before.nodes}); {
		case def.GetCycleClause() != nil:
			c.out.verdict.Refuse(reason.Unsupported, "CYCLE")
		case !clause.GetRecursive():
			c.ctes = w
		case w.query != nil:
			recursive = append(recursive, plan.Aside(w.query))
		}
	}
	return recursive
}

func (c *compiler) from(items []*ast.Node) []plan.Source {
	sources := make([]plan.Source, len(items))
	for i, n := range items {
		sources[i] = c.source(n)
	}
	return sources
}

func (c *compiler) source(node *ast.Node) (src plan.Source) {
	if c.depth++; !c.spend() {
		return src
	}
	defer func() { c.depth-- }()
	var alias *ast.Alias
	switch n := node.GetNode().(type) {
	case *ast.Node_RangeVar:
		src, alias = c.named(rangeName(n.RangeVar)), n.RangeVar.GetAlias()
	case *ast.Node_RangeSubselect:
		alias = n.RangeSubselect.GetAlias()
		src = plan.Source{Select: c.query(n.RangeSubselect.GetSubquery().GetSelectStmt()), Lateral: n.RangeSubselect.GetLateral()}
	case *ast.Node_JoinExpr:
		src, alias = plan.Source{Join: c.join(n.JoinExpr)}, n.JoinExpr.GetAlias()
	case *ast.Node_RangeFunction:
		functions := n.RangeFunction.GetFunctions()
		src.Others, alias = []plan.Expr{c.exprs(functions...)}, n.RangeFunction.GetAlias()
		if items := functions[0].GetList().GetItems(); len(items) > 0 {
			src.Alias = listName(items[0].GetFuncCall().GetFuncname()).name
		}
	case *ast.Node_RangeTableSample:
		c.out.verdict.Refuse(reason.Volatile, "TABLESAMPLE")
		c.exprs(n.RangeTableSample.GetArgs()...)
		src = c.source(n.RangeTableSample.GetRelation())
	default:
		src.Others = []plan.Expr{c.expr(node)}
	}
	if alias != nil {
		renames := stringsOf(alias.GetColnames())
		src.Alias, src.Renames = alias.GetAliasname(), append(renames, src.Renames[min(len(renames), len(src.Renames)):]...)
	}
	return src
}

func (c *compiler) join(n *ast.JoinExpr) *plan.Join {
	kind := n.GetJointype()
	if n.GetJoinUsingAlias() != nil {
		c.out.verdict.Refuse(reason.Unsupported, "USING with an alias")
	}
	return &plan.Join{
		Left: c.source(n.GetLarg()), Right: c.source(n.GetRarg()),
		KeepLeft:  kind == ast.JoinType_JOIN_LEFT || kind == ast.JoinType_JOIN_FULL,
		KeepRight: kind == ast.JoinType_JOIN_RIGHT || kind == ast.JoinType_JOIN_FULL,
		On:        c.condition(n.GetQuals()), Using: stringsOf(n.GetUsingClause()), Natural: n.GetIsNatural(),
	}
}

// named returns the source for a name in FROM.
func (c *compiler) named(name qualifiedName) plan.Source {
	for w := c.ctes; w != nil && name.schema == ""; w = w.outer {
		if w.name == name.name {
			c.sources, c.nodes = c.sources+w.cost.sources, c.nodes+w.cost.nodes
			if !c.spend() {
				break
			}
			return plan.Source{Select: w.query, Alias: w.name, Renames: w.columns}
		}
	}
	found, temporary := c.resolve(name)
	switch {
	case temporary:
		c.readsTemporary(name.name)
	case len(found) == 0:
		c.giveUp(reason.UnknownName, name.String())
	default:
		return c.relationSource(found[0])
	}
	return plan.Source{Alias: name.name}
}

func (c *compiler) readsTemporary(name string) {
	if c.out.verdict.Refuse(reason.Temporary, name); !c.id.Temporary[name] {
		c.giveUp(reason.Temporary, name) // a view, perhaps, over a function that writes
	}
}

func (c *compiler) relationSource(rel *relation) plan.Source {
	c.sources++
	opts, name := c.session.dialect.store.Options(), rel.Name
	src := plan.Source{Alias: name.name, OwnName: name.name}
	listed := option.Listed(opts, name.schema, name.name) || option.Listed(opts, rel.Family.schema, rel.Family.name)
	if option.Excluded(opts, name.schema, name.name) || option.Excluded(opts, rel.Family.schema, rel.Family.name) || !listed && !rel.isView() {
		c.out.verdict.Refuse(reason.Excluded, name.String())
	}
	switch {
	case rel.System, rel.Untracked, rel.Kind == "S":
		c.out.verdict.Refuse(reason.Untracked, name.String())
	case rel.isView():
		src.Select = c.definition(rel)
		for _, col := range rel.Columns {
			src.Renames = append(src.Renames, col.Name)
		}
	default:
		c.out.uncovered = !c.id.tap.covers(rel) || c.out.uncovered
		src.Table, src.Others = &c.table(rel).Table, c.policies(rel)
	}
	return src
}

// definition returns the query of a view, which runs with its owner's privileges.
func (c *compiler) definition(view *relation) *plan.Select {
	c.watch(view.Owner)
	var q *plan.Select
	c.printed("view", view, view.Definition, func(s *ast.SelectStmt) { q = c.query(s) })
	return cmp.Or(q, &plan.Select{})
}

// policies returns the conditions of all of rel's policies, whomever they apply to.
func (c *compiler) policies(rel *relation) (conditions []plan.Expr) {
	for _, policy := range rel.Policies {
		c.printed("policy", rel, "SELECT WHERE "+policy, func(s *ast.SelectStmt) {
			conditions = append(conditions, c.expr(s.GetWhereClause()))
		})
	}
	return conditions
}

// printed parses a query that the server printed for rel, and passes it to use.
func (c *compiler) printed(what string, rel *relation, text string, use func(*ast.SelectStmt)) {
	v := visit{what, rel.OID, ""}
	if !c.first(v) { // it refers to itself
		c.out.verdict.Refuse(reason.Unsupported, "a recursive "+what+" of "+rel.Name.String())
		return
	}
	defer delete(c.visited, v)
	defer c.within(func(k *nameContext) { k.constants, k.ctes, k.qualified = nil, nil, true })()
	aggregates := c.aggregates
	t := lex(text)
	if statements, err := parse(t); err == nil && len(statements) == 1 && statements[0].GetSelectStmt() != nil {
		use(statements[0].GetSelectStmt())
	} else {
		c.out.verdict.Refuse(reason.TooComplex, "the "+what+" of "+rel.Name.String())
		c.skim(t)
	}
	c.aggregates = aggregates
}

func (c *compiler) watch(role string) {
	if c.known(nil) {
		_, err := c.id.catalog.watch(c.ctx, role)
		c.known(err)
	}
}
