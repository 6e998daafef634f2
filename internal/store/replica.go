package store

import (
	"slices"

	"github.com/sqlcache-go/sqlcache/odg"
)

// A Replica is a standby server, as a store that caches its results knows it.
// The store hears of writes through the handle on the primary, and keeps those
// that the standby may not have replayed. They overtake each fill from the
// start. Without that:
//
//	writer   commits x = 2 on the primary, and invalidates
//	reader   misses, reads x = 1 from the standby, and stores it
type Replica struct {
	store, primary *Store
	db             *Database
	grown          chan struct{}

	// Guarded by store.mu:
	backlog  []odg.Change
	heard    []Instant // of each change, ascending
	replayed Instant
}

const maxBacklog = 4096

// Pair has s hear all that primary does of d. Until Replayed is called, no
// result of a view that holds the Replica is stored.
func (s *Store) Pair(d *Database, primary *Store) *Replica {
	r := &Replica{store: s, primary: primary, db: d, grown: make(chan struct{}, 1)}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.replicas.Store(new(append(slices.Clip(s.standbys()), r)))
	r.note([]odg.Change{d.everything()})
	return r
}

// Unpair drops the standby's results, and has no more stored.
func (r *Replica) Unpair() {
	s := r.store
	s.apply([]odg.Change{r.db.everything()}, nil)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.replicas.Store(new(slices.DeleteFunc(slices.Clone(s.standbys()), func(other *Replica) bool { return other == r })))
}

func (s *Store) standbys() []*Replica {
	if list := s.replicas.Load(); list != nil {
		return *list
	}
	return nil
}

// Grown is signalled when there is a new write to wait for.
func (r *Replica) Grown() <-chan struct{} { return r.grown }

// note requires store.mu.
func (r *Replica) note(changes []odg.Change) {
	if len(changes) == 0 || changes[0].Table.Database != r.db.key {
		return
	}
	r.backlog = append(r.backlog, changes...)
	r.heard = append(r.heard, slices.Repeat([]Instant{Now()}, len(changes))...)
	if len(r.backlog) > maxBacklog {
		r.backlog = Notice{Changes: r.backlog}.Summary().Changes
		r.heard = slices.Repeat([]Instant{Now()}, len(r.backlog))
	}
	select {
	case r.grown <- struct{}{}:
	default:
	}
}

// Replayed notes that the standby has all that the primary had committed by t.
// It must not be called after Unpair.
func (r *Replica) Replayed(t Instant) {
	r.store.mu.Lock()
	defer r.store.mu.Unlock()
	n, _ := slices.BinarySearch(r.heard, t)
	r.backlog, r.heard, r.replayed = slices.Delete(r.backlog, 0, n), slices.Delete(r.heard, 0, n), t
}

// observeBacklogs requires store.mu. It returns the time by which the result
// will have seen every commit, and so from which its age counts.
func (f *Fill) observeBacklogs() Instant {
	since := Now()
	for i := range f.view.scopes {
		if r := f.view.scopes[i].Replica; r != nil {
			f.observe(r.backlog)
			since = min(since, r.replayed)
		}
	}
	return since
}
