package twin

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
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
}

// Counts says how much of a case was a real test.
type Counts struct {
	Calls  int // made on each side
	Failed int // calls that failed alike on both
	Hits   int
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
	if r.bare, err = tw.open(ctx, c, tw.bare, tw.bareDriver, nil); err != nil {
		return counts, err
	}
	defer func() { err = errors.Join(err, r.bare.close()) }()
	// Making and closing a cache of the default size takes longer than most cases do.
	options := slices.Concat([]string{"cache_size=16MB"}, tw.Options, strings.Fields(strings.Join(c.all(verbOptions), " ")))
	if r.cached, err = tw.open(ctx, c, tw.cached, tw.cachedDriver, options); err != nil {
		return counts, err
	}
	defer func() { err = errors.Join(err, r.cached.close()) }()

	for i, s := range c.steps {
		if err := r.step(ctx, s); err != nil {
			return r.counts, &Difference{step: i, line: s.line, detail: err.Error()}
		}
	}
	r.counts.Hits = int(r.cached.hits())
	return r.counts, nil
}

func (tw *Twins) open(ctx context.Context, c Case, d database, driver string, options []string) (*side, error) {
	name := strings.Join(c.all(verbOpen), "")
	if err := d.reset(ctx, name, slices.Concat(fixture, c.all(verbSetup))); err != nil {
		return nil, err
	}
	return &side{
		database: d, driver: driver, dsn: d.dsn(name, tw.patience, options), prepared: tw.Prepared,
		sessions: map[string]*session{},
	}, nil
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
	bare, cached *side
	counts       Counts
	logf         func(format string, args ...any)
}

func (r *run) step(ctx context.Context, s step) error {
	if s.describesCase() {
		return nil
	}
	switch s.verb {
	case verbSleep:
		d, err := time.ParseDuration(s.text)
		time.Sleep(d)
		return err
	case verbDiffers:
		return r.differs(ctx, s)
	case verbRead:
		return r.repeat(ctx, s, 3)
	case verbWarm:
		if err := r.repeat(ctx, s, 2); err != nil {
			return err
		}
		return r.hit(ctx, s, false)
	case verbHit:
		return r.hit(ctx, s, true)
	default:
		return r.repeat(ctx, s, 1)
	}
}

func (s *side) call(ctx context.Context, st step) (answer, error) {
	sess, err := s.session(ctx, st.session)
	if err != nil {
		return answer{}, fmt.Errorf("connecting with %s: %w", s.driver, err)
	}
	return sess.call(ctx, st.verb, s.database.expand(st.text), st.args), nil
}

func (r *run) repeat(ctx context.Context, s step, times int) error {
	for range times {
		want, err := r.bare.call(ctx, s)
		if err != nil {
			return err
		}
		got, err := r.cached.call(ctx, s)
		if err != nil {
			return err
		}
		if !got.equal(want) && (r.bare.driver != "sqlite" || !got.equalOnSQLite(want)) {
			return fmt.Errorf("  bare: %s\ncached: %s", want.describe(got), got.describe(want))
		}
		r.counts.Calls++
		if want.failure != "" {
			r.counts.Failed++
			if r.logf != nil {
				r.logf("both fail: %s: %s", s.line, want.message)
			}
		}
	}
	return nil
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
	err = r.repeat(ctx, s, 1)
	if after := stats(sess.db); after.Hits != before.Hits+1 {
		return errors.Join(fmt.Errorf("not a hit: %d hits, %d misses, bypasses %v, %d invalidations, wide %v",
			after.Hits, after.Misses, after.Bypasses, after.Invalidations, after.WideInvalidations), err)
	}
	return err
}

func (r *run) differs(ctx context.Context, s step) error {
	for _, side := range []*side{r.bare, r.cached} {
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
