package store

import (
	"slices"
	"sync/atomic"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A Fence sends the reads that a write may affect to the database, from just
// before the write commits until its changes have been applied. Without it:
//
//	writer   commits x = 2
//	reader   misses, and reads x = 2 from the database
//	reader   hits another result, which still says x = 1
//	writer   invalidates
type Fence struct {
	write     *Write
	origin    *Store // counts the write's reasons
	enclosing *Fence
	// widened is set if the schema has changed since the write was worked out.
	// A new trigger, say, may now take it anywhere.
	widened atomic.Bool
	orphan  atomic.Pointer[Orphan]
}

// Raise fences all that w may affect. It returns nil if w is empty.
func (s *Store) Raise(w *Write) *Fence {
	if w.Empty() {
		return nil
	}
	f := &Fence{write: w, origin: s}
	if w.enclosing != nil {
		outer := w.enclosing.NewWrite()
		outer.AddSchema("")
		f.enclosing = s.Raise(outer)
	}
	d := w.db
	d.mu.Lock()
	defer d.mu.Unlock()
	f.widened.Store(w.generation != d.Generation())
	fences := append(slices.Clip(d.raised()), f)
	d.fences.Store(&fences)
	return f
}

// Release applies the changes that were committed, which the fence must cover,
// and lowers the fence. Nil means that the write was rolled back.
func (f *Fence) Release(committed *Write) {
	if f == nil {
		return
	}
	d := f.write.db
	var changes []odg.Change
	if !committed.Empty() {
		changes = committed.all()
		for _, why := range committed.reasons {
			f.origin.counts.wide.add(why)
		}
		if committed.schema {
			d.nextGeneration()
		}
	}
	if committed != nil && f.widened.Load() && !committed.schema {
		changes = []odg.Change{d.everything()}
		f.origin.counts.wide.add(reason.Schema)
	}
	if len(changes) > 0 {
		d.eachStore(func(s *Store) { s.apply(changes) })
	}
	if f.enclosing != nil && committed != nil {
		f.enclosing.ReleaseAll()
	} else {
		f.enclosing.Release(nil)
	}
	d.lower(f)
}

// ReleaseAll is Release with all that was fenced.
func (f *Fence) ReleaseAll() {
	if f != nil {
		f.Release(f.write)
	}
}

// Apply invalidates what w affects, for a write that has already committed.
func (s *Store) Apply(w *Write) { s.Raise(w).ReleaseAll() }

func (d *Database) nextGeneration() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, f := range d.raised() {
		f.widened.Store(true)
	}
	d.generation.Store(generations.Add(1))
}

func (d *Database) lower(f *Fence) {
	d.mu.Lock()
	defer d.mu.Unlock()
	fences := d.raised()
	i := slices.Index(fences, f)
	if len(fences) == 1 {
		d.fences.Store(nil)
		return
	}
	rest := slices.Concat(fences[:i], fences[i+1:])
	d.fences.Store(&rest)
}

// An Orphan is a fence whose writer lost touch with the database, so that the
// write may yet commit. Any handle may release it once it knows the write is over.
type Orphan struct {
	Server  string // as the dialect names it
	Backend int64
	Since   Instant
	fence   *Fence
}

// Abandon leaves the fence up, to be found through [Database.Orphans].
func (f *Fence) Abandon(server string, backend int64) *Orphan {
	f.origin.counts.wide.add(reason.UnknownOutcome)
	o := &Orphan{Server: server, Backend: backend, Since: Now(), fence: f}
	f.orphan.Store(o)
	return o
}

// Orphans returns the fences that were abandoned and are still up.
func (d *Database) Orphans() []*Orphan {
	var orphans []*Orphan
	for _, f := range d.raised() {
		if o := f.orphan.Load(); o != nil {
			orphans = append(orphans, o)
		}
	}
	return orphans
}

// Release treats the write as committed. Only the first call has any effect.
func (o *Orphan) Release() {
	if o.fence.orphan.CompareAndSwap(o, nil) {
		o.fence.ReleaseAll()
	}
}
