package store

import (
	"context"
	"slices"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
)

// Fact returns what find does, and remembers that until a change affects the
// footprint. It counts as no read, and heeds no deferred fence. It returns a reason
// instead if find does, or if a write that it has not heard of may have committed.
func (s *Store) Fact(ctx context.Context, k *Key, footprint odg.Footprint, ttl time.Duration, find func() (string, reason.Reason)) (string, reason.Reason) {
	const patience, maxWaits = 2 * time.Second, 3
	for waits := 0; ; waits++ {
		// The order is that of lookup.
		now := Now()
		if !k.View.Coherent(now) {
			return "", reason.NoLease
		}
		e := s.entries.find(k.hash())
		if k.View.committing(s, footprint) {
			return "", reason.Fenced
		}
		if e != nil && e.key.is(k) && e.computed != nil && !e.invalid.Load() && k.View.Current() && e.life.expires.Holds(now) {
			s.countRequest(e, now)
			return e.computed.value.(string), ""
		}
		miss := Miss{Footprint: footprint, Lifetime: Lifetime{TTL: ttl}, MayWait: waits < maxWaits, Account: s.Account(factStatement, nil), computed: true}
		f, leader := s.Begin(k, miss)
		if f != nil {
			return f.learn(ctx, find)
		}
		if !leader.Wait(ctx, patience) && ctx.Err() != nil {
			return "", reason.Cancelled
		}
	}
}

const factStatement = "(rows that write-behind has found)"

func (f *Fill) learn(ctx context.Context, find func() (string, reason.Reason)) (string, reason.Reason) {
	defer f.Abort()
	f.Register(ctx)
	value, why := find()
	if why == "" {
		f.finish(nil, f.footprint, nil, &computed{value: value, size: int64(len(value))})
	}
	return value, why
}

// committing reports whether a write that is being sent may affect a footprint.
func (v *View) committing(s *Store, footprint odg.Footprint) bool {
	return slices.ContainsFunc(v.scopes, func(scope Scope) bool {
		return slices.ContainsFunc(scope.Database.raised(), func(f *Fence) bool { return !f.Deferred() && f.hides(s, footprint) })
	})
}
