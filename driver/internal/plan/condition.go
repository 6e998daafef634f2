package plan

import (
	"math"
	"slices"

	"github.com/sqlcache-go/sqlcache/odg"
)

type conditionKind uint8

const (
	comparison conditionKind = iota
	inList
	inArray
	isNull
	constIsNull
	not
	and
	or
	maybe
)

// A condition is a predicate on one table whose constants are not yet bound.
type condition struct {
	kind   conditionKind
	op     odg.Op // of a comparison
	column Column
	consts []*Const
	terms  []condition
}

func (c *condition) bind(b *Bindings) odg.Predicate {
	switch c.kind {
	case comparison:
		return odg.Compare(c.column.Name, c.op, c.column.Type.Operand(c.consts[0].Bind(b)))
	case inList, inArray:
		if c.pins(c.column.Name) { // which needs no list
			return odg.In(c.column.Name, c.column.Type.Operand(c.consts[0].Bind(b)))
		}
		return odg.In(c.column.Name, c.values(b)...)
	case isNull:
		return odg.IsNull(c.column.Name)
	case constIsNull:
		switch v := c.consts[0].Bind(b).Value.(type) {
		case nil:
			return odg.And()
		case Unknown:
			return odg.Maybe()
		case float64:
			if math.IsNaN(v) { // SQLite makes it NULL
				return odg.Maybe()
			}
		}
		return odg.Or()
	case not:
		return odg.Not(c.terms[0].bind(b))
	case and:
		return odg.And(appendBound(nil, c.terms, b)...)
	case or:
		return odg.Or(appendBound(nil, c.terms, b)...)
	default:
		return odg.Maybe()
	}
}

func appendBound(bound []odg.Predicate, conditions []condition, b *Bindings) []odg.Predicate {
	bound = slices.Grow(bound, len(conditions))
	for i := range conditions {
		bound = append(bound, conditions[i].bind(b))
	}
	return bound
}

// values returns the list of an inList or inArray.
func (c *condition) values(b *Bindings) []odg.Value {
	if c.kind == inArray {
		return c.column.Type.Elements(c.consts[0].Bind(b))
	}
	values := make([]odg.Value, len(c.consts))
	for i, k := range c.consts {
		values[i] = c.column.Type.Operand(k.Bind(b))
	}
	return values
}

// ofNulls reports whether c can be true, and whether it can be false, of the
// row of NULLs that an outer join makes up.
func (c *condition) ofNulls() (canBeTrue, canBeFalse bool) {
	switch c.kind {
	case comparison:
		return false, false
	case inList:
		return false, len(c.consts) == 0
	case inArray:
		return false, true // if the array is empty
	case isNull:
		return true, false
	case not:
		t, f := c.terms[0].ofNulls()
		return f, t
	case and, or:
		canBeTrue, canBeFalse = c.kind == and, c.kind == or
		for i := range c.terms {
			if t, f := c.terms[i].ofNulls(); c.kind == and {
				canBeTrue, canBeFalse = canBeTrue && t, canBeFalse || f
			} else {
				canBeTrue, canBeFalse = canBeTrue || t, canBeFalse && f
			}
		}
		return canBeTrue, canBeFalse
	default:
		return true, true
	}
}

// only reports whether c tests no column but the named one, and is exact.
func (c *condition) only(column string) bool {
	if len(c.terms) > 0 {
		return !slices.ContainsFunc(c.terms, func(t condition) bool { return !t.only(column) })
	}
	return c.column.Name == column || c.kind == constIsNull
}

// tests reports whether c tests the named column.
func (c *condition) tests(column string) bool {
	return c.column.Name == column || slices.ContainsFunc(c.terms, func(t condition) bool { return t.tests(column) })
}

// pins reports whether c fixes the named column to one value.
func (c *condition) pins(column string) bool {
	return c.kind == inList && len(c.consts) == 1 && c.column.Name == column
}

// moved returns c as a condition on another column.
func (c *condition) moved(to Column) condition {
	m := *c
	if m.column.Name != "" {
		m.column = to
	}
	m.terms = nil
	for i := range c.terms {
		m.terms = append(m.terms, c.terms[i].moved(to))
	}
	return m
}

// A restriction is a condition together with the tables that it tests.
type restriction struct {
	condition               // without terms
	use       *use          // of a leaf; nil if it tests no column
	parts     []restriction // of a connective
}

var flipped = map[odg.Op]odg.Op{odg.Eq: odg.Eq, odg.Ne: odg.Ne, odg.Lt: odg.Gt, odg.Le: odg.Ge, odg.Gt: odg.Lt, odg.Ge: odg.Le}

// restriction translates e as far as it can be evaluated. It marks nothing as read.
func (a *analysis) restriction(e Expr, s *scope) restriction {
	switch e := e.(type) {
	case Not:
		return a.connective(not, []Expr{e.X}, s)
	case And:
		return a.connective(and, e, s)
	case Or:
		return a.connective(or, e, s)
	case IsNull:
		if k, ok := e.X.(*Const); ok {
			return restriction{condition: condition{kind: constIsNull, consts: []*Const{k}}}
		}
		return leaf(s.exact(e.X), condition{kind: isNull}, nil)
	case In:
		if e.Array {
			return leaf(s.exact(e.X), condition{kind: inArray}, e.List)
		}
		return leaf(s.exact(e.X), condition{kind: inList}, e.List)
	case Compare:
		if _, ok := e.Left.(*Const); ok {
			e = Compare{flipped[e.Op], e.Right, e.Left}
		}
		col := s.exact(e.Left)
		if e.Op == odg.Eq {
			return leaf(col, condition{kind: inList}, []Expr{e.Right})
		}
		if col.typed() && (e.Op == odg.Ne || col.Type.Ordered()) {
			return leaf(col, condition{kind: comparison, op: e.Op}, []Expr{e.Right})
		}
	}
	return inexact
}

var inexact = restriction{condition: condition{kind: maybe}}

func (a *analysis) connective(kind conditionKind, terms []Expr, s *scope) restriction {
	r := restriction{condition: condition{kind: kind}, parts: make([]restriction, len(terms))}
	for i, t := range terms {
		r.parts[i] = a.restriction(t, s)
	}
	return r
}

func leaf(col useColumn, c condition, operands []Expr) restriction {
	if !col.typed() {
		return inexact
	}
	c.column = col.Column
	for _, e := range operands {
		k, ok := e.(*Const)
		if !ok {
			return inexact
		}
		c.consts = append(c.consts, k)
	}
	return restriction{condition: c, use: col.use}
}

// on returns what r says of u's rows, and whether that is all that r says.
func (r *restriction) on(u *use) (c condition, whole bool) {
	if r.parts == nil {
		if r.use == u || r.kind == constIsNull {
			return r.condition, true
		}
		return condition{kind: maybe}, false
	}
	c, whole = condition{kind: r.kind, terms: make([]condition, len(r.parts))}, true
	for i := range r.parts {
		var w bool
		c.terms[i], w = r.parts[i].on(u)
		whole = whole && w
	}
	return c, whole
}

func (r *restriction) tests(u *use) bool {
	return r.use == u || slices.ContainsFunc(r.parts, func(p restriction) bool { return p.tests(u) })
}
