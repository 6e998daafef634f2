package pg

import (
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/pg/ast"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/odg"
)

var comparisons = map[string]odg.Op{"=": odg.Eq, "<>": odg.Ne, "<": odg.Lt, "<=": odg.Le, ">": odg.Gt, ">=": odg.Ge}

// operator follows the user-defined operators of that name, and returns the
// built-in comparison that it is, if any.
func (c *compiler) operator(parts []*ast.Node) odg.Op {
	name := listName(parts)
	c.operatorNamed(name.name)
	if name.schema != "" && name.schema != "pg_catalog" {
		return 0
	}
	return comparisons[name.name]
}

func (c *compiler) operatorNamed(name string) {
	if name != "+" && name != "-" && name != "*" && comparisons[name] == 0 && name != "" {
		c.textMakers++
	}
	if c.id != nil {
		calls, textMakers := c.calls, c.textMakers
		for _, f := range c.id.catalog.Operators[name] {
			c.callNamed(f, anyArguments)
		}
		c.calls, c.textMakers = calls, textMakers
	}
}

func (c *compiler) operation(n *ast.A_Expr) plan.Expr {
	op := c.operator(n.GetName())
	if row := n.GetLexpr().GetRowExpr(); row != nil && op != 0 {
		return c.rowOperation(n, op, c.exprs(row.GetArgs()...))
	}
	left := c.expr(n.GetLexpr())
	switch kind := n.GetKind(); {
	case kind == ast.A_Expr_Kind_AEXPR_DISTINCT, kind == ast.A_Expr_Kind_AEXPR_NOT_DISTINCT:
		return plan.Negated(kind == ast.A_Expr_Kind_AEXPR_DISTINCT, notDistinct(left, c.expr(n.GetRexpr())))
	case kind == ast.A_Expr_Kind_AEXPR_OP && op != 0 && left != nil:
		return plan.Compare{Op: op, Left: left, Right: c.expr(n.GetRexpr())}
	case kind == ast.A_Expr_Kind_AEXPR_IN:
		return plan.Negated(op == odg.Ne, plan.In{X: left, List: c.exprs(n.GetRexpr().GetList().GetItems()...)})
	case kind == ast.A_Expr_Kind_AEXPR_OP_ANY && op == odg.Eq, kind == ast.A_Expr_Kind_AEXPR_OP_ALL && op == odg.Ne:
		return plan.Negated(op == odg.Ne, c.inArray(left, n.GetRexpr()))
	case kind == ast.A_Expr_Kind_AEXPR_BETWEEN, kind == ast.A_Expr_Kind_AEXPR_NOT_BETWEEN:
		bounds := c.exprs(n.GetRexpr().GetList().GetItems()...)
		return plan.Negated(kind == ast.A_Expr_Kind_AEXPR_NOT_BETWEEN, plan.Between(left, bounds[0], bounds[1]))
	default:
		right := c.expr(n.GetRexpr())
		like := kind == ast.A_Expr_Kind_AEXPR_LIKE || kind == ast.A_Expr_Kind_AEXPR_ILIKE
		if k, ok := right.(*plan.Const); ok && like && k.Slot != nil && !k.Shared {
			c.out.patterns = append(c.out.patterns, *k.Slot)
		}
		return plan.Opaque{left, right}
	}
}

func notDistinct(x, y plan.Expr) plan.Expr {
	_, isRef := x.(plan.Ref)
	if k, isConst := y.(*plan.Const); !isRef || !isConst || !isScalar(k) {
		return plan.Opaque{x, y}
	}
	xNull, yNull := plan.IsNull{X: x}, plan.IsNull{X: y}
	return plan.Or{plan.And{xNull, yNull}, plan.And{plan.Not{X: xNull}, plan.Not{X: yNull}, plan.Compare{Op: odg.Eq, Left: x, Right: y}}}
}

// isScalar reports whether k cannot be a row, which IS NULL if all its fields are.
func isScalar(k *plan.Const) bool {
	return k.Cast == "" || families[strings.TrimSuffix(k.Cast, "[]")] != 0
}

