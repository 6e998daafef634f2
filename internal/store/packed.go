package store

import (
	"fmt"
	"hash/maphash"
	"slices"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/disk"
	"github.com/sqlcache-go/sqlcache/internal/wire"
	"github.com/sqlcache-go/sqlcache/odg"
)

// An Entry and its edges take a kilobyte or more even with their rows on disk. When
// those fill memory in their turn, the least requested are packed: their keys and
// footprints are kept as bytes. Nothing is served from that form. A lookup makes the
// Entry again first, and a change is still matched against the exact footprint.

// A packed is what is left of an entry.
type packed struct {
	family         *family
	data           string // its text unless that is the family's, its arguments and its footprint
	hash           uint64
	record         disk.Record
	since, expires Instant
	took           time.Duration
	forget         func()
	span           *span // nil if every use has a point
}

// A span stands in the graph for the uses that pin no column to one value. It has only their bounds.
type span struct {
	footprint odg.Footprint
	vertex    *odg.Vertex[*packed]
}

// A family holds what the packed entries of one statement have in common.
type family struct {
	familyKey
	text    string
	model   *Entry // one member's footprint, under which the family's interests are held
	pins    []pin  // by use
	points  map[uint64]*pointLink
	members int
}

type familyKey struct {
	view      ViewID
	account   *Account
	slide     time.Duration
	renewable bool
	shape     string
}

// A pin says which changes may bear on a use, and by which column's value they are found.
type pin struct {
	table    odg.Table
	involved odg.Columns
	column   string // empty if the use is in a span
}

type pointLink struct {
	packed *packed
	next   *pointLink
}

// An attic holds a tier's packed entries. Store.mu guards it.
type attic struct {
	byHash   map[uint64]*packed
	families map[familyKey]*family
	spans    odg.Graph[*packed]
	bytes    int64
}

const (
	maxFamilies = 256
	// maxCompany bounds the entries under one point, which are searched to remove one.
	maxCompany = 16

	packedSize, linkSize, spanSize, familySize = 96 + 32, 16 + 32, 80, 1024
)

func (p *pin) point(v odg.Value) uint64 {
	return maphash.Comparable(seed, v) + maphash.String(seed, p.table.Name) + 3*maphash.String(seed, p.column)
}

// pointsOf returns those of a member's footprint, each once.
func (f *family) pointsOf(footprint odg.Footprint) (points []uint64) {
	for i := range f.pins {
		if p := &f.pins[i]; p.column != "" {
			v, _ := footprint[i].Where.Bounds(p.column)
			points = append(points, p.point(v))
		}
	}
	slices.Sort(points)
	return slices.Compact(points)
}

func (f *family) crowded(point uint64) bool {
	n := 0
	for l := f.points[point]; l != nil; l = l.next {
		n++
	}
	return n >= maxCompany
}

// pinsOf picks, for each use, the nth of the columns that it pins, or the last. It reports whether any had so many.
func pinsOf(footprint odg.Footprint, n int) (pins []pin, shape string, found bool) {
	for i := range footprint {
		u := &footprint[i]
		in, pinned := interestOf(u), 0
		p := pin{table: u.Table, involved: in.Involved}
		for _, column := range in.Tested.Names() {
			if low, high := u.Where.Bounds(column); low.Known() && low == high && pinned <= n {
				p.column, found, pinned = column, found || pinned == n, pinned+1
			}
		}
		pins, shape = append(pins, p), shape+fmt.Sprintf("%q%q%q%t%q", u.Table, p.column, in.Involved.Names(), in.Involved.Empty(), in.Tested.Names())
	}
	return pins, shape, found
}

