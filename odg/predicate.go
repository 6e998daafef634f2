package odg

import (
	"slices"
	"strings"
)

// An Op compares a column with a value.
type Op uint8

// The comparisons of SQL.
const (
	Eq Op = iota + 1
	Ne
	Lt
	Le
	Gt
	Ge
)

const (
	opTrue Op = 0
	opIn   Op = Ge + iota
	opIsNull
	opAnd
	opOr
	opNot
	opMaybe
)

// A Predicate is a condition on the rows of one table, under SQL's
// three-valued logic. The zero Predicate is true of every row.
type Predicate struct {
	column  string
	values  []Value // of opIn: sorted, distinct and not NULL
	terms   []Predicate
	op      Op
	hasNull bool // an opIn's list held NULL
}

// Maybe returns a condition that cannot be evaluated. The columns that it
// stands for must be counted as read.
func Maybe() Predicate { return Predicate{op: opMaybe} }

// Compare returns the condition "column op v".
func Compare(column string, op Op, v Value) Predicate {
	switch {
	case op == Eq || v.kind == null:
		return In(column, v)
	case op == Ne:
		return Not(In(column, v))
	case v.kind == unknown:
		return Predicate{op: opMaybe, column: column}
	default:
		return Predicate{op: op, column: column, values: []Value{v.own()}}
	}
}

// In returns the condition "column IN (values)", which is also "= ANY".
// With no values it is false, even of NULL.
func In(column string, values ...Value) Predicate {
	p := Predicate{op: opIn, column: column, values: make([]Value, 0, len(values))}
	for _, v := range values {
		switch v.kind {
		case unknown:
			return Predicate{op: opMaybe, column: column}
		case null:
			p.hasNull = true
		default:
			p.values = append(p.values, v)
		}
	}
	slices.SortFunc(p.values, compare)
	p.values = slices.Compact(p.values)
	for i := range p.values {
		p.values[i] = p.values[i].own()
	}
	return p
}

// own copies v's bytes. They may be a small part of a large string, all of which a predicate would keep alive.
func (v Value) own() Value {
	v.s = strings.Clone(v.s)
	return v
}

// IsNull returns the condition "column IS NULL".
func IsNull(column string) Predicate { return Predicate{op: opIsNull, column: column} }

// Not returns the negation of p.
func Not(p Predicate) Predicate { return Predicate{op: opNot, terms: []Predicate{p}} }

// And returns the conjunction of terms. With none it is true.
func And(terms ...Predicate) Predicate { return connect(opAnd, terms) }

// Or returns the disjunction of terms. With none it is false.
func Or(terms ...Predicate) Predicate { return connect(opOr, terms) }

func connect(op Op, terms []Predicate) Predicate {
	if len(terms) == 1 || len(terms) == 2 && op == opAnd && terms[1].op == opTrue {
		return terms[0]
	}
	flat := make([]Predicate, 0, len(terms))
	for _, t := range terms {
		switch {
		case t.op == op:
			flat = append(flat, t.terms...)
		case t.op != opTrue || op != opAnd:
			flat = append(flat, t)
		}
	}
	switch {
	case len(flat) == 1:
		return flat[0]
	case len(flat) == 0 && op == opAnd:
		return Predicate{}
	default:
		return Predicate{op: op, terms: flat}
	}
}

// truths is the set of truth values that a predicate may take.
type truths uint8

const (
	isTrue truths = 1 << iota
	isFalse
	isNull
	anyTruth = isTrue | isFalse | isNull
)

func truth(b bool) truths {
	if b {
		return isTrue
	}
	return isFalse
}

func (t truths) not() truths { return t&isNull | t&isTrue<<1 | t&isFalse>>1 }

func (t truths) and(u truths) truths {
	r := t&u&isTrue | (t|u)&isFalse
	if t&isNull != 0 && u&^isFalse != 0 || u&isNull != 0 && t&^isFalse != 0 {
		r |= isNull
	}
	return r
}

// MayHold reports whether p can be true of a row that fits r.
func (p *Predicate) MayHold(r Row) bool { return p.eval(r)&isTrue != 0 }

