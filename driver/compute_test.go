package driver_test

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A page is computed from rows of t, and counts the times that it is.
type page struct {
	t     *testing.T
	db    *sql.DB
	runs  atomic.Int64
	after func(ctx context.Context) error
}

func (p *page) get(ctx context.Context, key string, ids ...int) (string, error) {
	return sqlcache.Compute(ctx, must(sqlcache.From(p.db)), key, func(ctx context.Context) (text string, err error) {
		p.runs.Add(1)
		for _, id := range ids {
			v, err := queryText(ctx, p.db, pointRead, id)
			if text += v; err != nil {
				return "", err
			}
		}
		if p.after != nil {
			err = p.after(ctx)
		}
		return text, err
	})
}

func (p *page) expect(want string, runs int64, key string, ids ...int) {
	p.t.Helper()
	before := p.runs.Load()
	if got, err := p.get(p.t.Context(), key, ids...); got != want || err != nil || p.runs.Load()-before != runs {
		p.t.Fatalf("%s: got %q and %v after %d runs, want %q after %d", key, got, err, p.runs.Load()-before, want, runs)
	}
}

func TestAComputedValueDependsOnItsQueries(t *testing.T) {
	eachDriver(t, []string{"postgres", "sqlite"}, func(t *testing.T, inner string) {
		f := newFixture(t, inner)
		p, cache := &page{t: t, db: f.cached}, must(sqlcache.From(f.cached))
		f.warm("a", pointRead, 1) // a hit counts as much as a miss
		p.expect("ab", 1, "p", 1, 2)
		p.expect("ab", 0, "p", 1, 2)
		execute(t, f.cached, "UPDATE t SET v = 'other' WHERE id = 3")
		p.expect("ab", 0, "p", 1, 2)
		execute(t, f.open(), "UPDATE t SET v = 'A' WHERE id = 1")
		p.expect("Ab", 1, "p", 1, 2)

		outer := func() string {
			return strings.Join(must(sqlcache.Compute(t.Context(), cache, "p", func(ctx context.Context) ([]string, error) {
				inner, err := p.get(ctx, "p", 1, 2)
				return []string{"<", inner, ">"}, err
			})), "")
		}
		hits := cache.Stats().ComputedHits
		if outer()+outer() != "<Ab><Ab>" || cache.Stats().ComputedHits != hits+2 { // the inner value, and then the outer
			t.Fatalf("nested values: %+v", cache.Stats())
		}
		execute(t, f.cached, "DELETE FROM t WHERE id = 2")
		if got := outer(); got != "<A>" {
			t.Fatalf("got %q after a write beneath the inner value", got)
		}
		p.expect("A", 0, "p", 1, 2)
		execute(t, f.cached, "ALTER TABLE t ADD COLUMN w int")
		p.expect("A", 1, "p", 1, 2)
	})
}

func TestAComputedValueIsNotKeptInDoubt(t *testing.T) {
	f := newFixture(t, "sqlite", "cache_max_entry=10KB")
	p, other := &page{t: t, db: f.cached}, f.open()
	for name, after := range map[string]func(ctx context.Context) error{
		"it writes": func(ctx context.Context) error { _, err := f.cached.ExecContext(ctx, "DELETE FROM u"); return err },
		"it rolls dice": func(ctx context.Context) error {
			_, err := queryText(ctx, f.cached, "SELECT random() FROM t")
			return err
		},
		"it bypasses": func(ctx context.Context) error {
			_, err := queryText(sqlcache.WithBypass(ctx), f.cached, pointRead, 2)
			return err
		},
		"a query fails": func(ctx context.Context) error {
			if _, err := queryText(ctx, f.cached, "SELECT * FROM nowhere"); err == nil {
				return errors.New("the query did not fail")
			}
			return nil
		},
		"it is overtaken": func(context.Context) error {
			_, err := other.Exec("DELETE FROM t WHERE id = 1; INSERT INTO t VALUES (1, 10, 'a')")
			return err
		},
	} {
		p.after = after
		p.expect("a", 1, name, 1)
		p.expect("a", 1, name, 1)
	}
	p.after = nil
	p.expect("", 1, "no query")
	p.expect("", 1, "no query")
	long := strings.Repeat("x", 20<<10)
	execute(t, f.cached, "UPDATE t SET v = $1 WHERE id = 2", long)
	p.expect(long, 1, "too large", 2)
	p.expect(long, 1, "too large", 2)

	// A small value can rest on a result that is too large to keep.
	p.after = func(ctx context.Context) error { _, err := queryText(ctx, f.cached, pointRead, 2); return err }
	p.expect("a", 1, "small", 1)
	p.expect("a", 0, "small", 1)
	execute(t, f.cached, "UPDATE t SET v = 'b' WHERE id = 2")
	p.expect("a", 1, "small", 1)

	failure := errors.New("failed")
	p.after = func(context.Context) error { return failure }
	if _, err := p.get(t.Context(), "failing", 1); !errors.Is(err, failure) {
		t.Errorf("got %v", err)
	}
	p.after = nil
	p.expect("a", 1, "failing", 1)
}