// familyOf returns the first family in which e would not have too much company. It
// returns nil if that is a new one, and there is no room for it.
func (a *attic) familyOf(s *Store, e *Entry, footprint odg.Footprint) *family {
	for n := 0; ; n++ {
		pins, shape, found := pinsOf(footprint, n)
		if !found && n > 0 {
			pins, shape, _ = pinsOf(footprint, -1) // all go in a span
		}
		key := familyKey{e.key.view, e.account, e.life.slide, e.life.renewable, shape}
		f := a.families[key]
		switch {
		case f != nil && slices.ContainsFunc(f.pointsOf(footprint), f.crowded):
			continue
		case f == nil && len(a.families) < maxFamilies:
			f = &family{familyKey: key, text: e.key.text, model: &Entry{footprint: footprint}, pins: pins, points: map[uint64]*pointLink{}}
			a.families[key] = f
			s.file().interests.hold(f.model)
			a.grow(s, f, f.size())
		}
		return f
	}
}

func (f *family) size() int64 { return int64(familySize + len(f.text) + f.model.footprint.Size()) }

func (a *attic) grow(s *Store, f *family, bytes int64) {
	a.bytes, s.bytes, f.account.bytes = a.bytes+bytes, s.bytes+bytes, f.account.bytes+bytes
}

func (p *packed) size(points int) int64 {
	size := packedSize + allocated(len(p.data)) + int64(points)*linkSize
	if p.span != nil {
		size += int64(spanSize + p.span.footprint.Size())
	}
	return size
}

// pack requires Store.mu, and a valid entry whose rows are on disk alone. It reports whether it could.
func (a *attic) pack(s *Store, e *Entry) bool {
	if len(e.footprint) == 0 || slices.ContainsFunc(e.footprint, func(u odg.Use) bool { return u.Table.Database != e.footprint[0].Table.Database }) {
		return false
	}
	encoded := odg.AppendFootprint(nil, e.footprint)
	// All that follows goes by what will be read back.
	footprint, err := odg.ParseFootprint(encoded, e.footprint[0].Table.Database)
	if err != nil {
		return false
	}
	f := a.familyOf(s, e, footprint)
	if f == nil {
		return false
	}
	data := []byte{0}
	if e.key.text != f.text {
		data = wire.AppendBytes([]byte{1}, e.key.text)
	}
	p := &packed{
		family: f, data: string(wire.AppendBytes(wire.AppendBytes(data, e.key.args), encoded)), hash: e.key.hash, record: e.spill.record,
		since: e.life.since.Until(), expires: e.life.expires.Until(), took: e.took, forget: e.forget,
	}
	e.forget, e.spill.packed = nil, true
	s.retire(e)

	points := f.pointsOf(footprint)
	for _, point := range points {
		f.points[point] = &pointLink{p, f.points[point]}
	}
	if bounds := f.boundsOf(footprint); bounds != nil {
		p.span = &span{bounds, a.spans.Add(p, bounds)}
	}
	a.byHash[p.hash] = p
	f.members, f.account.entries = f.members+1, f.account.entries+1
	a.grow(s, f, p.size(len(points)))
	return true
}

// boundsOf returns a small footprint that covers the uses which have no point.
func (f *family) boundsOf(footprint odg.Footprint) (bounds odg.Footprint) {
	for i, p := range f.pins {
		if p.column != "" {
			continue
		}
		var terms []odg.Predicate
		for _, column := range footprint[i].Where.Columns().Names() {
			low, high := footprint[i].Where.Bounds(column)
			if low.Known() {
				terms = append(terms, odg.Compare(column, odg.Ge, low))
			}
			if high.Known() {
				terms = append(terms, odg.Compare(column, odg.Le, high))
			}
		}
		bounds = append(bounds, odg.Use{Table: p.table, Reads: p.involved, Where: odg.And(terms...)})
	}
	return bounds
}

func (p *packed) open() (storedKey, odg.Footprint) {
	r, key := wire.NewReader([]byte(p.data)), storedKey{view: p.family.view, text: p.family.text, hash: p.hash}
	if r.Byte() != 0 {
		key.text = r.Text()
	}
	key.setArgs(r.Text())
	footprint, _ := odg.ParseFootprint(r.Bytes(), p.family.pins[0].table.Database) // pack has tried it
	return key, footprint
}

