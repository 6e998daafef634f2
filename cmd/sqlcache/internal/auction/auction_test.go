package auction_test

import (
	"context"
	"database/sql"
	"errors"
	"path/filepath"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/cmd/sqlcache/internal/auction"
	_ "github.com/sqlcache-go/sqlcache/driver/sqlite"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

var short = auction.Limit{Operations: 1000}

func open(t *testing.T, driver, file string) *sql.DB {
	t.Helper()
	db, err := sql.Open(driver, file+"?_pragma=journal_mode(WAL)&_pragma=synchronous(OFF)")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	return db
}

// create returns an auction in a new file, and a bare handle on it.
func create(t *testing.T, seed uint64) (a *auction.Auction, bare *sql.DB, file string) {
	t.Helper()
	file = filepath.Join(t.TempDir(), "auction.db")
	a, bare = auction.New("t_", seed), open(t, "sqlite", file)
	if err := a.Create(t.Context(), bare); err != nil {
		t.Fatal(err)
	}
	return a, bare, file
}

func scalar(t *testing.T, db *sql.DB, query string) (n int) {
	t.Helper()
	if err := db.QueryRow(query).Scan(&n); err != nil {
		t.Fatal(err)
	}
	return n
}

func TestTheSeedDecidesTheRun(t *testing.T) {
	takings := func(seed uint64) int {
		a, db, _ := create(t, seed)
		timing, err := a.Run(t.Context(), short, db)
		if err != nil || timing.Operations() != short.Operations || timing.Reads < 9*timing.Writes {
			t.Fatalf("got %+v, %v; want a whole run, mostly of reads", timing, err)
		}
		if scalar(t, db, "SELECT count(*) FROM t_bids") <= auction.Bids {
			t.Error("nobody bid")
		}
		if n := scalar(t, db, "SELECT count(*) FROM t_items i WHERE price <> (SELECT max(amount) FROM t_bids WHERE item_id = i.id)"); n > 0 {
			t.Errorf("%d items are not priced at their highest bid", n)
		}
		return scalar(t, db, "SELECT sum(amount * bidder_id) FROM t_bids")
	}
	if first, again, other := takings(1), takings(1), takings(2); first != again || first == other {
		t.Errorf("seeds 1, 1 and 2 gave %d, %d and %d", first, again, other)
	}
}

func TestNoReadIsStaleAcrossCachedHandles(t *testing.T) {
	a, bare, file := create(t, 1)
	handles := []*sql.DB{open(t, "sqlcache-sqlite", file), open(t, "sqlcache-sqlite", file)}
	audit, err := a.Check(t.Context(), short, bare, handles...)
	if err != nil || audit.Reads == 0 || audit.Stale > 0 {
		t.Errorf("got %+v, %v", audit, err)
	}
	for _, db := range handles {
		cache, err := sqlcache.From(db)
		if err != nil {
			t.Fatal(err)
		}
		if s := cache.Stats(); s.Hits == 0 || s.Invalidations == 0 {
			t.Errorf("the check did not exercise a handle: %+v", s)
		}
	}
}

func TestWritesThatTheCacheCannotSeeAreCountedAsStaleReads(t *testing.T) {
	a, bare, file := create(t, 1)
	// The bare handle takes every other operation, and so about half the writes.
	audit, err := a.Check(t.Context(), short, bare, open(t, "sqlcache-sqlite", file), bare)
	if err != nil || audit.Stale == 0 || audit.Stale == audit.Reads || audit.FirstStale == "" {
		t.Errorf("got %+v, %v; want some stale reads", audit, err)
	}
}

func TestTouchWritesThroughEachHandleAndChangesNothing(t *testing.T) {
	a, db, file := create(t, 1)
	db.SetMaxOpenConns(1) // total_changes counts for one connection
	before := scalar(t, db, "SELECT total_changes()")
	if err := a.Touch(t.Context(), db); err != nil || scalar(t, db, "SELECT total_changes()") != before {
		t.Errorf("Touch changed a row, or failed: %v", err)
	}
	closed := open(t, "sqlite", file)
	closed.Close()
	if err := a.Touch(t.Context(), db, closed); err == nil {
		t.Error("Touch did not write through the second handle")
	}
}

func TestRunEndsEarly(t *testing.T) {
	a, db, _ := create(t, 1)
	timing, err := a.Run(t.Context(), auction.Limit{Operations: short.Operations, Time: time.Nanosecond}, db)
	if err != nil || timing.Operations() == 0 || timing.Operations() == short.Operations {
		t.Errorf("out of time: got %+v, %v", timing, err)
	}

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if timing, err := a.Run(ctx, short, db); !errors.Is(err, context.Canceled) || timing.Operations() > 0 {
		t.Errorf("cancelled: got %+v, %v", timing, err)
	}
}

func TestCreateAndDropLeaveOtherTablesAlone(t *testing.T) {
	a, db, _ := create(t, 1)
	if _, err := db.Exec("CREATE TABLE u_bids (id INTEGER)"); err != nil {
		t.Fatal(err)
	}
	if err := auction.New("u_", 1).Create(t.Context(), db); err == nil {
		t.Error("Create took over a table")
	}
	if err := a.Drop(t.Context(), db); err != nil {
		t.Fatal(err)
	}
	if n := scalar(t, db, "SELECT count(*) FROM sqlite_schema WHERE name NOT LIKE 'sqlite%'"); n != 1 {
		t.Errorf("%d objects are left, want only u_bids", n)
	}
}
