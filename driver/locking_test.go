package driver_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lib/pq"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/internal/mysqltest"
	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A lockSite is a handle under cache_coherence=locking. Its connections take
// their locks from serve just as those of separate processes would.
type lockSite struct {
	*testing.T
	inner, dsn string
	bus        *natstest.Server
	db         *sql.DB
	stopServe  func()
}

func newLockSite(t *testing.T, inner string, opts coherence.ServeOptions) *lockSite {
	t.Helper()
	s := &lockSite{T: t, inner: inner, bus: natstest.Start(t)}
	if inner == "mysql" {
		s.dsn = mysqltest.New(t).DSN("clientFoundRows=true", "tx_isolation='READ-COMMITTED'")
	} else {
		s.dsn = emptyDSN(t, inner)
	}
	bare := openHandle(t, inner, s.dsn)
	execute(t, bare, "CREATE TABLE t (id int PRIMARY KEY, n int, m int)")
	execute(t, bare, "INSERT INTO t VALUES (1, 0, 0), (2, 0, 0), (3, 0, 0)")
	execute(t, bare, "CREATE TABLE r (id int PRIMARY KEY, grp int, val int)")
	s.stopServe = startServe(t, s.bus, opts)
	s.db = openHandle(t, "sqlcache-"+inner, s.dsn+"&cache_size=16MB&cache_ttl=0&cache_coherence=locking&cache_nats="+s.bus.URL())
	s.db.SetMaxIdleConns(8)
	s.warm(1)
	execute(t, s.db, "UPDATE t SET n = 0 WHERE id = 3") // the first write waits, for reasons of its own
	return s
}

func (s *lockSite) run(name string, test func(s *lockSite)) {
	s.Run(name, func(t *testing.T) {
		part := *s
		part.T = t
		test(&part)
		part.awaitOpen(0)
	})
}

func (s *lockSite) locks() sqlcache.LockStats { return *cacheStats(s, s.db).Locks }

func (s *lockSite) await(what string, holds func() bool) {
	s.Helper()
	for deadline := time.Now().Add(20 * time.Second); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			s.Fatalf("waiting for %s: %+v, %+v", what, s.locks(), cacheStats(s, s.db).Cluster)
		}
	}
}

func (s *lockSite) awaitOpen(n int) {
	s.Helper()
	s.await(fmt.Sprint(n, " open locks"), func() bool { return s.locks().Open == n })
}

func (s *lockSite) read(ctx context.Context, id int) (n int, err error) {
	err = s.db.QueryRowContext(ctx, fmt.Sprint("SELECT n FROM t WHERE id = ", id)).Scan(&n)
	return n, err
}

// hit reads a row, and reports whether that was a hit.
func (s *lockSite) hit(id int) (n int, hit bool) {
	s.Helper()
	before := cacheStats(s, s.db).Hits
	n, err := s.read(s.Context(), id)
	if err != nil {
		s.Fatal(err)
	}
	return n, cacheStats(s, s.db).Hits > before
}

func (s *lockSite) warm(id int) (n int) {
	s.Helper()
	s.await("a hit", func() (hit bool) {
		n, hit = s.hit(id)
		return hit
	})
	return n
}

func (s *lockSite) begin(statements ...string) *sql.Tx {
	s.Helper()
	tx := must(s.db.BeginTx(s.Context(), nil))
	for _, text := range statements {
		execute(s, tx, text)
	}
	return tx
}

func (s *lockSite) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// later starts a call, and returns once it has asked for its lock.
func (s *lockSite) later(call func() error) (wait func() error) {
	s.Helper()
	open, ended := s.locks().Open, make(chan error, 1)
	go func() { ended <- call() }()
	s.awaitOpen(open + 1)
	return func() error { return <-ended }
}

// holdsUp reports whether a read of the row can get no lock for now. Its deadline cuts its wait short, and does not fail it.
func (s *lockSite) holdsUp(id int) bool {
	s.Helper()
	ctx, cancel := context.WithTimeout(s.Context(), 600*time.Millisecond)
	defer cancel()
	before := cacheStats(s, s.db).Bypasses["no-lock"]
	_, err := s.read(ctx, id)
	s.check(err)
	return cacheStats(s, s.db).Bypasses["no-lock"] > before
}

func increment(id int) string { return fmt.Sprint("UPDATE t SET n = n + 1 WHERE id = ", id) }

