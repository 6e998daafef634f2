package twin

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// fixture is what every case starts with.
var fixture = []string{
	"CREATE TABLE t (id int PRIMARY KEY, grp int, v text)",
	"INSERT INTO t VALUES (1,10,'a'), (2,20,'b'), (3,20,'c')",
	"CREATE TABLE u (id int PRIMARY KEY, t_id int)",
}

// A database is where one side keeps its tables.
type database interface {
	// reset removes all that the last case made, and runs the next one's setup.
	reset(ctx context.Context, open string, setup []string) error
	// dsn leads to the database, or to the one that a case's open step names.
	// A statement waits no longer than patience for a lock.
	dsn(open string, patience time.Duration, options []string) string
	// expand fills in what differs between the twins.
	expand(text string) string
	// lock keeps other connections from reading any table, if it can.
	lock(ctx context.Context) (unlock func() error, err error)
}

// Twins are two like databases. They run one case at a time, and are emptied before each.
type Twins struct {
	// Prepared sends statements through Prepare.
	Prepared bool
	// Options are the cached side's DSN options, each as "name=value".
	Options []string
	// Logf, if set, is told of each step that fails alike on both sides,
	// which is how a mistyped statement shows.
	Logf func(format string, args ...any)

	bareDriver, cachedDriver string
	bare, cached             database
	patience                 time.Duration
	// feed, if not empty, is installed in cached, whose writes are then sent from outside.
	feed sqlcache.Feed
}

// Counts says how much of a case was a real test.
type Counts struct {
	Calls  int // made on each side
	Failed int // calls that failed alike on both
	Hits   int
	// TierHits are those that came from disk, or from an owner.
	TierHits int

	// With a feed:
	Converged int // reads that had been hits, and whose answer then changed
	Uncovered int // cases that read a table which the feed does not cover
}

// Add adds other to c.
func (c *Counts) Add(other Counts) {
	c.Calls, c.Failed, c.Hits = c.Calls+other.Calls, c.Failed+other.Failed, c.Hits+other.Hits
	c.TierHits, c.Converged, c.Uncovered = c.TierHits+other.TierHits, c.Converged+other.Converged, c.Uncovered+other.Uncovered
}

// A Difference is a step on which the cache did not do as the bare driver did.
type Difference struct {
	step   int
	line   string
	detail string
}

func (d *Difference) Error() string {
	return fmt.Sprintf("step %d: %.1000s\n%s", d.step+1, d.line, d.detail)
}

// Run runs a case up to its first [Difference].
func (tw *Twins) Run(ctx context.Context, c Case) (counts Counts, err error) {
	r := run{logf: tw.Logf}
	if tw.feed != "" && privateMemory.MatchString(strings.Join(c.all(verbOpen), "")) {
		return counts, ErrUnsplittable
	}
	if r.bare, err = tw.open(ctx, c, tw.bare, tw.bareDriver, nil); err != nil {
		return counts, err
	}
	defer func() { err = errors.Join(err, r.bare.close()) }()
	// Making and closing a cache of the default size takes longer than most cases do.
	options := []string{"cache_size=16MB"}
	if tw.feed != "" {
		options = append(options, "cache_feed="+string(tw.feed), "cache_ttl=0", "cache_uncovered_ttl="+uncoveredTTL)
	}
	options = slices.Concat(options, tw.Options, strings.Fields(strings.Join(c.all(verbOptions), " ")))
	if r.cached, err = tw.open(ctx, c, tw.cached, tw.cachedDriver, options); err != nil {
		return counts, err
	}
	defer func() { err = errors.Join(err, r.cached.close()) }()
	if slices.ContainsFunc(options, func(o string) bool { return strings.HasPrefix(o, "cache_replicas=") }) {
		if err := r.cached.openOwners(ctx, 2); err != nil {
			return counts, err
		}
	}
	if tw.feed != "" {
		r.outside = newOutside(c, tw.cached.(fed), tw.newSide(c, tw.cached, tw.bareDriver, nil))
		defer func() { err = errors.Join(err, r.outside.writers.close()) }()
		if err := r.start(ctx, c); err != nil {
			return counts, err
		}
	}

	for i, s := range c.steps {
		if err := r.step(ctx, s); errors.Is(err, ErrUnsplittable) {
			return r.counts, err
		} else if err != nil {
			return r.counts, &Difference{step: i, line: s.line, detail: err.Error()}
		}
	}
	if r.outside == nil {
		r.counts.Hits, r.counts.TierHits = int(r.cached.hits()), r.cached.tierHits()
	} else if r.cached.uncovered() {
		r.counts.Uncovered = 1
	}
	return r.counts, nil
}

func (tw *Twins) open(ctx context.Context, c Case, d database, driver string, options []string) (*side, error) {
	if err := d.reset(ctx, strings.Join(c.all(verbOpen), ""), slices.Concat(fixture, c.all(verbSetup))); err != nil {
		return nil, err
	}
	return tw.newSide(c, d, driver, options), nil
}

