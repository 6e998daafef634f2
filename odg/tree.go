package odg

import "slices"

// The most that a node holds. One with less than a quarter of that joins a neighbour.
const (
	maxItems    = 32
	maxChildren = 16
)

// A tree is a B-tree of distinct intervals, or any node of one. A node lies
// within its parent's array, so that a search passes it over without reading it.
// The zero tree is empty.
type tree[T any] struct {
	highs    interval  // the least and the greatest high end in it
	first    interval  // the least in it
	children []tree[T] // nil in a leaf
	items    []item[T]
}

type item[T any] struct {
	interval
	bucket[T]
}

// place returns where i is or would go in a leaf.
func (t *tree[T]) place(i *interval) (n int, found bool) {
	for end := len(t.items); n < end; {
		if middle := (n + end) / 2; t.items[middle].before(i) {
			n = middle + 1
		} else {
			end = middle
		}
	}
	return n, n < len(t.items) && !i.before(&t.items[n].interval)
}

// child returns which child has i, or would.
func (t *tree[T]) child(i *interval) (n int) {
	for end := len(t.children) - 1; n < end; {
		if middle := (n + end + 1) / 2; i.before(&t.children[middle].first) {
			end = middle - 1
		} else {
			n = middle
		}
	}
	return n
}

// count returns how many links have exactly that interval.
func (t *tree[T]) count(i *interval) int {
	for t.children != nil {
		t = &t.children[t.child(i)]
	}
	if n, found := t.place(i); found {
		return int(t.items[n].len)
	}
	return 0
}

func (t *tree[T]) add(l *link[T]) {
	if t.insert(l); t.overfull() {
		t.children, t.items = t.halves(), nil
	}
}

func (t *tree[T]) insert(l *link[T]) {
	high := interval{l.high, l.high}
	if t.children == nil && len(t.items) == 0 {
		t.highs = high
	}
	if t.highs.widen(high); t.children == nil {
		n, found := t.place(&l.interval)
		if !found {
			t.items = inserted(t.items, n, item[T]{interval: l.interval})
		}
		t.items[n].add(l)
		t.first = t.items[0].interval
		return
	}
	n := t.child(&l.interval)
	t.children[n].insert(l)
	t.split(n)
	t.first = t.children[0].first
}

// inserted is slices.Insert, but for leaving less room to spare.
func inserted[E any](s []E, n int, e E) []E {
	if len(s) == cap(s) {
		s = append(slices.Grow([]E(nil), len(s)+len(s)/4+1), s...)
	}
	return slices.Insert(s, n, e)
}

func (t *tree[T]) remove(l *link[T]) {
	if t.delete(l); len(t.children) == 1 {
		*t = t.children[0]
	}
}

func (t *tree[T]) delete(l *link[T]) {
	if t.children == nil {
		n, _ := t.place(&l.interval)
		if t.items[n].remove(l); t.items[n].len > 0 {
			return
		}
		if t.items = slices.Delete(t.items, n, n+1); len(t.items) == 0 {
			*t = tree[T]{}
			return
		}
		t.first = t.items[0].interval
	} else {
		n := t.child(&l.interval)
		if t.children[n].delete(l); t.children[n].sparse() {
			t.join(min(n, len(t.children)-2))
		}
		t.first = t.children[0].first
	}
	if !t.highs.low.before(l.high) || !l.high.before(t.highs.high) {
		t.summarize()
	}
}

func (t *tree[T]) overfull() bool { return len(t.items) > maxItems || len(t.children) > maxChildren }
func (t *tree[T]) sparse() bool   { return len(t.items) < maxItems/4 && len(t.children) < maxChildren/4 }

// split halves child n, if it is overfull.
func (t *tree[T]) split(n int) {
	if t.children[n].overfull() {
		halves := t.children[n].halves()
		t.children[n] = halves[0]
		t.children = inserted(t.children, n+1, halves[1])
	}
}

func (t *tree[T]) halves() []tree[T] {
	c, i := len(t.children)/2, len(t.items)/2
	halves := []tree[T]{
		{children: slices.Clone(t.children[:c]), items: slices.Clone(t.items[:i])},
		{children: slices.Clone(t.children[c:]), items: slices.Clone(t.items[i:])},
	}
	halves[0].summarize()
	halves[1].summarize()
	return halves
}

// join merges child n with the next.
func (t *tree[T]) join(n int) {
	left, right := &t.children[n], &t.children[n+1]
	left.children, left.items = slices.Concat(left.children, right.children), slices.Concat(left.items, right.items)
	left.summarize()
	t.children = slices.Delete(t.children, n+1, n+2)
	t.split(n)
}

func (t *tree[T]) summarize() {
	t.highs = interval{highest, lowest}
	for n := range t.items {
		t.highs.widen(interval{t.items[n].high, t.items[n].high})
	}
	for n := range t.children {
		t.highs.widen(t.children[n].highs)
	}
	if t.children == nil {
		t.first = t.items[0].interval
	} else {
		t.first = t.children[0].first
	}
}

// search visits the edges whose intervals have their low end in lows, and their high end in highs.
func (t *tree[T]) search(lows, highs *interval, visit visitor[T]) bool {
	for n := range t.items {
		i := &t.items[n]
		if lows.high.before(i.low) {
			break
		}
		if !i.high.before(highs.low) && !highs.high.before(i.high) && !i.low.before(lows.low) && !i.each(visit) {
			return false
		}
	}
	for n := range t.children {
		c := &t.children[n]
		if lows.high.before(c.first.low) {
			break
		}
		if c.highs.high.before(highs.low) || highs.high.before(c.highs.low) || n+1 < len(t.children) && t.children[n+1].first.low.before(lows.low) {
			continue
		}
		if !c.search(lows, highs, visit) {
			return false
		}
	}
	return true
}

// holding visits the edges whose intervals hold b.
func (t *tree[T]) holding(b bound, visit visitor[T]) bool {
	return t.search(&interval{lowest, b}, &interval{b, highest}, visit)
}

// crossed visits those whose intervals hold a or b, and have an end from the one to the other.
func (t *tree[T]) crossed(a, b bound, visit visitor[T]) bool {
	if b.before(a) {
		a, b = b, a
	}
	return t.search(&interval{lowest, a}, &interval{a, b}, visit) && t.search(&interval{a, b}, &interval{b, highest}, visit)
}
