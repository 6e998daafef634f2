package store

import (
	"slices"
	"sync/atomic"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A Fence keeps the results that a write may affect from being served, from
// just before the write commits until its changes have been applied. Without it:
//
//	writer   commits x = 2
//	reader   misses, and reads x = 2 from the database
//	reader   hits another result, which still says x = 1
//	writer   invalidates
type Fence struct {
	write  *Write
	origin *Store
	// remote is set if the write is a peer's, and so concerns origin alone: each
	// handle hears from its peers for itself.
	remote    bool
	enclosing *Fence
	raised    Instant
	lowered   chan struct{}
	after     func(Notice)
	deferral  *deferral // nil unless the write is deferred
	mark      Mark
	cause     reason.Reason // if it is not plain from the write
	server    string        // empty for a peer's write, which the roster has placed

	// widened is set if the schema may have changed since the write was worked
	// out. A new trigger, say, may now take it anywhere.
	widened atomic.Bool
	narrows atomic.Bool // see Narrows
	orphan  atomic.Pointer[Orphan]

	// Guarded by Database.mu:
	rivals  []rival // the writes that were fenced at any time while this one was
	crowded bool    // there were others besides
}

type rival struct {
	write *Write
	only  *Store // that it concerns, or nil if it concerns all
}

const maxRivals = 64

// A Notice is a write as peers are told of it.
type Notice struct {
	Changes []odg.Change
	Schema  bool
	// Mark is how a feed will name the write, if that is known.
	Mark Mark
}

// Raise fences all that w may affect. It returns nil if w is empty.
func (s *Store) Raise(w *Write) *Fence { return s.raise(w, false, nil) }

// RaiseRemote fences a peer's write.
func (s *Store) RaiseRemote(w *Write) *Fence { return s.raise(w, true, nil) }

func (s *Store) raise(w *Write, remote bool, deferral *deferral) *Fence {
	if w.Empty() {
		return nil
	}
	f := &Fence{write: w, origin: s, remote: remote, deferral: deferral, lowered: make(chan struct{})}
	if w.enclosing != nil {
		outer := w.enclosing.NewWrite()
		outer.AddSchema("")
		f.enclosing = s.Raise(outer)
	}
	d := w.db
	d.mu.Lock()
	defer d.mu.Unlock()
	f.widened.Store(w.generation != d.Generation())
	for _, other := range d.raised() {
		f.meet(other)
		other.meet(f)
	}
	f.raised = Now()
	fences := append(slices.Clip(d.raised()), f)
	d.fences.Store(&fences)
	listDeferred(f, true)
	return f
}

func (f *Fence) meet(other *Fence) {
	if other.write.schema {
		f.widened.Store(true)
	}
	r := rival{write: other.write}
	if other.remote {
		r.only = other.origin
	}
	if f.crowded = f.crowded || len(f.rivals) == maxRivals || other.widened.Load(); !f.crowded {
		f.rivals = append(f.rivals, r)
	}
}

func (f *Fence) hides(s *Store, footprint odg.Footprint) bool {
	return f.concerns(s) && (f.widened.Load() || f.write.Affects(footprint))
}

func (f *Fence) concerns(s *Store) bool {
	return !f.remote || f.origin == s || slices.ContainsFunc(s.standbys(), func(r *Replica) bool { return r.primary == f.origin })
}

// Notice returns what is fenced.
func (f *Fence) Notice() Notice { return f.notice(f.write) }

// Widened reports whether Notice has become everything.
func (f *Fence) Widened() bool { return f.widened.Load() }

func (f *Fence) notice(w *Write) Notice {
	switch {
	case w == nil:
		return Notice{}
	case f.widened.Load():
		return Notice{Changes: []odg.Change{w.db.everything()}, Schema: w.schema}
	default:
		return Notice{Changes: w.all(), Schema: w.schema}
	}
}

// From names the server that the write is sent to. A database and its clone
// share fences and changes, but must not patch each other's results.
func (f *Fence) From(server string) { f.server = server }

// Mark names the transaction that commits the write. The release must then hold
// all of that transaction's changes.
func (f *Fence) Mark(m Mark) {
	if f != nil {
		f.mark = m
	}
}

// Because names the cause under which the fence's invalidations are counted.
func (f *Fence) Because(cause reason.Reason) *Fence {
	if f != nil {
		f.cause = cause
	}
	return f
}

// why is nil-safe: a store that is flushed with no fence has lost track of a database.
func (f *Fence) why() reason.Reason {
	switch {
	case f == nil:
		return reason.Resync
	case f.cause != "":
		return f.cause
	case slices.Contains(f.write.reasons, reason.Manual):
		return reason.Manual
	case f.write.schema:
		return reason.Schema
	case f.remote:
		return reason.PeerWrite
	default:
		return reason.OwnWrite
	}
}

// After has the fence's release call tell, with what was committed.
func (f *Fence) After(tell func(Notice)) { f.after = tell }

// Release applies the changes that were committed, which the fence must cover,
// and lowers the fence. Nil means that the write was rolled back.
func (f *Fence) Release(committed *Write) {
	if f == nil {
		return
	}
	d := f.write.db
	n := f.notice(committed)
	if committed != nil {
		n.Mark = f.mark
	}
	if committed != nil && !f.remote {
		for _, why := range committed.reasons {
			f.origin.counts.wide.add(why, 1)
		}
		if f.widened.Load() && !n.Schema {
			f.origin.counts.wide.add(reason.Schema, 1)
		}
	}
	if n.Schema {
		d.nextGeneration()
	}
	if len(n.Changes) > 0 {
		d.eachStore(func(s *Store) {
			if f.concerns(s) || n.Schema {
				s.apply(n.Changes, f)
				s.expectEcho(d, n.Mark)
			}
		})
	}
	if committed != nil {
		f.enclosing.Commit()
	} else {
		f.enclosing.Release(nil)
	}
	d.lower(f)
	if f.after != nil {
		f.after(n)
	}
}

// Commit is Release for a write that has done all that was fenced.
func (f *Fence) Commit() {
	if f != nil {
		f.Release(f.write)
	}
}

// ReleaseAll is Release for a write that may have done any part of what was fenced.
func (f *Fence) ReleaseAll() {
	if f != nil {
		all := f.write.db.NewWrite()
		all.Include(f.write)
		all.Doubt()
		f.Release(all)
	}
}

// Apply invalidates what w affects, for a write that has already committed.
func (s *Store) Apply(w *Write) { s.Raise(w).ReleaseAll() }

// alone reports whether no other write that s hears of can have come between
// this one and a result with the given footprint, in either order.
func (f *Fence) alone(s *Store, footprint odg.Footprint) bool {
	f.write.db.mu.Lock()
	defer f.write.db.mu.Unlock()
	return !f.crowded && !f.widened.Load() && !slices.ContainsFunc(f.rivals, func(r rival) bool {
		return (r.only == nil || r.only == s) && r.write.Affects(footprint)
	})
}

// Distrust notes that writes unknown to us may have overlapped those now
// fenced, and that DDL may have widened those of s's peers.
func (d *Database) Distrust(s *Store) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, f := range d.raised() {
		if f.crowded = true; f.remote && f.origin == s {
			f.widened.Store(true)
		}
	}
}

// crowd is for a footprint that has only now been registered with a Directory.
// A write that is still fenced must not patch its result:
//
//	A        commits x = 1
//	B        commits x = 2, and releases; we hold nothing, and are not told
//	reader   registers, and reads x = 2
//	A        releases, and seems to have had no rival
func (d *Database) crowd(footprint odg.Footprint) {
	if d.raised() == nil {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, f := range d.raised() {
		f.crowded = f.crowded || f.write.Affects(footprint)
	}
}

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
	defer close(f.lowered)
	listDeferred(f, false)
	d.noteNarrowing(f)
	f.rivals = nil
	fences := d.raised()
	i := slices.Index(fences, f)
	if len(fences) == 1 {
		d.fences.Store(nil)
		return
	}
	rest := slices.Concat(fences[:i], fences[i+1:])
	d.fences.Store(&rest)
}
