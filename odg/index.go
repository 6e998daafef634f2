package odg

// A group holds the edges of one table that use the same columns in the same way.
type group[T any] struct {
	index[T]
	key            string
	reads, tested  Columns
	ignoresDeletes bool
}

// An index finds edges by their guards.
type index[T any] struct {
	edges     int // with those of the indexes beneath it
	columns   []*columnIndex[T]
	unguarded bucket[T]
	barren    bucket[T] // their predicates are never true

	group *group[T]
	// An index beneath another has edges whose predicates all pin a column of that one to a point.
	above  *index[T]
	pinned *columnIndex[T]
	hash   uint32
}

// A columnIndex holds the guards of one form on one column.
type columnIndex[T any] struct {
	name      string
	form      form
	points    pointTable[T]
	crowds    map[uint32]*index[T] // by the hash of the point
	intervals tree[T]
}

func (x *index[T]) column(g *guard) *columnIndex[T] {
	for _, c := range x.columns {
		if c.form == g.form && c.name == g.column {
			return c
		}
	}
	c := &columnIndex[T]{name: g.column, form: g.form}
	x.columns = append(x.columns, c)
	return c
}

func (x *index[T]) beneath(pin *guard) *index[T] {
	c, hash := x.column(pin), uint32(pin.low.rank)
	if c.crowds == nil {
		c.crowds = map[uint32]*index[T]{}
	}
	if c.crowds[hash] == nil {
		c.crowds[hash] = &index[T]{group: x.group, above: x, pinned: c, hash: hash}
	}
	return c.crowds[hash]
}

func (x *index[T]) pins(column string) bool {
	return x.above != nil && (x.pinned.name == column || x.above.pins(column))
}

func (g *group[T]) add(e *edge[T]) {
	var scratch [4]guard
	x, guards, ok := g.place(scratch[:0], &e.use.Where)
	for e.index = x; x != nil; x = x.above {
		x.edges++
	}
	if e.links = e.only[:]; len(guards) > 1 {
		e.links = make([]link[T], len(guards))
	}
	switch e.only[0].edge = e; {
	case !ok:
		e.index.unguarded.add(&e.only[0])
	case len(guards) == 0:
		e.links = nil
		e.index.barren.add(&e.only[0])
	}
	for i := range guards {
		l, c := &e.links[i], e.index.column(&guards[i])
		if l.edge, l.column, l.interval = e, c, guards[i].interval; c.form == point {
			c.points.add(l)
		} else {
			c.intervals.add(l)
		}
	}
}

func (e *edge[T]) remove() {
	if e.links == nil {
		e.index.barren.remove(&e.only[0])
	}
	for i := range e.links {
		switch l := &e.links[i]; {
		case l.column == nil:
			e.index.unguarded.remove(l)
		case l.column.form == point:
			l.column.points.remove(l)
		default:
			l.column.intervals.remove(l)
		}
	}
	for x := e.index; x != nil; x = x.above {
		if x.edges--; x.edges == 0 && x.above != nil {
			delete(x.pinned.crowds, x.hash)
		}
	}
}

// A probe is what one group needs to know of a change.
type probe struct {
	all           bool
	before, after Row
	// moved, if set, is the only column of the group's that changes, and is not read.
	moved string
}

// candidates visits every edge that c may affect, some more than once.
func (g *group[T]) candidates(c *Change, visit visitor[T]) bool {
	p := probe{before: c.Old, after: c.New}
	switch {
	case c.Verb == Any:
		p = probe{all: true}
	case c.Verb == Delete && g.ignoresDeletes:
		return true
	case c.Verb == Delete:
		p.after = c.Old
	case c.Verb == Insert:
		p.before = c.New
	case !g.reads.Intersects(c.Changed):
		changed := 0
		for _, name := range g.tested.names {
			if c.Changed.Has(name) {
				p.moved = name
				changed++
			}
		}
		if changed == 0 {
			return true
		} else if changed > 1 {
			p.moved = ""
		}
	}
	return g.search(&p, visit)
}

func (x *index[T]) search(p *probe, visit visitor[T]) bool {
	if !x.unguarded.each(visit) || p.all && !x.barren.each(visit) {
		return false
	}
	for _, c := range x.columns {
		before, after := p.before.Get(c.name), p.after.Get(c.name)
		var more bool
		switch {
		case c.form == plainRange && c.name == p.moved && before.kind > null && after.kind > null:
			more = c.intervals.crossed(boundAt(&before), boundAt(&after), visit)
		case after.Known() && (before == after || x.group.ignoresDeletes):
			more = c.at(&after, p, visit)
		case after.Known() && before.Known():
			more = c.at(&before, p, visit) && c.at(&after, p, visit)
		default:
			more = c.each(p, visit)
		}
		if !more {
			return false
		}
	}
	return true
}

func (c *columnIndex[T]) at(v *Value, p *probe, visit visitor[T]) bool {
	if c.form != point {
		return v.kind == null || c.intervals.holding(boundAt(v), visit)
	}
	hash := v.hash()
	x := c.crowds[hash]
	return c.points.at(v, hash, visit) && (x == nil || x.search(p, visit))
}

func (c *columnIndex[T]) each(p *probe, visit visitor[T]) bool {
	for _, x := range c.crowds {
		if !x.search(p, visit) {
			return false
		}
	}
	return c.points.each(visit) && c.intervals.search(&everything, &everything, visit)
}
