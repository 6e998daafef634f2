package my

import (
	"slices"
	"strconv"

	"github.com/xwb1989/sqlparser"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/odg"
)

var comparisons = map[string]odg.Op{
	sqlparser.EqualStr: odg.Eq, sqlparser.NotEqualStr: odg.Ne, sqlparser.LessThanStr: odg.Lt, sqlparser.LessEqualStr: odg.Le,
	sqlparser.GreaterThanStr: odg.Gt, sqlparser.GreaterEqualStr: odg.Ge,
}

func (x *translator) exprs(list ...sqlparser.Expr) (all []plan.Expr) {
	for _, e := range list {
		if e != nil {
			all = append(all, x.expr(e))
		}
	}
	return all
}

func (x *translator) opaque(list ...sqlparser.Expr) plan.Opaque { return x.exprs(list...) }

// expr lists every kind of node, since the parser's own walk passes over some children.
func (x *translator) expr(e sqlparser.Expr) plan.Expr {
	switch e := e.(type) {
	case *sqlparser.ParenExpr:
		return x.expr(e.Expr)
	case *sqlparser.ColName:
		return x.column(e)
	case *sqlparser.SQLVal:
		return x.constant(e)
	case *sqlparser.NullVal:
		return &plan.Const{}
	case sqlparser.BoolVal:
		return &plan.Const{Datum: plan.Datum{Value: truth(bool(e))}}
	case *sqlparser.AndExpr:
		return joined[plan.And](x.expr(e.Left), x.expr(e.Right))
	case *sqlparser.OrExpr:
		return joined[plan.Or](x.expr(e.Left), x.expr(e.Right))
	case *sqlparser.NotExpr:
		return plan.Not{X: x.expr(e.Expr)}
	case *sqlparser.ComparisonExpr:
		return x.comparison(e)
	case *sqlparser.RangeCond:
		// The three are compared as one type, which another column could decide.
		all := x.exprs(e.Left, e.From, e.To)
		if !isConst(all[1]) || !isConst(all[2]) {
			return plan.Opaque(all)
		}
		return plan.Negated(e.Operator == sqlparser.NotBetweenStr, plan.Between(all[0], all[1], all[2]))
	case *sqlparser.IsExpr:
		if e.Operator == sqlparser.IsNullStr || e.Operator == sqlparser.IsNotNullStr {
			return plan.Negated(e.Operator == sqlparser.IsNotNullStr, plan.IsNull{X: x.expr(e.Expr)})
		}
		return x.opaque(e.Expr)
	case *sqlparser.ExistsExpr:
		return x.subquery(e.Subquery, true)
	case *sqlparser.Subquery:
		return x.subquery(e, false)
	case *sqlparser.UnaryExpr:
		operand := x.expr(e.Expr)
		if k, ok := operand.(*plan.Const); ok && e.Operator == sqlparser.UMinusStr && k.Cast == "" {
			k.Cast = negated
			return k
		}
		return plan.Opaque{operand}
	default:
		return x.computed(e)
	}
}

func (x *translator) computed(e sqlparser.Expr) plan.Opaque {
	switch e := e.(type) {
	case sqlparser.ValTuple:
		return x.opaque(e...)
	case *sqlparser.BinaryExpr:
		return x.opaque(e.Left, e.Right)
	case *sqlparser.IntervalExpr:
		return x.opaque(e.Expr)
	case *sqlparser.CollateExpr:
		return x.opaque(e.Expr)
	case *sqlparser.ConvertExpr:
		return x.opaque(e.Expr)
	case *sqlparser.ConvertUsingExpr:
		return x.opaque(e.Expr)
	case *sqlparser.CaseExpr:
		all := x.opaque(e.Expr, e.Else)
		for _, when := range e.Whens {
			all = append(all, x.exprs(when.Cond, when.Val)...)
		}
		return all
	case *sqlparser.FuncExpr:
		if aggregates[e.Name.Lowered()] {
			x.aggregates++
		}
		return x.arguments(e.Exprs)
	case *sqlparser.GroupConcatExpr:
		x.aggregates++
		all := x.arguments(e.Exprs)
		for _, o := range e.OrderBy {
			all = append(all, x.expr(o.Expr))
		}
		return all
	case *sqlparser.Default, *sqlparser.ValuesFuncExpr:
		x.lost = x.lost || !x.flat
	default:
		x.lost = true
	}
	return plan.Opaque{}
}

// arguments leaves out the star of COUNT(*).
func (x *translator) arguments(list sqlparser.SelectExprs) plan.Opaque {
	all := plan.Opaque{}
	for _, argument := range list {
		if e, ok := argument.(*sqlparser.AliasedExpr); ok {
			// In TRIM(BOTH v), say, the alias is the column.
			x.lost = x.lost || !e.As.IsEmpty()
			all = append(all, x.expr(e.Expr))
		}
	}
	return all
}

// joined keeps a long chain flat.
func joined[T interface {
	plan.And | plan.Or
	plan.Expr
}](left, right plan.Expr) plan.Expr {
	if chain, ok := left.(T); ok {
		return append(chain, right)
	}
	return T{left, right}
}

func isConst(e plan.Expr) bool {
	_, ok := e.(*plan.Const)
	return ok
}

func truth(b bool) int64 {
	if b {
		return 1
	}
	return 0
}

func (x *translator) column(e *sqlparser.ColName) plan.Expr {
	ref := plan.Ref{Qualifier: x.monitor.server.fold(e.Qualifier.Name.String()), Name: e.Name.Lowered(), Distant: !e.Qualifier.Qualifier.IsEmpty()}
	own := len(x.aliases)
	for own > 0 && x.aliases[own-1] != "" {
		own--
	}
	x.lost = x.lost || ref.Qualifier == "" && slices.Contains(x.aliases[:own], ref.Name)
	return ref
}

func (x *translator) constant(e *sqlparser.SQLVal) plan.Expr {
	if e.Type != sqlparser.ValArg {
		x.lost = true
		return plan.Opaque{}
	}
	index, _ := strconv.Atoi(string(e.Val[2:])) // as respell wrote it
	if x.printed {
		return &plan.Const{Datum: plan.Datum{Value: x.tokens.literals[index]}}
	}
	return &plan.Const{Slot: &plan.Slot{Argument: e.Val[1] == 'a', Index: index}}
}

func (x *translator) comparison(e *sqlparser.ComparisonExpr) plan.Expr {
	if op, ok := comparisons[e.Operator]; ok {
		return plan.Compare{Op: op, Left: x.expr(e.Left), Right: x.expr(e.Right)}
	}
	if list, ok := e.Right.(sqlparser.ValTuple); ok && (e.Operator == sqlparser.InStr || e.Operator == sqlparser.NotInStr) {
		return plan.Negated(e.Operator == sqlparser.NotInStr, plan.In{X: x.expr(e.Left), List: x.exprs(list...)})
	}
	return x.opaque(e.Left, e.Right, e.Escape)
}

func (x *translator) subquery(s *sqlparser.Subquery, exists bool) plan.Expr {
	if x.flat {
		return plan.Opaque{}
	}
	return plan.Subquery{Select: x.query(s.Select), Exists: exists}
}
