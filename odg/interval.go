package odg

import "math/rand/v2"

// An interval includes its ends, and a nil end is unbounded. A strict bound is
// filed as an inclusive one: the predicate itself has the last word.
type interval struct {
	low, high *Value
}

func (p *Predicate) isBound() bool { return p.op >= Lt && p.op <= Ge }

// within narrows i by the bound p.
func (i interval) within(p *Predicate) interval {
	v := &p.values[0]
	if p.op == Lt || p.op == Le {
		if i.high == nil || compare(*v, *i.high) < 0 {
			i.high = v
		}
	} else if i.low == nil || compare(*v, *i.low) > 0 {
		i.low = v
	}
	return i
}

// An intervalNode is a treap, ordered by low end. Nil is the empty tree.
type intervalNode[T any] struct {
	interval
	reach       *Value // the highest end in this subtree
	left, right *intervalNode[T]
	edge        *edge[T]
	priority    uint64
	tiebreak    uint64 // orders equal low ends, so that they too stay balanced
}

func newIntervalNode[T any](i interval, e *edge[T]) *intervalNode[T] {
	return &intervalNode[T]{interval: i, reach: i.high, edge: e, priority: rand.Uint64(), tiebreak: rand.Uint64()}
}

func (n *intervalNode[T]) before(m *intervalNode[T]) bool {
	if n.low != nil && m.low != nil {
		if c := compare(*n.low, *m.low); c != 0 {
			return c < 0
		}
	} else if n.low != m.low {
		return n.low == nil
	}
	return n.tiebreak < m.tiebreak
}

func (n *intervalNode[T]) updated() *intervalNode[T] {
	n.reach = n.high
	for _, child := range [...]*intervalNode[T]{n.left, n.right} {
		if child != nil && n.reach != nil && (child.reach == nil || compare(*child.reach, *n.reach) > 0) {
			n.reach = child.reach
		}
	}
	return n
}

func (n *intervalNode[T]) insert(m *intervalNode[T]) *intervalNode[T] {
	switch {
	case n == nil || m.priority > n.priority:
		m.left, m.right = n.split(m)
		return m.updated()
	case m.before(n):
		n.left = n.left.insert(m)
	default:
		n.right = n.right.insert(m)
	}
	return n.updated()
}

func (n *intervalNode[T]) split(at *intervalNode[T]) (left, right *intervalNode[T]) {
	switch {
	case n == nil:
		return nil, nil
	case n.before(at):
		n.right, right = n.right.split(at)
		return n.updated(), right
	default:
		left, n.left = n.left.split(at)
		return left, n.updated()
	}
}

func (n *intervalNode[T]) remove(m *intervalNode[T]) *intervalNode[T] {
	switch {
	case n == m:
		return n.left.join(n.right)
	case m.before(n):
		n.left = n.left.remove(m)
	default:
		n.right = n.right.remove(m)
	}
	return n.updated()
}

func (n *intervalNode[T]) join(right *intervalNode[T]) *intervalNode[T] {
	switch {
	case n == nil:
		return right
	case right == nil:
		return n
	case n.priority > right.priority:
		n.right = n.right.join(right)
		return n.updated()
	default:
		right.left = n.join(right.left)
		return right.updated()
	}
}

// stab visits the edges whose intervals hold v.
func (n *intervalNode[T]) stab(v Value, visit func(*edge[T])) {
	for ; n != nil && (n.reach == nil || compare(v, *n.reach) <= 0); n = n.right {
		n.left.stab(v, visit)
		if n.low != nil && compare(v, *n.low) < 0 {
			return
		}
		if n.high == nil || compare(v, *n.high) <= 0 {
			visit(n.edge)
		}
	}
}

func (n *intervalNode[T]) each(visit func(*edge[T])) {
	for ; n != nil; n = n.right {
		n.left.each(visit)
		visit(n.edge)
	}
}
