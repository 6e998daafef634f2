package odg

import (
	"encoding/binary"
	"math"
)

// A bound is a place in the order of values. Most comparisons need only its
// rank, and so follow no pointer. An even rank is that of one place alone; the
// places that share an odd one are told apart by value.
type bound struct {
	rank  uint64
	value *Value
}

var (
	lowest  = bound{rank: 0}
	highest = bound{rank: math.MaxUint64 - 1}
)

// boundAt takes a value that is known and not NULL.
func boundAt(v *Value) bound {
	const (
		digits = 18
		limit  = 1e18 // numbers of more digits than that share a rank at either end
	)
	floor, whole := v.n, v.kind == integer
	switch v.kind {
	case text, blob:
		var prefix [8]byte
		copy(prefix[1:], v.s)
		return bound{uint64(v.kind)<<61 | binary.BigEndian.Uint64(prefix[:])<<1 | 1, v}
	case decimal:
		floor = 0
		for i := range min(v.n, digits) {
			if floor *= 10; i < int64(len(v.s)) {
				floor += int64(v.s[i] - '0')
			}
		}
		if v.n > digits {
			floor = limit
		}
		if v.negative {
			floor = -floor - 1
		}
	}
	if floor >= limit || floor <= -limit {
		floor, whole = min(max(floor, -limit), limit), false
	}
	rank := 2 * uint64(floor+limit+1)
	if whole {
		return bound{rank: rank}
	}
	return bound{rank + 1, v}
}

func (a bound) before(b bound) bool {
	return a.rank < b.rank || a.rank == b.rank && a.rank&1 == 1 && valueBefore(a.value, b.value)
}

// valueBefore is apart so that bound.before is small enough to be inlined.
//
//go:noinline
func valueBefore(a, b *Value) bool { return compare(*a, *b) < 0 }

// An interval includes its ends. A strict bound may be filed as an inclusive
// one: the predicate itself has the last word.
type interval struct{ low, high bound }

var everything = interval{lowest, highest}

func (p *Predicate) isBound() bool { return p.op >= Lt && p.op <= Ge }

// within narrows i by the bound p.
func (i interval) within(p *Predicate) interval {
	v := &p.values[0]
	b := boundAt(v)
	switch alone := b.rank&1 == 0; {
	case p.op == Lt && alone:
		b = bound{b.rank - 1, v}
	case p.op == Gt && alone:
		b = bound{b.rank + 1, v}
	}
	if upper := p.op == Lt || p.op == Le; upper && b.before(i.high) {
		i.high = b
	} else if !upper && i.low.before(b) {
		i.low = b
	}
	return i
}

// before orders intervals by their low ends, and then by their high.
func (i *interval) before(j *interval) bool {
	return i.low.before(j.low) || !j.low.before(i.low) && i.high.before(j.high)
}

// widen makes i hold j.
func (i *interval) widen(j interval) {
	if j.low.before(i.low) {
		i.low = j.low
	}
	if i.high.before(j.high) {
		i.high = j.high
	}
}
