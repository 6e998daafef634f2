package store

import "sync/atomic"

// Storing a result costs about a tenth of fetching it, so a statement whose results
// go unread is left to rest. It still stores a few, and any hits on those wake it.
//
// Misses are no evidence, since a cold start is nothing else. What counts is a result
// whose time in the cache has ended: evicted, invalidated or expired.

const (
	// verdictAfter is how many results must have gone unread.
	verdictAfter = 256
	// restBelow and wakeAt are how many results may be stored for each hit.
	restBelow, wakeAt = 16, 8
	// probeEvery is how many of a resting statement's misses there are to each that is stored.
	probeEvery = 16
)

// reuse follows one statement's results, in periods that each end with a verdict.
type reuse struct {
	resting atomic.Bool
	passed  atomic.Uint32 // misses, while resting
	lent    atomic.Uint64 // to peers, whose hits they are

	// Of this period, and guarded by Store.mu:
	hits           uint64 // before it began
	stored, unread uint64
	// expires is when verdictAfter of those stored will have expired, or 0. lastWrite tells writes apart.
	expires, lastWrite Instant
}

func (a *Account) uses() uint64 { return a.hitCount() + a.reuse.lent.Load() }

// Lent notes that e has answered a peer's read.
func (e *Entry) Lent() { e.account.reuse.lent.Add(1) }

func (a *Account) restart(resting bool) {
	r := &a.reuse
	r.hits, r.stored, r.unread, r.expires = a.uses(), 0, 0, 0
	r.resting.Store(resting)
}

// stored requires Store.mu.
func (e *Entry) stored(now Instant) {
	a, r := e.account, &e.account.reuse
	if e.witness || e.computed != nil {
		return
	}
	switch r.stored++; {
	case r.resting.Load():
		if hits := a.uses() - r.hits; hits > 1 && hits*wakeAt >= r.stored {
			a.restart(false)
		} else if r.stored == 4*wakeAt {
			a.restart(true)
		}
	case r.stored == verdictAfter && !e.life.renewable:
		r.expires = e.life.expires.Until()
	case r.expires != 0 && now >= r.expires:
		a.judge(r.stored)
	}
}

// wasted requires Store.mu. It is for a result that has been evicted, or invalidated under
// the given fence. A write counts once, since it may fall on a cache that has only just been filled.
func (e *Entry) wasted(under *Fence) {
	r := &e.account.reuse
	if r.resting.Load() || e.requests.Load() > 0 || e.witness || e.computed != nil || under != nil && under.raised == r.lastWrite {
		return
	}
	if under != nil {
		r.lastWrite = under.raised
	}
	if r.unread++; r.unread == verdictAfter {
		e.account.judge(r.unread)
	}
}

func (a *Account) judge(unread uint64) {
	a.restart((a.uses()-a.reuse.hits)*restBelow < unread && a.statement != otherStatement)
}

// Rests reports whether this miss of the statement's should not be stored.
func (a *Account) Rests() bool {
	return a.reuse.resting.Load() && a.reuse.passed.Add(1)%probeEvery != 0
}