func TestAComputedValueIsNoOlderThanItsResults(t *testing.T) {
	const ttl = 600 * time.Millisecond
	f := newFixture(t, "sqlite", "cache_ttl="+ttl.String())
	p := &page{t: t, db: f.cached}
	f.warm("a", pointRead, 1)
	execute(t, f.bare, "UPDATE t SET v = 'new' WHERE id = 1")
	time.Sleep(ttl / 2)
	must(p.get(t.Context(), "p", 1))
	time.Sleep(ttl / 2)
	if got := must(p.get(t.Context(), "p", 1)); got != "new" {
		t.Errorf("got %q", got)
	}
}

func TestAComputedValueFollowsTheTriggers(t *testing.T) {
	for _, option := range []string{"cache_coherence=validate", "cache_feed=triggers"} {
		f := newFixture(t, "sqlite", option)
		must(install.RunSQLite(t.Context(), f.bare, install.Request{Feed: sqlcache.FeedTriggers}))
		p := &page{t: t, db: f.cached}
		p.expect("a", 1, "p", 1)
		time.Sleep(30 * time.Millisecond)
		p.expect("a", 0, "p", 1)
		execute(t, f.bare, "UPDATE t SET v = 'new' WHERE id = 1")
		if option == "cache_feed=triggers" {
			time.Sleep(30 * time.Millisecond)
		}
		p.expect("new", 1, "p", 1)
	}
}

func TestConcurrentCallsShareAComputation(t *testing.T) {
	f := newFixture(t, "sqlite")
	p := &page{t: t, db: f.cached, after: func(context.Context) error { time.Sleep(50 * time.Millisecond); return nil }}
	var wg sync.WaitGroup
	for range 20 {
		wg.Go(func() {
			if got, err := p.get(t.Context(), "p", 1); got != "a" {
				t.Errorf("got %q, %v", got, err)
			}
		})
	}
	if wg.Wait(); p.runs.Load() != 1 {
		t.Errorf("%d runs", p.runs.Load())
	}
}

func TestAComputedValueOutlastsNoFailure(t *testing.T) {
	f := newFixture(t, "sqlite", "cache_coherence=validate")
	must(install.RunSQLite(t.Context(), f.bare, install.Request{Feed: sqlcache.FeedTriggers}))
	ctx, cancel := context.WithCancel(t.Context())
	p := &page{t: t, db: f.cached, after: func(context.Context) error { cancel(); return nil }}
	must(p.get(ctx, "p", 1))
	p.after = nil
	p.expect("a", 1, "p", 1)
	p.expect("a", 0, "p", 1)

	// Validating it would take the connection that the caller holds.
	f.cached.SetMaxOpenConns(1)
	tx := must(f.cached.Begin())
	defer func() { _ = tx.Rollback() }()
	got := must(sqlcache.Compute(t.Context(), must(sqlcache.From(f.cached)), "p", func(ctx context.Context) (string, error) {
		return queryText(ctx, tx, pointRead, 2)
	}))
	if got != "b" {
		t.Errorf("got %q", got)
	}
}
