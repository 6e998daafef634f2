package odg

import "slices"

// A group indexes the edges of one table that involve the same columns.
type group[T any] struct {
	key       string
	involved  Columns // tested or read
	edges     int
	columns   []*columnIndex[T]
	unindexed bucket[T]
}

type columnIndex[T any] struct {
	name      string
	points    map[Value]bucket[T]
	intervals *intervalNode[T]
}

// A bucket is a doubly linked list.
type bucket[T any] struct {
	head *link[T]
	len  int
}

// A link is one place of an edge in its group.
type link[T any] struct {
	edge       *edge[T]
	prev, next *link[T]
	index      *columnIndex[T]  // nil if unindexed
	point      *Value           // its key in index.points, or
	node       *intervalNode[T] // its node in index.intervals
}

func (b bucket[T]) with(l *link[T]) bucket[T] {
	if l.next = b.head; b.head != nil {
		b.head.prev = l
	}
	return bucket[T]{l, b.len + 1}
}

func (b bucket[T]) without(l *link[T]) bucket[T] {
	if l.next != nil {
		l.next.prev = l.prev
	}
	if l.prev != nil {
		l.prev.next = l.next
	} else {
		b.head = l.next
	}
	return bucket[T]{b.head, b.len - 1}
}

func (b bucket[T]) each(visit func(*edge[T])) {
	for l := b.head; l != nil; l = l.next {
		visit(l.edge)
	}
}

// A guard is a point or an interval of one column. An edge is filed under
// guards such that every row that satisfies its predicate meets one of them.
type guard struct {
	column string
	point  *Value
	interval
}

var nullPoint = Null()

// guards returns the cheapest guards for p, or false if it has none.
func (g *group[T]) guards(p *Predicate) ([]guard, bool) {
	switch p.op {
	case opIn:
		guards := make([]guard, len(p.values))
		for i := range p.values {
			guards[i] = guard{column: p.column, point: &p.values[i]}
		}
		return guards, true
	case opIsNull:
		return []guard{{column: p.column, point: &nullPoint}}, true
	case Lt, Le, Gt, Ge:
		return []guard{{column: p.column, interval: interval{}.within(p)}}, true
	case opOr:
		var all []guard
		for i := range p.terms {
			guards, ok := g.guards(&p.terms[i])
			if !ok {
				return nil, false
			}
			all = append(all, guards...)
		}
		return all, true
	case opAnd:
		return g.cheapestGuards(p.terms)
	default:
		return nil, false
	}
}

func (g *group[T]) cheapestGuards(terms []Predicate) (best []guard, found bool) {
	var least int
	for i := range terms {
		guards, ok := g.guards(&terms[i])
		if !ok {
			continue
		}
		if terms[i].isBound() {
			for j := range terms {
				if terms[j].isBound() && terms[j].column == terms[i].column {
					guards[0].interval = guards[0].within(&terms[j])
				}
			}
		}
		if c := g.cost(guards); !found || c < least {
			best, least, found = guards, c, true
		}
	}
	return best, found
}

// cost guesses how many edges a change will have to examine along with one
// filed under guards. Counting a point's present company steers
// "tenant = 1 AND id = 7" to the column that tells results apart.
func (g *group[T]) cost(guards []guard) int {
	const closedInterval, openInterval = 8, 512
	total := 0
	for _, gd := range guards {
		switch {
		case gd.point != nil:
			total += 1 + g.index(gd.column).points[*gd.point].len
		case gd.low != nil && gd.high != nil:
			total += closedInterval
		default:
			total += openInterval
		}
	}
	return total
}

func (g *group[T]) index(column string) *columnIndex[T] {
	i := slices.IndexFunc(g.columns, func(x *columnIndex[T]) bool { return x.name == column })
	if i < 0 {
		i = len(g.columns)
		g.columns = append(g.columns, &columnIndex[T]{name: column, points: map[Value]bucket[T]{}})
	}
	return g.columns[i]
}

func (g *group[T]) add(e *edge[T]) {
	g.edges++
	guards, _ := g.guards(&e.use.Where)
	e.links = make([]link[T], max(1, len(guards)))
	if len(guards) == 0 {
		e.links[0].edge = e
		g.unindexed = g.unindexed.with(&e.links[0])
	}
	for i, gd := range guards {
		l, x := &e.links[i], g.index(gd.column)
		l.edge, l.index, l.point = e, x, gd.point
		if gd.point != nil {
			x.points[*gd.point] = x.points[*gd.point].with(l)
		} else {
			l.node = newIntervalNode(gd.interval, e)
			x.intervals = x.intervals.insert(l.node)
		}
	}
}

func (g *group[T]) remove(e *edge[T]) {
	g.edges--
	for i := range e.links {
		switch l := &e.links[i]; {
		case l.index == nil:
			g.unindexed = g.unindexed.without(l)
		case l.node != nil:
			l.index.intervals = l.index.intervals.remove(l.node)
		default:
			if b := l.index.points[*l.point].without(l); b.len > 0 {
				l.index.points[*l.point] = b
			} else {
				delete(l.index.points, *l.point)
			}
		}
	}
}

func (g *group[T]) concerns(c *Change) bool {
	return c.Verb != Update || g.involved.Intersects(c.Changed)
}

// candidates visits every edge that c may affect, some more than once.
func (g *group[T]) candidates(c *Change, visit func(*edge[T])) {
	g.unindexed.each(visit)
	for _, x := range g.columns {
		before, after := c.Old.Get(x.name), c.New.Get(x.name)
		switch c.Verb {
		case Insert:
			before = after
		case Delete:
			after = before
		case Any:
			before = Value{}
		}
		if !before.Known() || !after.Known() {
			x.each(visit)
			continue
		}
		x.at(before, visit)
		if after != before {
			x.at(after, visit)
		}
	}
}

// sample visits an edge from each of the group's indexes.
func (g *group[T]) sample(visit func(*edge[T])) {
	if l := g.unindexed.head; l != nil {
		visit(l.edge)
	}
	for _, x := range g.columns {
		if x.intervals != nil {
			visit(x.intervals.edge)
		}
		for _, b := range x.points {
			visit(b.head.edge)
			break
		}
	}
}

func (x *columnIndex[T]) at(v Value, visit func(*edge[T])) {
	x.points[v].each(visit)
	if v.kind != null {
		x.intervals.stab(v, visit)
	}
}

func (x *columnIndex[T]) each(visit func(*edge[T])) {
	for _, b := range x.points {
		b.each(visit)
	}
	x.intervals.each(visit)
}
