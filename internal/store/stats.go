package store

import (
	"sync/atomic"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

type counts struct {
	hits     [32]hitCounter
	nextSlot atomic.Uint32

	misses, sharedMisses, verified, mismatches                           atomic.Uint64
	invalidations, discardedFills, evictions, expirations, revalidations atomic.Uint64
	mistakes, patches, refreshes, propagationsRead, propagationsWasted   atomic.Uint64
	computedHits, computedMisses                                         atomic.Uint64

	bypasses, wide, causes tally
}

// A hitCounter has a cache line to itself, so that readers do not contend.
type hitCounter struct {
	n     atomic.Uint64
	saved atomic.Int64 // a time.Duration
	_     [48]byte
}

// A Slot says which of the hit counters one connection should use.
type Slot uint32

// NextSlot returns a Slot for a new connection.
func (s *Store) NextSlot() Slot { return Slot(s.counts.nextSlot.Add(1)) }

// CountHit counts a hit on e.
func (s *Store) CountHit(slot Slot, e *Entry) {
	all := &s.counts.hits[slot%Slot(len(s.counts.hits))]
	all.n.Add(1)
	all.saved.Add(int64(e.took))
	e.account.hits[slot%Slot(len(e.account.hits))].n.Add(1)
}

// CountSharedMiss counts a hit that waited for another caller's query.
func (s *Store) CountSharedMiss() { s.counts.sharedMisses.Add(1) }

// CountBypass counts a query that the cache took no part in.
func (s *Store) CountBypass(a *Account, why reason.Reason) {
	s.counts.bypasses.add(why, 1)
	a.bypasses.add(why, 1)
}

// CountVerified counts a hit on e that was checked against the database.
func (s *Store) CountVerified(e *Entry, mismatch bool) {
	s.counts.verified.Add(1)
	if mismatch {
		s.counts.mismatches.Add(1)
		e.account.mismatches.Add(1)
	}
}

// A tally counts by reason. Each has only a few, so it is a list.
type tally struct{ first atomic.Pointer[tallied] }

type tallied struct {
	why  reason.Reason
	n    atomic.Uint64
	rest tally
}

func (t *tally) add(why reason.Reason, count uint64) {
	for {
		switch c := t.first.Load(); {
		case c == nil:
			t.first.CompareAndSwap(nil, &tallied{why: why})
		case c.why == why:
			c.n.Add(count)
			return
		default:
			t = &c.rest
		}
	}
}

func (t *tally) snapshot() map[string]uint64 {
	m := map[string]uint64{}
	for c := t.first.Load(); c != nil; c = c.rest.first.Load() {
		m[string(c.why)] = c.n.Load()
	}
	return m
}

// Stats returns the counters. It leaves the driver's and database's names blank.
func (s *Store) Stats() sqlcache.Stats {
	c := &s.counts
	stats := sqlcache.Stats{
		Policy:                s.options.Policy.String(),
		Mode:                  string(s.options.Mode),
		Update:                string(s.options.Update),
		MistakenInvalidations: c.mistakes.Load(),
		Patches:               c.patches.Load(),
		Refreshes:             c.refreshes.Load(),
		PropagationsRead:      c.propagationsRead.Load(),
		PropagationsWasted:    c.propagationsWasted.Load(),
		SharedMisses:          c.sharedMisses.Load(),
		Misses:                c.misses.Load(),
		Bypasses:              c.bypasses.snapshot(),
		Invalidations:         c.invalidations.Load(),
		WideInvalidations:     c.wide.snapshot(),
		DiscardedFills:        c.discardedFills.Load(),
		Evictions:             c.evictions.Load(),
		Expirations:           c.expirations.Load(),
		Revalidations:         c.revalidations.Load(),
		Coherence:             string(s.options.Coherence),
		Verified:              c.verified.Load(),
		Mismatches:            c.mismatches.Load(),
		InvalidationsByCause:  c.causes.snapshot(),
		ComputedHits:          c.computedHits.Load(),
		ComputedMisses:        c.computedMisses.Load(),
		MaxBytes:              s.options.Size,
	}
	for i := range c.hits {
		stats.Hits += c.hits[i].n.Load()
		stats.TimeSaved += time.Duration(c.hits[i].saved.Load())
	}
	s.accounts.mu.RLock()
	accounts := int64(len(s.accounts.open)) * accountSize
	s.accounts.mu.RUnlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.file()
	stats.Entries, stats.Disk = s.entries.len+s.tier.packedEntries(), s.tier.stats()
	stats.Bytes = s.bytes + s.window.bytes + s.overhead + s.memos.Load() + accounts
	return stats
}
