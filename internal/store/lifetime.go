package store

import (
	"time"
)

// A Lifetime says how long a result may be served if no change affects it.
type Lifetime struct {
	// TTL is no limit unless it is positive.
	TTL time.Duration
	// MaxAge, if positive, has each read renew the TTL, up to that age.
	MaxAge time.Duration
	// Renewable keeps the result, once expired, for Revalidate.
	Renewable bool
}

// A life is a Lifetime under way.
type life struct {
	expires   Lease
	since     Lease // its Until is when the result was last known to be right
	slide     time.Duration
	renewable bool
}

func (l *life) begin(lifetime Lifetime, since Instant) {
	l.renewable = lifetime.Renewable
	if lifetime.MaxAge > 0 {
		l.slide = lifetime.TTL
	}
	l.renew(lifetime, since)
}

func (l *life) renew(lifetime Lifetime, since Instant) {
	expires := never
	if lifetime.TTL > 0 {
		expires = since.Add(lifetime.TTL)
	}
	if lifetime.MaxAge > 0 {
		expires = min(expires, since.Add(lifetime.MaxAge))
	}
	l.since.Renew(since)
	l.expires.Renew(expires)
}

func (l *life) inherit(from *life) {
	l.slide, l.renewable = from.slide, from.renewable
	l.since.Renew(from.since.Until())
	l.expires.Renew(from.expires.Until())
}

// touch renews a sliding lifetime. It passes over small gains, so that the
// readers of a hot result do not all write to it.
func (l *life) touch(now Instant, maxAge time.Duration) {
	if next := min(now.Add(l.slide), l.since.Until().Add(maxAge)); !l.expires.Holds(next.Add(-l.slide / 64)) {
		l.expires.Renew(next)
	}
}

func (s *Store) expire(e *Entry) {
	if s.Drop(e) {
		s.counts.expirations.Add(1)
	}
}

// Revalidate decides the fate of the result under k, if it is renewable and has
// expired. It gets a new lifetime, from the given time, if unchanged says that
// nothing has changed between the time that it is told and that one.
func (s *Store) Revalidate(k *Key, lifetime Lifetime, from Instant, unchanged func(since Instant) bool) {
	e := s.entries.find(k.hash())
	switch {
	case e == nil || !e.key.is(k) || e.life.expires.Holds(Now()):
	case e.life.renewable && lifetime.Renewable && unchanged(e.life.since.Until()):
		e.life.renew(lifetime, from)
		s.counts.revalidations.Add(1)
	default:
		s.expire(e)
	}
}