// TestLocking runs its parts all at once, whatever -parallel is, since they mostly wait.
func TestLocking(t *testing.T) {
	t.Parallel()
	var parts sync.WaitGroup
	defer parts.Wait()
	for name, test := range map[string]func(*testing.T){
		"postgres":                  func(t *testing.T) { testLockingOn(t, "postgres") },
		"sqlite":                    func(t *testing.T) { testLockingOn(t, "sqlite") },
		"a real deadlock, and COPY": testARealDeadlockIsLeftToTheDatabase,
		"serial":                    testSerialLocksEverything,
		"timestamp":                 testARejectedStatementRunsOnce,
		"two serves, and none":      testTwoServesAndNone,
		"SQLite's writes":           testSQLiteLocksByTheText,
	} {
		parts.Go(func() { t.Run(name, test) })
	}
}

func TestMySQLLocking(t *testing.T) { testLockingOn(t, "mysql") }

func testLockingOn(t *testing.T, inner string) {
	s := newLockSite(t, inner, coherence.ServeOptions{})
	s.run("each read and write takes a lock", testEachStatementTakesALock)
	s.run("a transaction's locks last until it ends", testATransactionKeepsItsLocks)
	s.run("a context ends while waiting", testAContextEndsWhileWaiting)
	s.run("a large transaction", testALargeTransactionLocksTables)
	s.run("a lock in the database", testADeadlockThroughTheDatabase)
	if inner != "mysql" || *allModes {
		s.run("a read beside its own transaction", testAReadBesideItsOwnTransaction)
	}
}

func testEachStatementTakesALock(s *lockSite) {
	cache, runs := must(sqlcache.From(s.db)), 0
	compute := func() {
		must(sqlcache.Compute(s.Context(), cache, "n", func(ctx context.Context) (int, error) {
			runs++
			return s.read(ctx, 1)
		}))
	}
	s.warm(1)
	compute()
	before := s.locks()
	_, hit := s.hit(1)
	compute()
	must(queryText(s.Context(), s.db, "/* sqlcache:bypass */ SELECT n FROM t"))
	execute(s, s.db, increment(1))
	after := s.locks()
	if !hit || runs != 1 || after.Reads != before.Reads+3 || after.Writes != before.Writes+1 || after.Manager != "writer-first" || after.Workers != 100 {
		s.Errorf("hit: %t, %d computations, and the locks went from %+v to %+v", hit, runs, before, after)
	}

	n := s.warm(1)
	compute()
	tx := s.begin(increment(1))
	var got int
	wait := s.later(func() (err error) {
		got, err = sqlcache.Compute(s.Context(), cache, "n", func(ctx context.Context) (int, error) { return s.read(ctx, 1) })
		return err
	})
	if s.check(errors.Join(tx.Commit(), wait())); got != n+1 {
		s.Errorf("a computed value that waited for a write is %d, want %d", got, n+1)
	}
}

func testATransactionKeepsItsLocks(s *lockSite) {
	conn := must(s.db.Conn(s.Context()))
	defer conn.Close()
	for _, how := range []string{"Commit", "Rollback", "COMMIT", "Close"} {
		want := s.warm(1)
		s.warm(2)
		var end func() error
		if how == "Commit" || how == "Rollback" {
			tx := s.begin(increment(1))
			end = map[string]func() error{"Commit": tx.Commit, "Rollback": tx.Rollback}[how]
		} else {
			execute(s, conn, "BEGIN")
			execute(s, conn, increment(1))
			end = func() error {
				if how == "Close" {
					return conn.Raw(func(c any) error { return c.(interface{ Close() error }).Close() })
				}
				_, err := conn.ExecContext(s.Context(), how)
				return err
			}
		}
		if strings.EqualFold(how, "commit") {
			want++
		}
		var got int
		wait := s.later(func() (err error) {
			got, err = s.read(s.Context(), 1)
			return err
		})
		if _, hit := s.hit(2); !hit {
			s.Error("another row was no hit")
		}
		timeouts := s.locks().Timeouts
		if s.check(errors.Join(end(), wait())); got != want || s.locks().Timeouts != timeouts {
			s.Errorf("after %s the read returned %d, want %d; %+v", how, got, want, s.locks())
		}
	}
	_ = conn.Raw(func(any) error { return driver.ErrBadConn }) // so that the pool drops it
}