func (p *Predicate) eval(r Row) truths {
	switch p.op {
	case opTrue:
		return isTrue
	case opMaybe:
		return anyTruth
	case opNot:
		return p.terms[0].eval(r).not()
	case opAnd:
		t := isTrue
		for i := 0; i < len(p.terms) && t != isFalse; i++ {
			t = t.and(p.terms[i].eval(r))
		}
		return t
	case opOr:
		none := isTrue
		for i := 0; i < len(p.terms) && none != isFalse; i++ {
			none = none.and(p.terms[i].eval(r).not())
		}
		return none.not()
	default:
		return p.test(r.Get(p.column))
	}
}

func (p *Predicate) test(v Value) truths {
	switch {
	case p.op == opIn && len(p.values) == 0:
		if p.hasNull {
			return isNull
		}
		return isFalse
	case p.op == opIsNull && v.kind == unknown:
		return isTrue | isFalse
	case p.op == opIsNull:
		return truth(v.kind == null)
	case v.kind == unknown:
		return anyTruth
	case v.kind == null:
		return isNull
	case p.op == opIn:
		_, found := slices.BinarySearchFunc(p.values, v, compare)
		if !found && p.hasNull {
			return isNull
		}
		return truth(found)
	}
	switch c := compare(v, p.values[0]); p.op {
	case Lt:
		return truth(c < 0)
	case Le:
		return truth(c <= 0)
	case Gt:
		return truth(c > 0)
	default:
		return truth(c >= 0)
	}
}

// steady reports whether p is sure to have one truth value before and after
// the update c.
func (p *Predicate) steady(c *Change) bool {
	if len(p.terms) == 0 && (p.column == "" || !c.Changed.Has(p.column)) {
		return true
	}
	if t := p.eval(c.Old); t&(t-1) == 0 && t == p.eval(c.New) {
		return true
	}
	for i := range p.terms {
		if !p.terms[i].steady(c) {
			return false
		}
	}
	return len(p.terms) > 0
}

// Columns returns the columns that p tests.
func (p *Predicate) Columns() Columns {
	names := p.appendColumns(nil)
	slices.Sort(names)
	return Columns{names: names}
}

// appendColumns adds the columns that p tests and that names lacks.
func (p *Predicate) appendColumns(names []string) []string {
	if p.column != "" && !slices.Contains(names, p.column) {
		names = append(names, p.column)
	}
	for i := range p.terms {
		names = p.terms[i].appendColumns(names)
	}
	return names
}

var spellings = map[Op]string{Lt: " < ", Le: " <= ", Gt: " > ", Ge: " >= ", opAnd: " AND ", opOr: " OR "}

// String spells p for people, in the manner of SQL.
func (p Predicate) String() string { return p.spell(false) }

// Redacted is String without the values, or their number.
func (p Predicate) Redacted() string { return p.spell(true) }

func (p *Predicate) spell(redact bool) string {
	var parts []string
	switch p.op {
	case opTrue:
		return "TRUE"
	case opMaybe:
		return strings.TrimSpace(p.column + " ?")
	case opIsNull:
		return p.column + " IS NULL"
	case opNot:
		return "NOT (" + p.terms[0].spell(redact) + ")"
	case opIn:
		if redact && len(p.values) == 1 {
			return p.column + " = ?"
		} else if redact {
			return p.column + " IN (…)"
		}
		for _, v := range p.values {
			parts = append(parts, v.String())
		}
		if p.hasNull {
			parts = append(parts, "NULL")
		}
		if len(parts) == 1 {
			return p.column + " = " + parts[0]
		}
		return p.column + " IN (" + strings.Join(parts, ", ") + ")"
	case opAnd, opOr:
		if len(p.terms) == 0 {
			return "FALSE"
		}
		for _, t := range p.terms {
			parts = append(parts, t.spell(redact))
		}
		return "(" + strings.Join(parts, spellings[p.op]) + ")"
	default:
		if redact {
			return p.column + spellings[p.op] + "?"
		}
		return p.column + spellings[p.op] + p.values[0].String()
	}
}
