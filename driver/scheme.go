package driver

import (
	"context"
	"math"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// The schemes that rest on time and on table versions differ in two things:
// when a read asks the database what has changed, and how long a result lives.

// consult asks the database what has changed, if the read is to be validated or
// cannot be answered as things stand. Asking before a miss, and not after, keeps
// older changes from dropping the result that it fetches.
func (l *lookup) consult(ctx context.Context) reason.Reason {
	c, read := l.conn, l.read
	follower := read.Follower
	switch {
	case c.validates && (read.Uncovered || follower == nil):
		return reason.Uncovered
	case follower == nil || read.Pull == nil && !c.options.Revalidate:
		return ""
	case !c.validates:
		if e, why := c.store.Lookup(&l.key, read.Own); e != nil || why != "" && why != reason.NoFeed {
			return ""
		} else if why == "" && l.errand != nil && !l.errand.Owns() {
			return "" // it is likely to be a hit there
		}
	}
	if read.Pull != nil && follower.Check(ctx, read.Pull) != nil {
		return reason.NoFeed
	}
	if c.options.Revalidate {
		footprint := read.Plan.Footprint(&read.Bindings)
		c.store.Revalidate(&l.key, l.lifetime(), follower.Progress(), func(since store.Instant) bool {
			return follower.Unchanged(footprint, since)
		})
	}
	return ""
}

func (l *lookup) lifetime() store.Lifetime {
	o, read := l.conn.options, l.read
	life := store.Lifetime{TTL: o.TTL, Renewable: o.Revalidate && read.Follower != nil && !read.Uncovered && !read.Standby}
	limit := func(d time.Duration) {
		if life.TTL <= 0 || d < life.TTL {
			life.TTL = d
		}
	}
	switch {
	case read.TTL > 0:
		life.TTL, life.Renewable = read.TTL, life.Renewable && !read.Volatile
	case read.Uncovered && o.Coherence == sqlcache.CoherencePoll:
		limit(min(o.Poll, o.UncoveredTTL))
	case read.Uncovered && (o.Coherence == sqlcache.CoherenceAlex || read.Follower.Lease() != nil):
		limit(o.UncoveredTTL)
	case o.Coherence == sqlcache.CoherenceSlidingTTL:
		life.MaxAge = o.MaxAge
	case o.Coherence == sqlcache.CoherenceAlex && read.Follower != nil:
		age := read.Follower.Age(read.Plan.Footprint(&read.Bindings))
		limit(time.Duration(min(max(1, o.AlexThreshold*float64(age)), math.MaxInt64/2)))
	}
	return life
}