func testAContextEndsWhileWaiting(s *lockSite) {
	n := s.warm(1)
	tx := s.begin(increment(1))
	if !s.holdsUp(1) {
		s.Error("the read got a lock")
	}
	ctx, cancel := context.WithCancel(s.Context())
	defer cancel()
	read := s.later(func() error { _, err := s.read(ctx, 1); return err })
	write := s.later(func() error { _, err := s.db.ExecContext(ctx, increment(1)); return err })
	cancel()
	if r, w := read(), write(); !errors.Is(r, context.Canceled) || !errors.Is(w, context.Canceled) {
		s.Errorf("the read gave %v, and the write %v", r, w)
	}
	if s.check(tx.Commit()); s.warm(1) != n+1 {
		s.Error("the cancelled write was sent")
	}
}

func testAReadBesideItsOwnTransaction(s *lockSite) {
	n := s.warm(1)
	tx := s.begin(increment(1))
	before := s.locks()
	const reads = 20
	for range reads {
		if got, hit := s.hit(1); got != n || hit {
			s.Errorf("got %d, want %d; hit: %t", got, n, hit)
		}
	}
	// Only the first waits.
	if after := s.locks(); after.Timeouts != before.Timeouts+reads || after.Waited-before.Waited > 5*time.Second {
		s.Errorf("the locks went from %+v to %+v", before, after)
	}
	if s.check(tx.Commit()); s.warm(1) != n+1 {
		s.Error("the write was lost")
	}
}

func testALargeTransactionLocksTables(s *lockSite) {
	const rows, mostLocks = 100, 65
	tx, before := s.begin(), s.locks()
	for id := range rows {
		execute(s, tx, fmt.Sprintf("INSERT INTO t VALUES (%d, 0, 0)", 100+id))
	}
	if after := s.locks(); after.Open != mostLocks || after.Writes != before.Writes+rows || !s.holdsUp(2) {
		s.Errorf("the locks went from %+v to %+v", before, after)
	}
	s.check(tx.Rollback())
}

func testADeadlockThroughTheDatabase(s *lockSite) {
	n := s.warm(1)
	tx := s.begin() // on SQLite, that is BEGIN IMMEDIATE
	if s.inner != "sqlite" {
		must(queryText(s.Context(), tx, "SELECT n FROM t WHERE id = 1 FOR UPDATE"))
	}
	before := s.locks()
	wait := s.later(func() error { _, err := s.db.ExecContext(s.Context(), increment(1)); return err })
	s.await("the write to have its lock", func() bool { return s.locks().Writes > before.Writes })
	execute(s, tx, increment(1))
	if s.check(errors.Join(tx.Commit(), wait())); s.locks().Deadlocks != before.Deadlocks+1 || s.warm(1) != n+2 {
		s.Errorf("the locks went from %+v to %+v", before, s.locks())
	}
}

func testARealDeadlockIsLeftToTheDatabase(t *testing.T) {
	s := newLockSite(t, "postgres", coherence.ServeOptions{Locking: coherence.LockingNoPreference})
	x, y := s.begin(increment(1)), s.begin(increment(2))
	finish := func(tx *sql.Tx, id int) error {
		if _, err := tx.ExecContext(t.Context(), increment(id)); err != nil {
			return errors.Join(err, tx.Rollback())
		}
		return tx.Commit()
	}
	wait := s.later(func() error { return finish(x, 2) })
	err := errors.Join(finish(y, 1), wait())
	if e, ok := errors.AsType[*pq.Error](err); !ok || e.Code != "40P01" || s.warm(1) != 1 || s.warm(2) != 1 || s.locks().Deadlocks != 2 {
		t.Errorf("got %v, with %+v", err, s.locks())
	}

	tx := s.begin()
	copying := must(tx.PrepareContext(t.Context(), "COPY t FROM STDIN"))
	must(copying.ExecContext(t.Context(), 4, 0, 0))
	must(copying.ExecContext(t.Context()))
	if !s.holdsUp(1) {
		t.Error("a COPY took no lock")
	}
	s.check(errors.Join(copying.Close(), tx.Commit()))
	s.awaitOpen(0)
}

func testSerialLocksEverything(t *testing.T) {
	s := newLockSite(t, "sqlite", coherence.ServeOptions{Locking: coherence.LockingSerial})
	tx := s.begin(increment(1))
	if !s.holdsUp(2) {
		t.Error("a read of another row went beside a transaction")
	}
	s.check(tx.Commit())

	timeouts := s.locks().Timeouts
	rows := must(s.db.QueryContext(t.Context(), "/* sqlcache:bypass */ SELECT id FROM t"))
	for rows.Next() {
		execute(t, s.db, increment(2))
	}
	if s.check(rows.Err()); s.locks().Timeouts != timeouts || s.warm(2) != 3 {
		t.Errorf("writing while rows were open: %+v", s.locks())
	}
}

