package pg

import (
	"slices"
	"strconv"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/sqlcache-go/sqlcache/driver/internal/pg/ast"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/reason"
)

func (c *compiler) exprs(nodes ...*ast.Node) plan.Opaque {
	list := make(plan.Opaque, len(nodes))
	for i, n := range nodes {
		list[i] = c.expr(n)
	}
	return list
}

func (c *compiler) expr(node *ast.Node) plan.Expr {
	if node.GetNode() == nil {
		return nil
	}
	if c.depth++; !c.spend() {
		return plan.Opaque{}
	}
	defer func() { c.depth-- }()
	switch n := node.GetNode().(type) {
	case *ast.Node_ColumnRef:
		return c.columnRef(n.ColumnRef.GetFields())
	case *ast.Node_AConst:
		return c.constant(n.AConst)
	case *ast.Node_ParamRef:
		return c.parameter(int(n.ParamRef.GetNumber()))
	case *ast.Node_TypeCast:
		return c.cast(n.TypeCast)
	case *ast.Node_AExpr:
		return c.operation(n.AExpr)
	case *ast.Node_BoolExpr:
		return c.connective(n.BoolExpr)
	case *ast.Node_NullTest:
		return c.nullTest(n.NullTest)
	case *ast.Node_BooleanTest:
		return c.booleanTest(n.BooleanTest)
	case *ast.Node_FuncCall:
		return c.call(n.FuncCall)
	case *ast.Node_SubLink:
		c.operator(n.SubLink.GetOperName())
		sub := plan.Subquery{
			Select: c.query(n.SubLink.GetSubselect().GetSelectStmt()),
			Exists: n.SubLink.GetSubLinkType() == ast.SubLinkType_EXISTS_SUBLINK,
		}
		c.out.open = c.out.open || n.SubLink.GetSubLinkType() == ast.SubLinkType_ARRAY_SUBLINK
		return plan.Opaque{c.expr(n.SubLink.GetTestexpr()), sub}
	case *ast.Node_SqlvalueFunction:
		if op := n.SqlvalueFunction.GetOp(); op < ast.SQLValueFunctionOp_SVFOP_CURRENT_ROLE {
			c.out.verdict.Doubt(reason.Clock, strings.TrimPrefix(op.String(), "SVFOP_"))
		}
		c.textMakers++
		return plan.Opaque{}
	case *ast.Node_List:
		return c.exprs(n.List.GetItems()...)
	case *ast.Node_SelectStmt:
		return plan.Subquery{Select: c.query(n.SelectStmt)}
	case *ast.Node_String_: // a field's name
		c.field(n.String_.GetSval())
	case *ast.Node_AIndirection:
		if path := n.AIndirection.GetIndirection(); path[len(path)-1].GetAStar() != nil {
			return plan.Spread{X: c.exprs(children(node.ProtoReflect(), nil)...)}
		}
	case *ast.Node_GroupingFunc:
		c.aggregates++
	case *ast.Node_CoalesceExpr, *ast.Node_MinMaxExpr, *ast.Node_CaseExpr, *ast.Node_CaseWhen, *ast.Node_AArrayExpr,
		*ast.Node_RowExpr, *ast.Node_AIndices, *ast.Node_AStar, *ast.Node_CollateClause,
		*ast.Node_NamedArgExpr, *ast.Node_SortBy, *ast.Node_WindowDef, *ast.Node_GroupingSet, *ast.Node_Integer,
		*ast.Node_ResTarget, *ast.Node_MultiAssignRef, *ast.Node_SetToDefault:
	default:
		m := node.ProtoReflect()
		c.out.verdict.Refuse(reason.Unsupported, string(m.WhichOneof(m.Descriptor().Oneofs().Get(0)).Name()))
	}
	return c.exprs(children(node.ProtoReflect(), nil)...)
}

// children appends the nearest nodes within m.
func children(m protoreflect.Message, nodes []*ast.Node) []*ast.Node {
	add := func(child protoreflect.Message) {
		if n, ok := child.Interface().(*ast.Node); ok {
			nodes = append(nodes, n)
		} else {
			nodes = children(child, nodes)
		}
	}
	for field, v := range m.Range {
		switch {
		case field.Message() == nil:
		case field.IsList():
			for i := range v.List().Len() {
				add(v.List().Get(i).Message())
			}
		default:
			add(v.Message())
		}
	}
	return nodes
}

var systemColumns = []string{"ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"}

