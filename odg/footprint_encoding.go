package odg

import "errors"

const (
	allReadFlag        = 1
	ignoresDeletesFlag = 2
	// maxDepth keeps a malformed predicate from exhausting the stack.
	maxDepth = 1000
)

// AppendFootprint appends a compact form of uses of one database, for
// [ParseFootprint]. The form has no version of its own, and will not change.
func AppendFootprint(b []byte, f Footprint) []byte {
	w := writer{b: b}
	for i := range f {
		u := &f[i]
		var flags uint64
		if u.Reads.all {
			flags |= allReadFlag
		}
		if u.IgnoresDeletes {
			flags |= ignoresDeletesFlag
		}
		w.number(flags)
		w.name(u.Table.Name)
		w.columns(u.Reads)
		w.predicate(&u.Where)
	}
	return w.b
}

func (w *writer) predicate(p *Predicate) {
	switch w.number(uint64(p.op)); p.op {
	case opTrue:
	case opNot:
		w.predicate(&p.terms[0])
	case opAnd, opOr:
		w.number(uint64(len(p.terms)))
		for i := range p.terms {
			w.predicate(&p.terms[i])
		}
	case opIsNull, opMaybe:
		w.name(p.column)
	case opIn:
		values := p.values
		if p.hasNull {
			values = append([]Value{Null()}, values...)
		}
		w.name(p.column)
		w.number(uint64(len(values)))
		for _, v := range values {
			w.value(v)
		}
	default:
		w.name(p.column)
		w.value(p.values[0])
	}
}

// ParseFootprint reads what AppendFootprint wrote, as uses of the given
// database. It refuses a predicate that is nested more than 1,000 deep.
func ParseFootprint(b []byte, database string) (f Footprint, err error) {
	r := parser{b: b}
	for len(r.b) > 0 {
		flags := r.number()
		u := Use{Table: Table{database, r.name()}, IgnoresDeletes: flags&ignoresDeletesFlag != 0}
		u.Reads, u.Where = r.columns(flags&allReadFlag != 0), r.predicate(maxDepth)
		f = append(f, u)
	}
	if r.failed {
		return nil, errors.New("odg: malformed footprint")
	}
	return f, nil
}

// predicate goes through the constructors, which keep what evaluation relies on.
func (r *parser) predicate(depth int) Predicate {
	n := r.number()
	if n > uint64(opMaybe) || depth == 0 {
		r.skip(0)
		return Predicate{}
	}
	switch op := Op(n); op {
	case opTrue:
		return Predicate{}
	case opNot:
		return Not(r.predicate(depth - 1))
	case opAnd, opOr:
		var terms []Predicate
		for n := r.length(); n > 0 && !r.failed; n-- {
			terms = append(terms, r.predicate(depth-1))
		}
		return connect(op, terms)
	case opIsNull, opMaybe:
		return Predicate{op: op, column: r.name()}
	case opIn:
		column, values := r.name(), []Value(nil)
		for n := r.length(); n > 0 && !r.failed; n-- {
			values = append(values, r.value())
		}
		return In(column, values...)
	default:
		return Compare(r.name(), op, r.value())
	}
}
