package store

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/sqlcache-go/sqlcache/odg"
)

// A deferral is what a deferred fence has besides.
type deferral struct {
	demand            func()
	demanded, stalled atomic.Bool
}

// deferred lists the process's deferred fences, whatever their databases, so that
// a statement learns from one load that there are none.
var deferred struct {
	mu     sync.Mutex               // serialises writes to fences; taken after Database.mu
	fences atomic.Pointer[[]*Fence] // copied on write; nil if none
}

// listDeferred adds a fence to the list, or takes it off.
func listDeferred(f *Fence, up bool) {
	if f.deferral == nil {
		return
	}
	deferred.mu.Lock()
	defer deferred.mu.Unlock()
	var fences []*Fence
	if old := deferred.fences.Load(); old != nil {
		fences = slices.DeleteFunc(slices.Clone(*old), func(other *Fence) bool { return other == f })
	}
	if up {
		fences = append(fences, f)
	}
	if len(fences) == 0 {
		deferred.fences.Store(nil)
	} else {
		deferred.fences.Store(&fences)
	}
}

// AnyDeferred reports whether DeferredFences may return any, for some store.
func AnyDeferred() bool { return deferred.fences.Load() != nil }

// DeferredFences returns those that are up, and concern s.
func (s *Store) DeferredFences() (fences []*Fence) {
	if all := deferred.fences.Load(); all != nil {
		for _, f := range *all {
			if f.origin == s || f.concerns(s) && f.write.db.has(s) {
				fences = append(fences, f)
			}
		}
	}
	return fences
}

func (d *Database) has(s *Store) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Contains(d.stores, s)
}

// BacklogRoom returns the bytes that writes may take while they wait.
func (s *Store) BacklogRoom() int64 {
	if s.options.Journal == "" {
		return 0
	}
	return min(s.options.Size/8, 32<<20)
}

// Defer fences a write that has been acknowledged and is yet to be sent, so that
// the database cannot answer in the cache's place. A statement that depends on the
// write calls Demand, and waits for the fence to come down. demand must not block.
func (s *Store) Defer(w *Write, demand func()) *Fence {
	return s.raise(w, false, &deferral{demand: demand})
}

// DeferRemote is Defer for a peer's write.
func (s *Store) DeferRemote(w *Write, demand func()) *Fence {
	return s.raise(w, true, &deferral{demand: demand})
}

// Deferred reports whether the fence was raised by Defer or DeferRemote.
func (f *Fence) Deferred() bool { return f.deferral != nil }

// Demand asks for a deferred write to be sent now. A peer's demand can be lost,
// so one who waits repeats it.
func (f *Fence) Demand() {
	f.deferral.demanded.Store(true)
	f.deferral.demand()
}

// Demanded reports whether Demand has been called.
func (f *Fence) Demanded() bool { return f.deferral.demanded.Load() }

// Stall notes that a deferred write was due, and could not be sent.
func (f *Fence) Stall() { f.deferral.stalled.Store(true) }

// Stalled reports whether Stall has been called.
func (f *Fence) Stalled() bool { return f.deferral.stalled.Load() }

// Bears reports whether the fence's write may alter what a footprint reads.
func (f *Fence) Bears(footprint odg.Footprint) bool {
	return len(footprint) > 0 && f.widened.Load() || f.write.Affects(footprint)
}

// Remote reports whether the write is a peer's.
func (f *Fence) Remote() bool { return f.remote }

// RaisedBy reports whether the write is that of s's own handle.
func (f *Fence) RaisedBy(s *Store) bool { return !f.remote && f.origin == s }

// Lowered returns a channel that is closed when the fence comes down.
func (f *Fence) Lowered() <-chan struct{} { return f.lowered }
