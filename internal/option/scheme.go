package option

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

var (
	natsSchemes = []sqlcache.Coherence{
		sqlcache.CoherenceO2PL, sqlcache.CoherenceBroadcast, sqlcache.CoherenceServer,
		sqlcache.CoherenceCallbackRead, sqlcache.CoherenceCallbackAll, sqlcache.CoherenceLocking,
	}
	versionSchemes = []sqlcache.Coherence{sqlcache.CoherenceValidate, sqlcache.CoherencePoll, sqlcache.CoherenceAlex}
	timedSchemes   = []sqlcache.Coherence{sqlcache.CoherenceTTL, sqlcache.CoherenceSlidingTTL}
)

// Fences reports whether no peer can serve a hit that a commit has made stale.
func Fences(o *sqlcache.Options) bool {
	return UsesNATS(o) && slices.Contains(natsSchemes, o.Coherence) && o.Coherence != sqlcache.CoherenceBroadcast
}

// CallsBack reports whether peers hear of a transaction's writes before its commit.
func CallsBack(o *sqlcache.Options) bool {
	return o.Coherence == sqlcache.CoherenceCallbackRead || o.Coherence == sqlcache.CoherenceCallbackAll
}

// HasFeed reports whether the handle hears of other programs' writes as they happen.
func HasFeed(o *sqlcache.Options) bool { return o.Feed != "" && o.Feed != sqlcache.FeedNone }

// AsksVersions reports whether the handle's reads ask the triggers' log what has changed.
func AsksVersions(o *sqlcache.Options) bool {
	return slices.Contains(versionSchemes, o.Coherence) || o.Revalidate && !HasFeed(o)
}

// Installed returns what "sqlcache install" must have set up for the handle.
func Installed(o *sqlcache.Options) sqlcache.Feed {
	if AsksVersions(o) {
		return sqlcache.FeedTriggers
	}
	return o.Feed
}

// FollowsChanges reports whether what the handle learns from the database
// invalidates results, and does not merely date their tables.
func FollowsChanges(o *sqlcache.Options) bool {
	return HasFeed(o) || o.Coherence == sqlcache.CoherenceValidate || o.Coherence == sqlcache.CoherencePoll
}

// checkScheme looks for options that clash, before their defaults are filled in.
func checkScheme(o *sqlcache.Options) error {
	switch {
	case slices.Contains(natsSchemes, o.Coherence) && !UsesNATS(o):
		return errors.New("sqlcache: cache_coherence needs cache_nats")
	case slices.Contains(versionSchemes, o.Coherence) && o.Feed == sqlcache.FeedLogical:
		return fmt.Errorf("sqlcache: cache_coherence=%s reads the triggers' log; leave cache_feed=logical out", o.Coherence)
	case slices.Contains(timedSchemes, o.Coherence) && o.TTL == sqlcache.NoTTL:
		return fmt.Errorf("sqlcache: cache_coherence=%s needs a cache_ttl above zero", o.Coherence)
	case o.FeedDSN != "" && o.Feed != sqlcache.FeedLogical:
		return errors.New("sqlcache: cache_feed_dsn needs cache_feed=logical")
	default:
		return nil
	}
}

func completeScheme(o *sqlcache.Options) {
	o.Coherence = cmp.Or(o.Coherence, sqlcache.CoherenceO2PL)
	o.Feed = cmp.Or(o.Feed, sqlcache.FeedNone)
	o.UncoveredTTL = cmp.Or(o.UncoveredTTL, max(0, o.TTL), 2*time.Second)
	if HasFeed(o) && !slices.Contains(timedSchemes, o.Coherence) {
		o.TTL = cmp.Or(o.TTL, sqlcache.NoTTL)
	}
	o.TTL = cmp.Or(o.TTL, time.Minute)
	o.Poll = cmp.Or(o.Poll, time.Second)
	o.MaxAge = cmp.Or(o.MaxAge, max(time.Hour, o.TTL))
	o.AlexThreshold = cmp.Or(o.AlexThreshold, 0.1)
}

func parseThreshold(o *sqlcache.Options, value string) (err error) {
	number, percent := strings.CutSuffix(value, "%")
	if o.AlexThreshold, err = strconv.ParseFloat(number, 64); err != nil {
		return fmt.Errorf("%q is not a share such as 0.1", value)
	}
	if percent {
		o.AlexThreshold /= 100
	}
	return checkThreshold(o)
}

func checkThreshold(o *sqlcache.Options) error {
	return want(o.AlexThreshold > 0 && !math.IsInf(o.AlexThreshold, 1), "%v is not a share above zero, such as 0.1", o.AlexThreshold)
}
