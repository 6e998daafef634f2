package feed

import (
	"context"
	"errors"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/store"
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
