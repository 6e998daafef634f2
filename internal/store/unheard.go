package store

import (
	"slices"

	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/odg"
)

// unheard are this process's writes that a peer may go on serving in ignorance of:
// those of the schemes that have no fence, and of handles that have other peers or
// none. The process must see them all the same. Without the record:
//
//	writer   commits x = 2, and sends word, which is late or lost
//	writer   misses, asks the owner, and is told x = 1
//
// Store.mu guards them.
type unheard struct {
	changes []datedChange // oldest first
	bytes   int
	tables  map[odg.Table]Instant // of the latest change that has left the list
	all     Instant               // of the latest that may have touched anything
}

type datedChange struct {
	odg.Change
	applied Instant
}

const maxUnheard, maxUnheardBytes = 128, 32 << 10

// heardBy reports whether s's peers, if they serve hits, had the fence before the commit.
func (f *Fence) heardBy(s *Store) bool {
	ours, theirs := &s.options, &f.origin.options
	return f.remote || f.after != nil && option.Fences(ours) && theirs.Coherence == ours.Coherence && theirs.NATS == ours.NATS
}

func (u *unheard) note(changes []odg.Change) {
	if len(changes) > maxUnheard {
		changes = Notice{Changes: changes}.Summary().Changes
	}
	now := Now()
	for _, c := range changes {
		if c.Table.Name == "" { // in any database, since it may be the roles that have changed
			*u = unheard{all: now}
			return
		}
		u.changes, u.bytes = append(u.changes, datedChange{c, now}), u.bytes+c.Size()
	}
	n := 0
	for ; len(u.changes)-n > maxUnheard || u.bytes > maxUnheardBytes; n++ {
		if u.tables == nil {
			u.tables = map[odg.Table]Instant{}
		}
		c := &u.changes[n]
		u.tables[c.Table], u.bytes = c.applied, u.bytes-c.Size()
	}
	if u.changes = slices.Delete(u.changes, 0, n); len(u.tables) > maxUnheard {
		*u = unheard{all: now}
	}
}

func (u *unheard) latest(footprint odg.Footprint) Instant {
	for i := range slices.Backward(u.changes) {
		if c := &u.changes[i]; footprint.AffectedBy(&c.Change) {
			return c.applied
		}
	}
	latest := u.all
	for table, applied := range u.tables {
		if applied > latest && footprint.AffectedBy(&odg.Change{Table: table}) {
			latest = applied
		}
	}
	return latest
}

// Horizon returns the time after which a peer's result must have been fetched, for
// a session here to be given it, or 0 if any will do. It reports false if none will,
// since a write is under way that the peer may not know of, or that is deferred.
func (s *Store) Horizon(v *View, footprint odg.Footprint) (after Instant, ok bool) {
	// The fences come first: a write is noted before its fence is lowered.
	for i := range v.scopes {
		for _, f := range v.scopes[i].Database.raised() {
			if (!f.remote || f.Deferred()) && f.hides(s, footprint) {
				return 0, false
			}
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.unheard.latest(footprint), v.Current()
}
