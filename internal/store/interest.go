package store

import (
	"slices"
	"time"

	"github.com/sqlcache-go/sqlcache/odg"
)

// An Interest says which of a table's values some results would like a change
// to carry. A writer that has to ask the database for them asks for no others.
type Interest struct {
	Table odg.Table
	// Involved are all the columns that the results use.
	Involved odg.Columns
	// Tested are those that their predicates test, before and after.
	Tested odg.Columns
	// Patched are those whose new values would patch them.
	Patched odg.Columns
}

// Equal reports whether i and other are the same.
func (i Interest) Equal(other Interest) bool {
	return i.Table == other.Table && i.Tested.Equal(other.Tested) && i.Patched.Equal(other.Patched) && i.Involved.Equal(other.Involved)
}

// Needs are the interests that bear on one write, taken together.
type Needs struct{ Tested, Patched odg.Columns }

// Add takes in i if it bears on changes like c.
func (n *Needs) Add(i *Interest, c *odg.Change) {
	if i.Table == c.Table && (c.Verb != odg.Update || i.Involved.Intersects(c.Changed)) {
		n.Tested, n.Patched = n.Tested.Union(i.Tested), n.Patched.Union(i.Patched)
	}
}

// interestLingers keeps an interest through the gap between an invalidation and
// the next fill.
const interestLingers = 2 * time.Second

type heldInterest struct {
	Interest
	entries int
	until   Instant // once entries is 0
}

// interests are a store's, by table. Store.mu guards them.
type interests struct {
	tables map[odg.Table][]*heldInterest
	// grown is signalled when there is a new one.
	grown []chan<- struct{}
	swept Instant
}

// maxInterests bounds one table's. Beyond it they are merged.
const maxInterests = 64

func interestOf(u *odg.Use) Interest {
	tested := u.Where.Columns()
	return Interest{Table: u.Table, Involved: u.Reads.Union(tested), Tested: tested}
}

func (x *interests) hold(e *Entry) {
	for i := range e.footprint {
		in := interestOf(&e.footprint[i])
		if e.patchable {
			in.Patched = e.recipe.Patchable(in.Table)
		}
		if in.Tested.Empty() && in.Patched.Empty() {
			continue
		}
		held := x.find(in)
		held.entries++
		if e.interests == nil {
			e.interests = e.interest[:0]
		}
		e.interests = append(e.interests, held)
	}
}

func (x *interests) find(in Interest) *heldInterest {
	list := x.tables[in.Table]
	i := slices.IndexFunc(list, func(h *heldInterest) bool { return h.Equal(in) })
	if i >= 0 {
		return list[i]
	}
	held := &heldInterest{}
	if len(list) < maxInterests {
		x.sweep()
		x.tables[in.Table] = append(x.tables[in.Table], held)
	} else {
		held = list[0]
	}
	merged := Interest{in.Table, held.Involved.Union(in.Involved), held.Tested.Union(in.Tested), held.Patched.Union(in.Patched)}
	if !merged.Equal(held.Interest) {
		held.Interest = merged
		for _, c := range x.grown {
			select {
			case c <- struct{}{}:
			default:
			}
		}
	}
	return held
}

func (x *interests) drop(e *Entry) {
	for _, held := range e.interests {
		if held.entries--; held.entries == 0 {
			held.until = Now().Add(interestLingers)
		}
	}
}

func (x *interests) sweep() {
	now := Now()
	if now < x.swept.Add(interestLingers/2) {
		return
	}
	x.swept = now
	for table, list := range x.tables {
		list = slices.DeleteFunc(list, func(h *heldInterest) bool { return h.entries == 0 && h.until < now })
		if x.tables[table] = list; len(list) == 0 {
			delete(x.tables, table)
		}
	}
}

// Needs returns what this process's results, stored or being fetched, would like changes like c to carry.
func (d *Database) Needs(c *odg.Change) (n Needs) {
	d.eachStore(func(s *Store) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.file().interests.sweep()
		for _, held := range s.file().interests.tables[c.Table] {
			n.Add(&held.Interest, c)
		}
		for _, f := range s.fills {
			for i := range f.footprint {
				if u := &f.footprint[i]; u.Table == c.Table {
					n.Add(new(interestOf(u)), c)
				}
			}
		}
	})
	return n
}

// Interests returns those of s in d's tables.
func (s *Store) Interests(d *Database) (list []Interest) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.file().interests.sweep()
	for table, held := range s.file().interests.tables {
		for _, h := range held {
			if table.Database == d.key {
				list = append(list, h.Interest)
			}
		}
	}
	return list
}

// WatchInterests signals c, without blocking, whenever s gains one, until stop is called.
func (s *Store) WatchInterests(c chan<- struct{}) (stop func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.file().interests.grown = append(s.file().interests.grown, c)
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.file().interests.grown = slices.DeleteFunc(s.file().interests.grown, func(other chan<- struct{}) bool { return other == c })
	}
}