// remove requires Store.mu. The caller takes over p's record and forget.
func (a *attic) remove(s *Store, p *packed, footprint odg.Footprint) {
	f := p.family
	points := f.pointsOf(footprint)
	for _, point := range points {
		head := f.points[point]
		link := &head
		for (*link).packed != p {
			link = &(*link).next
		}
		if *link = (*link).next; head == nil {
			delete(f.points, point)
		} else {
			f.points[point] = head
		}
	}
	if p.span != nil {
		a.spans.Remove(p.span.vertex)
	}
	delete(a.byHash, p.hash)
	a.grow(s, f, -p.size(len(points)))
	if f.members, f.account.entries = f.members-1, f.account.entries-1; f.members == 0 {
		delete(a.families, f.familyKey)
		s.file().interests.drop(f.model)
		a.grow(s, f, -f.size())
	}
}

// drop requires Store.mu.
func (a *attic) drop(s *Store, p *packed) {
	_, footprint := p.open()
	a.remove(s, p, footprint)
	if p.record.Release(); p.forget != nil {
		p.forget()
	}
}

// unpack requires Store.mu. It returns nil if nothing is packed under the hash.
func (a *attic) unpack(s *Store, hash uint64) *Entry {
	p := a.byHash[hash]
	if p == nil {
		return nil
	}
	key, footprint := p.open()
	a.remove(s, p, footprint)
	l := life{slide: p.family.slide, renewable: p.family.renewable}
	l.since.Renew(p.since)
	l.expires.Renew(p.expires)
	e := newEntry(key, nil, footprint, &l, nil)
	e.account, e.took, e.forget, e.spill = p.family.account, p.took, p.forget, &spill{record: p.record}
	s.insert(e)
	return e
}

// invalidate requires Store.mu. It drops the entries that the changes affect, and passes each one's account to count.
func (a *attic) invalidate(s *Store, changes []odg.Change, count func(*Account)) {
	// Past this many footprints, hits are cheaper than the time to open more.
	patience := 1 << 14
	for i := 0; i < len(changes) && len(a.byHash) > 0; i++ {
		c := &changes[i]
		var candidates []*packed
		a.spans.Invalidate(c, func(p *packed) { candidates = append(candidates, p) })
		for _, p := range candidates { // Invalidate has taken them out
			p.span.vertex = a.spans.Add(p, p.span.footprint)
		}
		for _, f := range a.families {
			candidates = f.candidates(c, candidates)
		}
		for _, p := range candidates {
			if a.byHash[p.hash] != p {
				continue
			}
			if patience--; patience > 0 {
				if _, footprint := p.open(); !footprint.AffectedBy(c) {
					continue
				}
			}
			a.drop(s, p)
			count(p.family.account)
		}
	}
}

// candidates appends the members that c may affect through a point, some more than once.
func (f *family) candidates(c *odg.Change, found []*packed) []*packed {
	add := func(l *pointLink) {
		for ; l != nil; l = l.next {
			found = append(found, l.packed)
		}
	}
	for i := range f.pins {
		p := &f.pins[i]
		if p.column == "" || !(odg.Footprint{{Table: p.table, Reads: p.involved}}).AffectedBy(c) {
			continue
		}
		before, after := c.Old.Get(p.column), c.New.Get(p.column)
		switch c.Verb {
		case odg.Insert:
			before = after
		case odg.Delete:
			after = before
		default:
		}
		if c.Verb == odg.Any || c.Table.Name == "" || !before.Known() || !after.Known() {
			for _, l := range f.points {
				add(l)
			}
			break
		}
		if add(f.points[p.point(before)]); after != before {
			add(f.points[p.point(after)])
		}
	}
	return found
}