func (tw *Twins) newSide(c Case, d database, driver string, options []string) *side {
	return &side{
		database: d, driver: driver, dsn: d.dsn(strings.Join(c.all(verbOpen), ""), tw.patience, options), prepared: tw.Prepared,
		sessions: map[string]*session{},
	}
}

func runSetup(ctx context.Context, d database, db *sql.DB, setup []string) error {
	for _, text := range setup {
		if _, err := db.ExecContext(ctx, d.expand(text)); err != nil {
			return fmt.Errorf("setup: %s: %w", text, err)
		}
	}
	return nil
}

// A run is one case in progress.
type run struct {
	bare, cached  *side
	outside       *outside // nil without a feed
	counts        Counts
	ignoresLastID bool
	logf          func(format string, args ...any)
}

func (r *run) step(ctx context.Context, s step) error {
	if s.describesCase() {
		return nil
	}
	if r.outside != nil && s.verb != verbSleep {
		return r.stepOutside(ctx, s)
	}
	switch s.verb {
	case verbSleep:
		d, err := time.ParseDuration(s.text)
		time.Sleep(d)
		return err
	case verbDiffers:
		return r.differs(ctx, s, r.cached)
	case verbRead:
		return r.repeat(ctx, s, 3, r.cached)
	case verbWarm:
		if err := r.repeat(ctx, s, 2, r.cached); err != nil {
			return err
		}
		return r.hit(ctx, s, false)
	case verbHit:
		return r.hit(ctx, s, true)
	default:
		return r.repeat(ctx, s, 1, r.cached)
	}
}

func (s *side) call(ctx context.Context, st step) (answer, error) {
	sess, err := s.session(ctx, st.session)
	if err != nil {
		return answer{}, fmt.Errorf("connecting with %s: %w", s.driver, err)
	}
	return sess.call(ctx, st.verb, s.database.expand(st.text), st.args), nil
}

func (r *run) repeat(ctx context.Context, s step, times int, tested *side) error {
	for range times {
		if _, err := r.compare(ctx, s, tested); err != nil {
			return err
		}
		tested.awaitDisk()
	}
	return nil
}

// compare makes a call on the bare side and on another, and returns the answer if they agree.
func (r *run) compare(ctx context.Context, s step, tested *side) (answer, error) {
	want, err := r.bare.call(ctx, s)
	if err != nil {
		return want, err
	}
	got, err := tested.call(ctx, s)
	if err != nil {
		return want, err
	}
	if !r.agree(got, want) {
		return want, fmt.Errorf("  bare: %s\ncached: %s", want.describe(got), got.describe(want))
	}
	r.counts.Calls++
	if want.failure != "" {
		r.counts.Failed++
		if r.logf != nil {
			r.logf("both fail: %s: %s", s.line, want.message)
		}
	}
	return want, nil
}

func (r *run) agree(got, want answer) bool {
	if r.ignoresLastID {
		got.result, _, _ = strings.Cut(got.result, ", last id")
		want.result, _, _ = strings.Cut(want.result, ", last id")
	}
	return got.equal(want) || r.bare.driver == "sqlite" && got.equalOnSQLite(want) ||
		r.bare.driver == "mysql" && got.equalOnMySQL(want, r.bare.prepared)
}

// hit believes the cache's counters. With locked, it also has the database vouch for them.
func (r *run) hit(ctx context.Context, s step, locked bool) (err error) {
	sess, err := r.cached.session(ctx, s.session)
	if err != nil {
		return err
	}
	if locked {
		// Preparing is the database's work even where the answer is not.
		if _, err := sess.prepare(ctx, r.cached.database.expand(s.text)); err != nil {
			return err
		}
		unlock, lockErr := r.cached.database.lock(ctx)
		if lockErr != nil {
			return fmt.Errorf("locking the tables: %w", lockErr)
		}
		defer func() { err = errors.Join(err, unlock()) }()
	}
	before := stats(sess.db)
	err = r.repeat(ctx, s, 1, r.cached)
	if after := stats(sess.db); after.Hits != before.Hits+1 && !r.ownerWasSlow(after) && !r.cached.lockedOut(before, after) {
		return errors.Join(fmt.Errorf("not a hit: %d hits, %d misses, bypasses %v, %d invalidations, wide %v",
			after.Hits, after.Misses, after.Bypasses, after.Invalidations, after.WideInvalidations), err)
	}
	return err
}

func (r *run) differs(ctx context.Context, s step, tested *side) error {
	for _, side := range []*side{r.bare, tested} {
		var last answer
		for range 3 {
			time.Sleep(2 * time.Millisecond) // SQLite's clock counts milliseconds
			a, err := side.call(ctx, s)
			if err != nil {
				return err
			}
			if a.failure != "" || a.equal(last) {
				return fmt.Errorf("%s gave no new answer: %s", side.driver, a.describe(a))
			}
			last = a
		}
	}
	return nil
}
