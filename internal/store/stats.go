package store

import (
	"sync"
	"sync/atomic"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

type counts struct {
	hits        [32]HitCounter
	nextCounter atomic.Uint32

	misses, sharedMisses, verified, mismatches                           atomic.Uint64
	invalidations, discardedFills, evictions, expirations, revalidations atomic.Uint64
	mistakes, patches, refreshes, propagationsRead, propagationsWasted   atomic.Uint64

	bypasses, wide tally
}

// A HitCounter has a cache line to itself, so that readers do not contend.
type HitCounter struct {
	n atomic.Uint64
	_ [56]byte
}

// Count counts a hit.
func (c *HitCounter) Count() { c.n.Add(1) }

// HitCounter returns the counter that one connection should use.
func (s *Store) HitCounter() *HitCounter {
	return &s.counts.hits[s.counts.nextCounter.Add(1)%uint32(len(s.counts.hits))]
}

// CountSharedMiss counts a hit that waited for another caller's query.
func (s *Store) CountSharedMiss() { s.counts.sharedMisses.Add(1) }

// CountBypass counts a query that the cache took no part in.
func (s *Store) CountBypass(why reason.Reason) { s.counts.bypasses.add(why) }

// CountVerified counts a hit that was checked against the database.
func (s *Store) CountVerified(mismatch bool) {
	s.counts.verified.Add(1)
	if mismatch {
		s.counts.mismatches.Add(1)
	}
}

// A tally maps each reason.Reason to an *atomic.Uint64.
type tally struct{ counters sync.Map }

func (t *tally) add(why reason.Reason) {
	n, ok := t.counters.Load(why)
	if !ok {
		n, _ = t.counters.LoadOrStore(why, new(atomic.Uint64))
	}
	n.(*atomic.Uint64).Add(1)
}

func (t *tally) snapshot() map[string]uint64 {
	m := map[string]uint64{}
	for why, n := range t.counters.Range {
		m[string(why.(reason.Reason))] = n.(*atomic.Uint64).Load()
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
		MaxBytes:              s.options.Size,
	}
	for i := range c.hits {
		stats.Hits += c.hits[i].n.Load()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	stats.Entries = s.entries.len
	stats.Bytes = s.bytes + s.window.bytes + s.overhead + s.memos.Load()
	return stats
}
