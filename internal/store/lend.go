package store

import (
	"crypto/sha256"
	"hash/maphash"
	"slices"
	"time"

	"github.com/sqlcache-go/sqlcache/odg"
)

// What a store does so that a result can pass between processes.

// A Passport names a view to other processes, where its generations mean nothing.
// The zero Passport is none.
type Passport [sha256.Size]byte

// WithPassport returns v for a session whose results may pass between processes.
// The facts must hold all that can change an answer or its footprint, the state
// of the schema included, in a form that is alike in every process.
func (v *View) WithPassport(facts string) *View {
	named := *v
	named.passport = sha256.Sum256([]byte(facts))
	return &named
}

// Passport returns the zero Passport unless v is from WithPassport.
func (v *View) Passport() Passport { return v.passport }

// Reaches reports whether d is one of v's databases.
func (v *View) Reaches(d *Database) bool {
	return slices.ContainsFunc(v.scopes, func(s Scope) bool { return s.Database == d })
}

// Trusted reports whether all the leases that a hit needs hold at t.
func (v *View) Trusted(t Instant) bool { return v.Coherent(t) && v.fed(t) && v.Checked(t) }

// Age returns the time since the result was last known to be right.
func (e *Entry) Age() time.Duration { return time.Duration(Now() - e.life.since.Until()) }

// Took returns how long the result took to fetch.
func (e *Entry) Took() time.Duration { return e.took }

// Serial tells e from the other entries that have held its key. It is never zero.
func (e *Entry) Serial() uint64 {
	return maphash.Comparable(seed, e) ^ uint64(e.life.since.Until())<<1 | 1
}

// Borrowed returns an entry that is in no store, under which to count a hit that a peer answered.
func Borrowed(account *Account, took time.Duration) *Entry {
	return &Entry{account: account, took: took}
}

// Count counts a miss. Begin has done so, unless it was told not to.
func (f *Fill) Count() {
	f.store.counts.misses.Add(1)
	f.account.misses.Add(1)
}

// Backdate is for a result that was already of the given age when the fill began.
func (f *Fill) Backdate(age time.Duration, lifetime Lifetime) {
	f.life.renew(lifetime, min(f.life.since.Until(), f.began.Add(-age)))
}

// Sound reports whether a result with that footprint would be stored now, under
// a schema that is not about to change.
func (f *Fill) Sound(footprint odg.Footprint) bool {
	if slices.ContainsFunc(f.view.scopes, func(s Scope) bool { return s.Database.SchemaChanging() }) {
		return false
	}
	f.store.mu.Lock()
	defer f.store.mu.Unlock()
	return !f.spoiled && !affects(f.overtakers, footprint) && f.view.Current()
}
