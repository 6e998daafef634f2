package feed

import (
	"context"
	"errors"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// checkRest is how long reads do without a check after one has failed, since a
// failure can be slow.
const checkRest = 250 * time.Millisecond

var errResting = errors.New("the last check failed")

type checker struct {
	turn    chan struct{} // holds a token during a check
	resting store.Lease
}

// Check returns once all that was committed before the call has been delivered.
// pull must deliver all that was committed before it is called. One runs at a
// time, and serves all the callers that were waiting when it began.
func (f *Follower) Check(ctx context.Context, pull func(context.Context) error) error {
	c, called := &f.checker, store.Now()
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if f.reached.Holds(called) {
		return nil
	}
	began := store.Now()
	if c.resting.Holds(began) {
		return errResting
	}
	f.checks.Add(1)
	if err := pull(ctx); err != nil {
		if ctx.Err() == nil {
			c.resting.Renew(store.Now().Add(checkRest))
		}
		return err
	}
	f.Reached(began)
	return nil
}

// Follow checks at the interval of the handle's feed or poll, until ctx ends. It
// returns at once if there is neither. pull must report its own failures.
func (f *Follower) Follow(ctx context.Context, pull func(context.Context) error) {
	interval := Interval
	if o := f.store.Options(); !option.HasFeed(o) {
		if o.Coherence != sqlcache.CoherencePoll {
			return
		}
		interval = max(time.Millisecond, o.Poll-min(o.Poll/10, 100*time.Millisecond)) // a little early, so that no read has to
	}
	for {
		began := store.Now()
		_ = f.Check(ctx, pull) // pull has reported it
		// However slow the readings, they leave the server half the time to itself.
		took := time.Duration(store.Now() - began)
		if !Pause(ctx, max(interval-took, min(took, interval))) {
			return
		}
	}
}

// Pause reports whether ctx outlasted it.
func Pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