func testARejectedStatementRunsOnce(t *testing.T) {
	s := newLockSite(t, "postgres", coherence.ServeOptions{Locking: coherence.LockingTimestamp})
	old := s.begin(increment(2))
	s.warm(1)
	before := s.locks()
	execute(t, old, increment(1))
	s.check(old.Commit())
	if after := s.locks(); after.Rejections != before.Rejections+1 || after.Writes != before.Writes+1 || s.warm(1) != 1 {
		t.Errorf("the locks went from %+v to %+v, and the row is %d", before, after, s.warm(1))
	}
}

func testTwoServesAndNone(t *testing.T) {
	s := newLockSite(t, "sqlite", coherence.ServeOptions{Workers: 7})
	stopSecond := startServe(t, s.bus, coherence.ServeOptions{Locking: coherence.LockingNoPreference, Workers: 9})
	tx := s.begin(increment(1))
	if !s.holdsUp(1) || s.locks().Workers != 7 {
		t.Errorf("beside a second: %+v", s.locks())
	}
	s.stopServe()
	s.await("the second to have the lock", func() bool { return s.locks().Workers == 9 && s.holdsUp(1) })
	s.check(tx.Commit())
	s.warm(1)

	stopSecond()
	s.await("no manager", func() bool { return s.locks().Manager == "" })
	before := cacheStats(t, s.db)
	execute(t, s.db, increment(1))
	n, hit := s.hit(1)
	if after := cacheStats(t, s.db); n != 2 || hit || after.Bypasses["no-lock"] != before.Bypasses["no-lock"]+1 || after.Locks.Unavailable != before.Locks.Unavailable+2 {
		t.Errorf("with none: got %d, with bypasses %v and %+v", n, after.Bypasses, after.Locks)
	}
	startServe(t, s.bus, coherence.ServeOptions{})
	if n := s.warm(1); n != 2 {
		t.Errorf("with a third: got %d", n)
	}
}

// SQLite's changes are learnt as a write runs, so its locks come from an analysis of their own.
func testSQLiteLocksByTheText(t *testing.T) {
	s := newLockSite(t, "sqlite", coherence.ServeOptions{})
	for _, c := range []struct {
		text       string
		args       []any
		held, free int // rows, or 0
	}{
		{"UPDATE t SET n = ? WHERE id = ?", []any{2, 1}, 1, 2},
		{"UPDATE t AS x SET n = (SELECT max(val) FROM r WHERE id = :a) WHERE x.id IN (:b, 3)", []any{sql.Named("a", 2), sql.Named("b", 1)}, 1, 2},
		{"UPDATE t SET m = 1", nil, 0, 1},
		{"UPDATE t SET id = 9 WHERE id = 3", nil, 2, 0},
		{"WITH w AS (SELECT 1) DELETE FROM main.T WHERE id = '1' AND id IN (SELECT * FROM w)", nil, 1, 2},
		{"INSERT OR IGNORE INTO t (n, id) VALUES (2, ?), (2, 9)", []any{1}, 1, 2},
		{"REPLACE INTO t VALUES (1, 0, 0)", nil, 2, 0},
		{"INSERT INTO r VALUES (1, 1, 1)", nil, 0, 1},
	} {
		tx := s.begin()
		execute(t, tx, c.text, c.args...)
		if c.held != 0 && !s.holdsUp(c.held) {
			t.Errorf("%s did not hold up row %d", c.text, c.held)
		}
		if timeouts := s.locks().Timeouts; c.free != 0 {
			if s.hit(c.free); s.locks().Timeouts != timeouts {
				t.Errorf("%s held up row %d", c.text, c.free)
			}
		}
		s.check(tx.Rollback())
	}
}

func TestLinearizableUnderLocking(t *testing.T) {
	for i, manager := range option.Lockings {
		for j, inner := range []string{"pgx", "sqlite", "mysql"} {
			if !*allModes && i != 3*j {
				continue
			}
			t.Run(manager+"/"+inner, func(t *testing.T) {
				spell := mysqlSpelling.Replace
				if inner != "mysql" {
					t.Parallel()
					spell = func(text string) string { return text }
				}
				s := newLockSite(t, inner, coherence.ServeOptions{Locking: coherence.Locking(manager), Workers: 3})
				checkLinearizableIn(t, spell, 60, s.db)
				s.awaitOpen(0)
				t.Logf("%+v", s.locks())
			})
		}
	}
}
