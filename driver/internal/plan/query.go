// Package plan works out what a query depends on. A dialect translates its
// parser's tree into a [Select], with tables and views resolved; this package
// resolves the columns and derives each table's predicate. The resulting [Plan]
// is made once for a statement, and bound to values for each run.
package plan

import "github.com/sqlcache-go/sqlcache/odg"

// A Table is a base table.
type Table struct {
	Name    odg.Table
	Columns []Column          // in the order of SELECT *
	Hidden  map[string]Column // further names that resolve, such as rowid
	Keys    [][]string        // sets of columns that are unique
	// Filter picks out this table's rows, where several tables share one Name.
	Filter odg.Predicate
}

// A Column belongs to a Table. Its Type is nil if its values cannot be compared.
type Column struct {
	Name string
	Type Type
}

// A Select is a query, or any subquery or view within it.
type Select struct {
	// Arms are the operands of a set operation. The first names the outputs.
	Arms    []*Select
	From    []Source
	Where   Expr
	Outputs []Output
	OrderBy []Order
	// Others are the expressions of all other clauses.
	Others []Expr
	// Limited is set by LIMIT or OFFSET, and Skips by OFFSET. Limit is the
	// count, if that is constant.
	Limited, Skips bool
	Limit          *Const
	// Grouped is set unless each row that passes Where yields its own output:
	// by aggregates, windows, DISTINCT and the like.
	Grouped bool
	// Distinct may be set with Grouped if it is only by DISTINCT, so that each
	// output is still that of some row.
	Distinct bool
}

// An Output is one item of a select list. Name is empty if it is not known.
type Output struct {
	Name string
	Expr Expr
}

// An Order is one item of ORDER BY. Position, if positive, stands for Expr.
type Order struct {
	Expr             Expr
	Position         int
	Desc, NullsFirst bool
}

// A Source is an item of FROM. With none of Table, Select and Join, it yields
// unknown columns from no table, as a function does.
type Source struct {
	Table  *Table
	Select *Select
	Join   *Join

	Alias   string
	Renames []string // of its first columns
	Lateral bool
	// Others are further expressions that shape its rows. Those of a table,
	// such as row security policies, may name it by OwnName.
	Others  []Expr
	OwnName string
}

// A Join joins two sources. An outer join keeps unmatched rows of a side.
type Join struct {
	Left, Right         Source
	KeepLeft, KeepRight bool
	On                  Expr
	Using               []string
	Natural             bool
}

// An Expr is one of the expression types below, or nil.
type Expr interface{ expr() }

type (
	// Ref names a column, or a whole row if it names a source instead.
	// Distant is set if Qualifier was itself qualified, and so may pass over a
	// nearer source of the same name.
	Ref struct {
		Qualifier, Name string
		Distant         bool
	}
	// Spread stands for any number of values, computed from X.
	Spread struct{ X Expr }
	// Star is * or qualifier.*.
	Star struct{ Qualifier string }
	// Compare is "Left Op Right".
	Compare struct {
		Op          odg.Op
		Left, Right Expr
	}
	// In is "X IN (List)". If Array is set, List holds one array of the values.
	In struct {
		X     Expr
		List  []Expr
		Array bool
	}
	// IsNull is "X IS NULL".
	IsNull struct{ X Expr }
	// Not is "NOT X".
	Not struct{ X Expr }
	// And is a conjunction.
	And []Expr
	// Or is a disjunction.
	Or []Expr
	// Cast converts X to a type that the dialect names.
	Cast struct {
		X    Expr
		Type string
	}
	// ToTime converts X to a date or time. If X is text, it may say "now".
	ToTime struct{ X Expr }
	// Subquery is a query within an expression.
	Subquery struct {
		Select *Select
		Exists bool
	}
	// Opaque is any other repeatable function of its operands.
	Opaque []Expr
)

func (Ref) expr()      {}
func (Spread) expr()   {}
func (Star) expr()     {}
func (Compare) expr()  {}
func (In) expr()       {}
func (IsNull) expr()   {}
func (Not) expr()      {}
func (And) expr()      {}
func (Or) expr()       {}
func (Cast) expr()     {}
func (ToTime) expr()   {}
func (Subquery) expr() {}
func (Opaque) expr()   {}
func (*Const) expr()   {}

// Between returns "x BETWEEN low AND high".
func Between(x, low, high Expr) Expr {
	if _, isRef := x.(Ref); !isRef {
		return Opaque{x, low, high} // naming x twice could make nesting exponential
	}
	return And{Compare{odg.Ge, x, low}, Compare{odg.Le, x, high}}
}

// Negated returns NOT x if not is set, and otherwise x.
func Negated(not bool, x Expr) Expr {
	if not {
		return Not{x}
	}
	return x
}

// Aside returns a source that adds no columns to a query, but makes it depend
// on all of q.
func Aside(q *Select) Source {
	return Source{Select: &Select{Others: []Expr{Subquery{Select: q}}}}
}

// Whole returns SELECT * FROM src.
func Whole(src Source) *Select {
	return &Select{From: []Source{src}, Outputs: []Output{{Expr: Star{}}}}
}
