package odg

// Bounds returns values between which, ends included, a column lies in every row
// that satisfies p. A bound that p does not set is unknown. If it sets either, the
// column is not NULL.
func (p *Predicate) Bounds(column string) (low, high Value) {
	switch {
	case p.op == opAnd || p.op == opOr:
		for i := range p.terms {
			if l, h := p.terms[i].Bounds(column); i == 0 {
				low, high = l, h
			} else {
				low, high = p.join(low, l, 1), p.join(high, h, -1)
			}
		}
	case p.column != column || len(p.values) == 0:
	case p.op == opIn:
		low, high = p.values[0], p.values[len(p.values)-1]
	case p.op == Lt || p.op == Le:
		high = p.values[0]
	default:
		low = p.values[0]
	}
	return low, high
}

// join returns the tighter of two bounds for AND, and the looser for OR. inward is
// the sign of compare when its first value is the tighter.
func (p *Predicate) join(a, b Value, inward int) Value {
	tighter := a.Known() && (!b.Known() || compare(a, b)*inward > 0)
	if tighter == (p.op == opAnd) {
		return a
	}
	return b
}
