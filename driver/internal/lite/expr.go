package lite

import (
	"encoding/hex"
	"slices"
	"strings"

	"github.com/sqlc-dev/meyer/ast"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
)

var comparisons = map[ast.Operator]odg.Op{
	ast.OpEq: odg.Eq, ast.OpNe: odg.Ne, ast.OpLt: odg.Lt, ast.OpLe: odg.Le, ast.OpGt: odg.Gt, ast.OpGe: odg.Ge,
}

func (c *compiler) exprs(list ...ast.Expr) plan.Opaque {
	out := make(plan.Opaque, len(list))
	for i, e := range list {
		out[i] = c.expr(e)
	}
	return out
}

// children translates the nearest expressions and queries within n.
func (c *compiler) children(n ast.Node) (out plan.Opaque) {
	for _, child := range n.Children() {
		switch child := child.(type) {
		case *ast.SelectStmt:
			out = append(out, plan.Subquery{Select: c.query(child)})
		case ast.Expr:
			out = append(out, c.expr(child))
		case *ast.TypeName:
		default:
			out = append(out, c.children(child))
		}
	}
	return out
}

func constant(v any) *plan.Const { return &plan.Const{Datum: plan.Datum{Value: v}} }

func (c *compiler) expr(e ast.Expr) plan.Expr {
	if e == nil {
		return nil
	}
	defer c.leave()
	if !c.enter() {
		return plan.Opaque{}
	}
	switch n := e.(type) {
	case *ast.Ident:
		if name := fold(n.Name); n.Quote == ast.QuoteNone && (name == "true" || name == "false") {
			return constant(name == "true")
		}
		return plan.Ref{Name: fold(n.Name)}
	case *ast.QualifiedRef:
		parts := names(n.Parts)
		return plan.Ref{Qualifier: parts[len(parts)-2], Name: parts[len(parts)-1], Distant: len(parts) > 2}
	case *ast.Star:
		if n.Table == nil {
			return plan.Star{}
		}
		return plan.Star{Qualifier: fold(n.Table.Name)}
	case *ast.Literal:
		return c.literal(n)
	case *ast.BindParam:
		c.out.parameters = append(c.out.parameters, parameter{n.Raw[0], n.Number, n.Name})
		return &plan.Const{Slot: &plan.Slot{Argument: true, Index: len(c.out.parameters) - 1}}
	case *ast.ParenExpr:
		return c.expr(n.X)
	case *ast.UnaryExpr:
		return c.unary(n)
	case *ast.BinaryExpr:
		return c.binary(n)
	case *ast.IsExpr:
		if null, ok := n.Y.(*ast.Literal); ok && null.Kind == ast.LitNull {
			return plan.Negated(n.Not != n.Distinct, plan.IsNull{X: c.expr(n.X)})
		}
	case *ast.NullCheckExpr:
		return plan.Negated(n.Test != ast.TestIsNull, plan.IsNull{X: c.expr(n.X)})
	case *ast.BetweenExpr:
		return plan.Negated(n.Not, plan.Between(c.expr(n.X), c.expr(n.Lo), c.expr(n.Hi)))
	case *ast.InExpr:
		return c.in(n)
	case *ast.ExistsExpr:
		return plan.Subquery{Select: c.query(n.Select), Exists: true}
	case *ast.SubqueryExpr:
		c.out.open = c.out.open || len(n.Select.Cores) > 1 // it takes the first of any number of rows
	case *ast.LikeExpr:
		c.function(fold(n.Op.Name), -1)
		return c.exprs(n.X, n.Y, n.Escape)
	case *ast.CollateExpr:
		return c.exprs(n.X)
	case *ast.FuncCall:
		return c.call(n)
	}
	return c.children(e)
}

func (c *compiler) literal(n *ast.Literal) plan.Expr {
	switch n.Kind {
	case ast.LitNull:
		return constant(nil)
	case ast.LitInteger, ast.LitFloat:
		return constant(plan.Number(n.Raw))
	case ast.LitString:
		return constant(n.Value)
	case ast.LitBlob:
		if b, err := hex.DecodeString(strings.Trim(n.Raw[1:], "'")); err == nil {
			return constant(b)
		}
	default:
		c.out.verdict.Doubt(reason.Clock, n.Raw)
	}
	return plan.Opaque{}
}

func (c *compiler) unary(n *ast.UnaryExpr) plan.Expr {
	literal, _ := n.X.(*ast.Literal)
	switch {
	case n.Op == ast.OpNot:
		return plan.Not{X: c.expr(n.X)}
	case n.Op == ast.OpMinus && literal != nil && (literal.Kind == ast.LitInteger || literal.Kind == ast.LitFloat):
		return constant(plan.Number("-" + literal.Raw))
	default:
		return c.exprs(n.X)
	}
}

func (c *compiler) binary(n *ast.BinaryExpr) plan.Expr {
	x, y := c.expr(n.X), c.expr(n.Y)
	switch op := comparisons[n.Op]; {
	case n.Op == ast.OpAnd:
		return plan.And{x, y}
	case n.Op == ast.OpOr:
		return plan.Or{x, y}
	case op != 0:
		return plan.Compare{Op: op, Left: x, Right: y}
	default:
		return plan.Opaque{x, y}
	}
}

func (c *compiler) in(n *ast.InExpr) plan.Expr {
	switch {
	case n.Select != nil:
		return plan.Opaque{c.expr(n.X), plan.Subquery{Select: c.query(n.Select)}}
	case n.Table != nil:
		c.sources++
		return plan.Opaque{c.expr(n.X), plan.Subquery{Select: plan.Whole(c.named(n.Table, n.Args))}}
	default:
		return plan.Negated(n.Not, plan.In{X: c.expr(n.X), List: c.exprs(n.List...)})
	}
}

func (c *compiler) call(n *ast.FuncCall) plan.Expr {
	name := fold(n.Name.Name)
	if aggregate := c.function(name, len(n.Args)); aggregate || n.Over != nil {
		c.aggregates++
		c.out.open = c.out.open || n.Over != nil || !slices.Contains([]string{"count", "min", "max"}, name) && len(n.OrderBy) == 0
	}
	out := append(c.exprs(n.Args...), c.expr(n.Filter))
	for _, term := range n.OrderBy {
		out = append(out, c.expr(term.Expr))
	}
	if n.Over != nil {
		out = append(out, c.children(n.Over))
	}
	return out
}

// clocks read the time if any value says 'now', and a column's value may.
var clocks = []string{"date", "time", "datetime", "julianday", "unixepoch", "strftime", "timediff"}

// function checks a call, and reports whether it is of an aggregate.
func (c *compiler) function(name string, arguments int) (aggregate bool) {
	verdict, call := &c.out.verdict, name+"()"
	if len(c.id.functions[name]) == 0 {
		verdict.Refuse(reason.UnknownName, call)
	}
	for _, f := range c.id.functions[name] {
		aggregate = aggregate || f.aggregate && (f.arguments < 0 || f.arguments == arguments)
		switch {
		case !f.builtin:
			verdict.Refuse(reason.OpaqueFunction, call)
		case slices.Contains(clocks, name):
			verdict.Doubt(reason.Clock, call)
		case name == "random" || name == "randomblob":
			verdict.Doubt(reason.Volatile, call)
		case !f.deterministic && !f.aggregate, strings.HasPrefix(name, "sqlite_"):
			verdict.Refuse(reason.Volatile, call)
		}
	}
	return aggregate
}
