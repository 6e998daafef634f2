package my

import (
	"slices"

	"github.com/xwb1989/sqlparser"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
)

// maxSources bounds what views may expand to.
const maxSources = 256

// A translator turns one text's tree into package plan's.
type translator struct {
	*compiler
	tokens  *tokens
	found   []name
	sources *int
	// lost is set once it has met something that the plan would get wrong.
	lost bool
	// aliases are those of the enclosing select lists, which a subquery can name.
	aliases    []string
	aggregates int
	// flat is set if subqueries are of no interest.
	flat bool
}

// parseQuery returns nil if a SELECT is to depend on the whole of its tables.
func (c *compiler) parseQuery(t *tokens) *plan.Select { return c.translate(t, new(int)) }

func (c *compiler) translate(t *tokens, sources *int) *plan.Select {
	parsed, ok := c.parse(t).(sqlparser.SelectStatement)
	if !ok {
		return nil
	}
	x := translator{compiler: c, tokens: t, sources: sources}
	if q := x.query(parsed); !x.lost && sameTables(x.found, t) {
		return q
	}
	return nil
}

func (x *translator) query(s sqlparser.SelectStatement) *plan.Select {
	switch s := s.(type) {
	case *sqlparser.ParenSelect:
		return x.query(s.Select)
	case *sqlparser.Union:
		q := &plan.Select{Arms: []*plan.Select{x.query(s.Left), x.query(s.Right)}, Grouped: true}
		x.finish(q, s.OrderBy, s.Limit)
		return q
	case *sqlparser.Select:
		return x.selection(s)
	default:
		x.lost = true
		return &plan.Select{}
	}
}

func (x *translator) selection(s *sqlparser.Select) *plan.Select {
	q := &plan.Select{Grouped: s.Distinct != "" || len(s.GroupBy) > 0 || s.Having != nil}
	outer, aggregates := x.aliases, x.aggregates
	for _, from := range s.From {
		if src, ok := x.source(from); ok {
			q.From = append(q.From, src)
		}
	}
	var own []string
	for _, e := range s.SelectExprs {
		if e, ok := e.(*sqlparser.AliasedExpr); ok && !e.As.IsEmpty() {
			own = append(own, e.As.Lowered())
		}
	}
	// The empty alias parts this query's own from those that plan would not look for.
	x.aliases = slices.Concat(outer, []string{""}, own)
	defer func() { x.aliases = outer }()

	for _, e := range s.SelectExprs {
		q.Outputs = append(q.Outputs, x.output(e))
	}
	if s.Where != nil {
		q.Where = x.expr(s.Where.Expr)
	}
	if q.Others = x.exprs(s.GroupBy...); s.Having != nil {
		q.Others = append(q.Others, x.expr(s.Having.Expr))
	}
	x.finish(q, s.OrderBy, s.Limit)
	// An aggregate within a subquery may be this query's.
	q.Grouped = q.Grouped || x.aggregates > aggregates
	return q
}

func (x *translator) output(e sqlparser.SelectExpr) (o plan.Output) {
	switch e := e.(type) {
	case *sqlparser.StarExpr:
		x.lost = x.lost || !e.TableName.Qualifier.IsEmpty()
		o.Expr = plan.Star{Qualifier: x.monitor.server.fold(e.TableName.Name.String())}
	case *sqlparser.AliasedExpr:
		o.Name, o.Expr = e.As.Lowered(), x.expr(e.Expr)
		if ref, ok := o.Expr.(plan.Ref); ok && o.Name == "" {
			o.Name = ref.Name
		}
	default:
		x.lost = true
	}
	return o
}

func (x *translator) finish(q *plan.Select, order sqlparser.OrderBy, limit *sqlparser.Limit) {
	for _, o := range order {
		desc := o.Direction == sqlparser.DescScr
		q.OrderBy = append(q.OrderBy, plan.Order{Expr: x.expr(o.Expr), Desc: desc, NullsFirst: !desc})
	}
	if limit != nil {
		q.Limited, q.Skips = true, limit.Offset != nil
		q.Limit, _ = x.expr(limit.Rowcount).(*plan.Const)
	}
}