func (c *compiler) columnRef(fields []*ast.Node) plan.Expr {
	name := listName(fields)
	if fields[len(fields)-1].GetAStar() != nil {
		return plan.Star{Qualifier: name.schema}
	}
	if name.schema != "" || slices.Contains(systemColumns, name.name) {
		c.field(name.name)
	}
	return plan.Ref{Qualifier: name.schema, Name: name.name, Distant: len(fields) > 2}
}

// field checks a name that follows a dot.
func (c *compiler) field(name string) {
	if slices.Contains(systemColumns, name) {
		c.systemColumns++ // our lock would show in xmax
		c.out.verdict.Refuse(reason.Unsupported, "the system column "+name)
	}
	if c.id != nil && c.id.catalog.RowFunctions[name] {
		c.invoke(c.overloads(qualifiedName{name: name}, 1), "")
	}
}

func (c *compiler) constant(n *ast.A_Const) plan.Expr {
	k := &plan.Const{}
	switch {
	case n.GetIsnull():
		return k
	case n.GetBoolval() != nil:
		k.Value = n.GetBoolval().GetBoolval()
		return k
	case n.GetIval() != nil:
		k.Value = plan.Number(strconv.Itoa(int(n.GetIval().GetIval())))
	case n.GetFval() != nil:
		k.Value = plan.Number(n.GetFval().GetFval())
	case n.GetSval() != nil:
		k.Value = n.GetSval().GetSval()
	default:
		return plan.Opaque{}
	}
	ok := true
	if c.constants != nil {
		k.Slot, ok = c.constants.literal(n.GetLocation())
	}
	if k.Slot != nil {
		k.Value = nil
	} else if readsClock(k.Value) {
		c.out.verdict.Doubt(reason.Clock, "a value such as 'now' or 'today'")
	}
	if !ok {
		return plan.Opaque{}
	}
	return k
}

func (c *compiler) parameter(number int) plan.Expr {
	if c.constants == nil {
		return plan.Opaque{}
	}
	return &plan.Const{
		Datum: plan.Datum{Argument: true, Shared: c.constants.uses[number] > 1},
		Slot:  &plan.Slot{Argument: true, Index: number - 1},
	}
}

func isTimeType(name string) bool {
	return name == "date" || strings.HasPrefix(name, "time") ||
		slices.Contains([]string{"daterange", "tsrange", "tstzrange", "datemultirange", "tsmultirange", "tstzmultirange"}, name)
}

func (c *compiler) cast(n *ast.TypeCast) plan.Expr {
	textMakers := c.textMakers
	x, typ := c.expr(n.GetArg()), n.GetTypeName()
	name := c.castTo(listName(typ.GetNames()))
	mayHoldTime := isTimeType(name) || c.id != nil && c.id.catalog.Containers[name]
	if len(typ.GetArrayBounds()) > 0 {
		name += "[]"
	}
	plain := len(typ.GetTypmods()) == 0
	if k, ok := x.(*plan.Const); ok && plain && k.Cast == "" {
		k.Cast = name
		return k
	}
	if mayHoldTime {
		return c.toTime(x, textMakers)
	}
	if !plain {
		return plan.Opaque{x}
	}
	return plan.Cast{X: x, Type: name}
}

// castTo follows what a cast to the type may call, and returns the type's name.
func (c *compiler) castTo(typ qualifiedName) string {
	if catalogTypes[typ.name] {
		c.out.verdict.Refuse(reason.Untracked, "a cast to "+typ.name)
	}
	if c.id == nil {
		return typ.name
	}
	if _, ok := c.id.Temporary[typ.name]; ok {
		c.out.verdict.Refuse(reason.Temporary, typ.name)
	}
	for _, f := range c.id.catalog.Casts[typ.name] {
		c.callNamed(f, anyArguments)
	}
	if typ.schema != "" && typ.schema != "pg_catalog" && families[typ.name] != 0 {
		return typ.String() // only a namesake of a built-in type
	}
	return typ.name
}

// catalogTypes look names up in the catalog, temporary objects included.
var catalogTypes = set(`regclass regproc regprocedure regoper regoperator regtype regrole regnamespace regcollation`)

// toTime converts x, before translating which the compiler had seen so many textMakers.
func (c *compiler) toTime(x plan.Expr, textMakers int) plan.Expr {
	if c.textMakers > textMakers {
		c.out.verdict.Doubt(reason.Clock, "computed text is converted to a time, and may say 'now'")
	}
	return plan.ToTime{X: x}
}
