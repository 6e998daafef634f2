package store

import (
	"github.com/sqlcache-go/sqlcache/internal/reason"
)

// Lookup returns the entry to serve to a session whose uncommitted changes are
// own, or else a reason to bypass the cache, or else neither: a miss.
func (s *Store) Lookup(k *Key, own *Write) (*Entry, reason.Reason) {
	e, why, _ := s.lookup(k, own, never)
	return e, why
}

// lookup heeds the fences raised by the given time, and returns any that is in the way.
//
// It looks at the leases first, then the fences, and at validity last. A writer
// invalidates before it lowers its fence, and a flush comes before a lease is
// regained, so an entry that passes all three was right when the call began.
func (s *Store) lookup(k *Key, own *Write, began Instant) (*Entry, reason.Reason, *Fence) {
	now, v := Now(), k.View
	if !v.Coherent(now) {
		return nil, reason.NoLease, nil
	}
	if !v.fed(now) {
		return nil, reason.NoFeed, nil
	}
	e := s.entries.find(k.hash())
	if e == nil && s.tier != nil {
		e = s.tier.unpack(k.hash())
	}
	if e == nil || !e.key.is(k) {
		return nil, "", nil
	}
	s.countRequest(e, now)
	checked, fence := v.Checked(now), v.fence(s, e.footprint, began)
	switch {
	case e.invalid.Load() || !v.Current():
		return nil, "", nil
	case !e.life.expires.Holds(now):
		if !e.life.renewable {
			s.expire(e)
		}
		return nil, "", nil
	case e.result == nil && e.spill == nil && !e.witness:
		return nil, reason.Oversized, nil
	case !checked:
		return nil, reason.NoCatalog, nil
	case own.Affects(e.footprint):
		return nil, reason.OwnWrite, nil
	}
	if e.unread.Load() && e.unread.Swap(false) {
		s.counts.propagationsRead.Add(1)
	}
	if fence != nil {
		return nil, reason.Fenced, fence
	}
	if e.life.slide > 0 {
		e.life.touch(now, s.options.MaxAge)
	}
	return e, "", nil
}

// countRequest tells ristretto, which counts requests up to 15 and halves its
// counts now and then. Beyond that a sample will do, and spares most hits its
// locks and its channel.
func (s *Store) countRequest(e *Entry, now Instant) {
	const counted, sampleBits = 15, 8
	if e.requests.Load() < counted {
		e.requests.Add(1)
	} else if uint64(now)*golden>>(64-sampleBits) != 0 { // the clock is as good as a die, and is read already
		return
	}
	s.results.Get(e.key.hash)
}
