package odg

import "slices"

// A guard is a point or an interval of one column. An edge is filed under
// guards such that every row that satisfies its predicate meets one of them.
type guard struct {
	column string
	form   form
	interval
}

type form uint8

const (
	point form = iota
	// A plainRange is all that the predicate asks of the column, so that it makes
	// no odds where within it a value lies.
	plainRange
	looseRange
)

// crowd is how many edges may share a point before others are told apart by their further terms.
const crowd = 8

var nullPoint = Null()

func pointGuard(column string, v *Value) guard {
	return guard{column: column, interval: interval{low: bound{uint64(v.hash()), v}}}
}

// place returns the index, x or one beneath it, in which to file p, and appends its guards there.
// They are none if p is never true. ok is false if p cannot be guarded.
func (x *index[T]) place(guards []guard, p *Predicate) (_ *index[T], _ []guard, ok bool) {
	for p.op == opAnd {
		pin, found := x.crowdedPin(guards, p.terms)
		if !found {
			break
		}
		x = x.beneath(&pin)
	}
	guards, ok = x.guards(guards, p)
	if len(guards) == 1 && guards[0].form == looseRange && p.onlyBounds(guards[0].column) {
		guards[0].form = plainRange
	}
	return x, guards, ok
}

// onlyBounds reports whether p tests the column by nothing but bounds that must all hold.
func (p *Predicate) onlyBounds(column string) bool {
	if p.op != opAnd {
		return p.isBound()
	}
	for i := range p.terms {
		if t := &p.terms[i]; !t.isBound() && t.tests(column) {
			return false
		}
	}
	return true
}

func (p *Predicate) tests(column string) bool {
	for i := range p.terms {
		if p.terms[i].tests(column) {
			return true
		}
	}
	return p.column == column
}

// crowdedPin returns one of the terms' equalities, if all of them are crowded in
// x and another term can be guarded. In "tenant = 1 AND day > 7" that is the tenant.
func (x *index[T]) crowdedPin(scratch []guard, terms []Predicate) (pin guard, found bool) {
	for i := range terms {
		if t := &terms[i]; t.op == opIn && len(t.values) == 1 && !x.pins(t.column) {
			g := pointGuard(t.column, &t.values[0])
			if x.company(&g) < crowd {
				return pin, false
			}
			if !found {
				pin, found = g, true
			}
		}
	}
	for i := 0; found && i < len(terms); i++ {
		if t := &terms[i]; t.column != pin.column && !x.pins(t.column) {
			if _, ok := x.guards(scratch, t); ok {
				return pin, true
			}
		}
	}
	return pin, false
}

// guards appends the cheapest guards for p, or nothing if it cannot be guarded.
func (x *index[T]) guards(guards []guard, p *Predicate) (_ []guard, ok bool) {
	switch p.op {
	case opIn:
		guards = slices.Grow(guards, len(p.values))
		for i := range p.values {
			guards = append(guards, pointGuard(p.column, &p.values[i]))
		}
		return guards, true
	case opIsNull:
		return append(guards, pointGuard(p.column, &nullPoint)), true
	case Lt, Le, Gt, Ge:
		return append(guards, guard{p.column, looseRange, everything.within(p)}), true
	case opOr:
		start := len(guards)
		for i := range p.terms {
			if guards, ok = x.guards(guards, &p.terms[i]); !ok {
				return guards[:start], false
			}
		}
		return guards, true
	case opAnd:
		return x.cheapestGuards(guards, p.terms)
	default:
		return guards, false
	}
}

func (x *index[T]) cheapestGuards(guards []guard, terms []Predicate) (_ []guard, found bool) {
	start, least := len(guards), -1 // nothing is costed until there is a choice
	for i := range terms {
		t, end, ok := &terms[i], len(guards), false
		alike := func(u Predicate) bool { return u.isBound() && u.column == t.column }
		if x.pins(t.column) || t.isBound() && slices.ContainsFunc(terms[:i], alike) {
			continue
		}
		if found && least < 0 {
			least = x.cost(guards[start:])
		}
		if found && t.op == opIn && len(t.values) >= least { // each costs at least 1
			continue
		}
		if guards, ok = x.guards(guards, t); !ok {
			continue
		}
		for j := i + 1; t.isBound() && j < len(terms); j++ {
			if alike(terms[j]) {
				guards[end].interval = guards[end].within(&terms[j])
			}
		}
		if !found {
			found = true
			continue
		}
		if cost := x.cost(guards[end:]); cost < least {
			guards, least = append(guards[:start], guards[end:]...), cost
		} else {
			guards = guards[:end]
		}
	}
	return guards, found
}

// cost guesses how many edges a change will have to examine along with one
// filed under guards. Counting a guard's present company steers
// "tenant = 1 AND id = 7" to the column that tells results apart.
func (x *index[T]) cost(guards []guard) (total int) {
	const closedInterval, openInterval = crowd + 1, 512
	for i := range guards {
		g := &guards[i]
		switch total += x.company(g); {
		case g.form == point:
			total++
		case g.low != lowest && g.high != highest:
			total += closedInterval
		default:
			total += openInterval
		}
	}
	return total
}

// company returns how many edges x has under that very point or interval.
func (x *index[T]) company(g *guard) (n int) {
	for _, c := range x.columns {
		switch {
		case c.name != g.column:
		case g.form == point:
			n += int(c.points.get(uint32(g.low.rank)).len)
		default:
			n += c.intervals.count(&g.interval)
		}
	}
	return n
}