// source reports false for DUAL.
func (x *translator) source(from sqlparser.TableExpr) (src plan.Source, ok bool) {
	switch from := from.(type) {
	case *sqlparser.AliasedTableExpr:
		x.lost = x.lost || len(from.Partitions) > 0 // a row's partition rests on columns that the text need not name
		switch inner := from.Expr.(type) {
		case *sqlparser.Subquery:
			src.Select = x.query(inner.Select)
		case sqlparser.TableName:
			if nameOf(inner) == (name{object: "dual"}) {
				return src, false
			}
			src = x.named(nameOf(inner))
		}
		if !from.As.IsEmpty() {
			src.Alias = x.monitor.server.fold(from.As.String())
		}
	case *sqlparser.ParenTableExpr:
		src, _ = x.source(from.Exprs[0])
		for _, next := range from.Exprs[1:] {
			right, _ := x.source(next)
			src = plan.Source{Join: &plan.Join{Left: src, Right: right}}
		}
	case *sqlparser.JoinTableExpr:
		src.Join = x.join(from)
	default:
		x.lost = true
	}
	return src, true
}

func (x *translator) join(from *sqlparser.JoinTableExpr) *plan.Join {
	j := &plan.Join{
		KeepLeft:  from.Join == sqlparser.LeftJoinStr || from.Join == sqlparser.NaturalLeftJoinStr,
		KeepRight: from.Join == sqlparser.RightJoinStr || from.Join == sqlparser.NaturalRightJoinStr,
		Natural:   slices.Contains([]string{sqlparser.NaturalJoinStr, sqlparser.NaturalLeftJoinStr, sqlparser.NaturalRightJoinStr}, from.Join),
	}
	j.Left, _ = x.source(from.LeftExpr)
	j.Right, _ = x.source(from.RightExpr)
	if from.Condition.On != nil {
		j.On = x.expr(from.Condition.On)
	}
	for _, column := range from.Condition.Using {
		j.Using = append(j.Using, column.Lowered())
	}
	// Servers differ on which way a join without a condition binds.
	if left := j.Left.Join; left != nil && left.On == nil && left.Using == nil && !left.Natural && (j.KeepRight || j.Natural || j.Using != nil) {
		x.lost = true
	}
	return j
}

func (x *translator) named(n name) plan.Source {
	x.found = append(x.found, n)
	t := x.table(n)
	if *x.sources++; t == nil || *x.sources > maxSources {
		x.lost = true
		return plan.Source{}
	}
	if !t.isView() {
		return plan.Source{Table: x.planned(t, false), Alias: t.object}
	}
	defer x.within(nameContext{database: t.database, printed: true})()
	src := plan.Source{Select: x.translate(lex(t.definition, lexMode{}), x.sources), Alias: t.object}
	if src.Select == nil || len(src.Select.Arms) == 0 && len(src.Select.Outputs) != len(t.columns) {
		x.lost = true
	}
	for _, col := range t.columns {
		src.Renames = append(src.Renames, col.name)
	}
	return src
}

// planned describes a table to package plan. With whole, * includes its invisible columns.
func (c *compiler) planned(t *table, whole bool) *plan.Table {
	p := &plan.Table{Name: c.graphName(t), Hidden: map[string]plan.Column{}}
	for _, col := range t.columns {
		if planned := (plan.Column{Name: col.name, Type: c.scalarOf(col)}); col.invisible && !whole {
			p.Hidden[col.name] = planned
		} else {
			p.Columns = append(p.Columns, planned)
		}
	}
	for _, k := range t.keys {
		p.Keys = append(p.Keys, k.columns)
	}
	c.nodes += len(t.columns)
	return p
}

// scalarOf allows for the session's time zone, in which a TIMESTAMP is given.
func (c *compiler) scalarOf(col *column) *scalar {
	if col.scalar.family == timestamps && !c.id.utc {
		return &scalar{}
	}
	return col.scalar
}