// rowOperation translates the comparison of (a, b) with a row or a list of rows,
// as in composite keys and in paging by key.
func (c *compiler) rowOperation(n *ast.A_Expr, op odg.Op, left plan.Opaque) plan.Expr {
	kind, rows := n.GetKind(), []*ast.Node{n.GetRexpr()}
	if kind == ast.A_Expr_Kind_AEXPR_IN {
		rows = n.GetRexpr().GetList().GetItems()
	}
	plain := len(left) > 0 && (kind == ast.A_Expr_Kind_AEXPR_OP || kind == ast.A_Expr_Kind_AEXPR_IN) &&
		!slices.ContainsFunc(left, func(e plan.Expr) bool { _, isRef := e.(plan.Ref); return !isRef }) &&
		!slices.ContainsFunc(rows, func(row *ast.Node) bool { return len(row.GetRowExpr().GetArgs()) != len(left) })
	if !plain {
		return plan.Opaque{left, c.exprs(rows...)}
	}
	var alternatives plan.Or
	for _, row := range rows {
		right := c.exprs(row.GetRowExpr().GetArgs()...)
		if loose := map[odg.Op]odg.Op{odg.Lt: odg.Le, odg.Le: odg.Le, odg.Gt: odg.Ge, odg.Ge: odg.Ge}[op]; loose != 0 {
			if first, ok := right[0].(*plan.Const); ok {
				return plan.And{plan.Compare{Op: loose, Left: left[0], Right: first}, plan.Opaque{left, right}}
			}
			return plan.Opaque{left, right}
		}
		fields := make(plan.And, len(left))
		for i := range left {
			fields[i] = plan.Compare{Op: odg.Eq, Left: left[i], Right: right[i]}
		}
		alternatives = append(alternatives, fields)
	}
	if len(alternatives) == 1 {
		return plan.Negated(op == odg.Ne, alternatives[0])
	}
	return plan.Negated(op == odg.Ne, alternatives)
}

// inArray translates x = ANY (array).
func (c *compiler) inArray(x plan.Expr, array *ast.Node) plan.Expr {
	constructor, cast := array.GetAArrayExpr(), array.GetTypeCast()
	if inner := cast.GetArg().GetAArrayExpr(); inner != nil && families[listName(cast.GetTypeName().GetNames()).name] != 0 &&
		len(cast.GetTypeName().GetTypmods()) == 0 && !isTimeType(listName(cast.GetTypeName().GetNames()).name) {
		constructor = inner
	}
	if constructor == nil {
		return plan.In{X: x, List: []plan.Expr{c.expr(array)}, Array: true}
	}
	list := c.exprs(constructor.GetElements()...)
	if cast == nil {
		return plan.In{X: x, List: list}
	}
	to := c.castTo(listName(cast.GetTypeName().GetNames()))
	for i, e := range list {
		if k, ok := e.(*plan.Const); ok && (k.Cast == "" || families[k.Cast] == texts && families[to] == texts) {
			k.Cast = to
		} else {
			list[i] = plan.Opaque{e}
		}
	}
	return plan.In{X: x, List: list}
}

// condition is expr where a boolean is wanted: a bare column is compared with TRUE.
func (c *compiler) condition(n *ast.Node) plan.Expr {
	e := c.expr(n)
	if ref, ok := e.(plan.Ref); ok {
		return plan.Compare{Op: odg.Eq, Left: ref, Right: &plan.Const{Datum: plan.Datum{Value: true}}}
	}
	return e
}

func (c *compiler) connective(n *ast.BoolExpr) plan.Expr {
	terms := make([]plan.Expr, len(n.GetArgs()))
	for i, arg := range n.GetArgs() {
		terms[i] = c.condition(arg)
	}
	switch n.GetBoolop() {
	case ast.BoolExprType_AND_EXPR:
		return plan.And(terms)
	case ast.BoolExprType_OR_EXPR:
		return plan.Or(terms)
	default:
		return plan.Not{X: terms[0]}
	}
}

func (c *compiler) nullTest(n *ast.NullTest) plan.Expr {
	x := c.expr(n.GetArg())
	if k, ok := x.(*plan.Const); ok && !isScalar(k) {
		return plan.Opaque{x}
	}
	return plan.Negated(n.GetNulltesttype() == ast.NullTestType_IS_NOT_NULL, plan.IsNull{X: x})
}

func (c *compiler) booleanTest(n *ast.BooleanTest) plan.Expr {
	x, test := c.expr(n.GetArg()), n.GetBooltesttype()
	ref, ok := x.(plan.Ref)
	if !ok || test > ast.BoolTestType_IS_NOT_FALSE {
		return plan.Opaque{x}
	}
	value := &plan.Const{Datum: plan.Datum{Value: test <= ast.BoolTestType_IS_NOT_TRUE}}
	return plan.Negated(test == ast.BoolTestType_IS_NOT_TRUE || test == ast.BoolTestType_IS_NOT_FALSE,
		plan.And{plan.Compare{Op: odg.Eq, Left: ref, Right: value}, plan.Not{X: plan.IsNull{X: ref}}})
}
