package driver_test

import (
	"context"
	"database/sql"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

// These tests stop a call at the point where a race would hurt, with a proxy
// or a row lock, so each fails every time if its guard is missing.

// patience bounds the wait for something that must happen. Only a failing test spends it.
const patience = 30 * time.Second

const (
	stageRead  = "SELECT v FROM item WHERE grp = 10 ORDER BY id LIMIT 1"
	stageWrite = "UPDATE item SET v = $1 WHERE id = 1"
)

// A stage is a database in which stageRead gives "before".
type stage struct {
	*testing.T
	inner   string
	proxy   *pgtest.Proxy
	bare    *sql.DB
	proxied *sql.DB // cached, through the proxy
	direct  *sql.DB // cached, around it
}

func onStage(t *testing.T, name string, play func(s stage)) {
	t.Helper()
	for _, inner := range postgresDrivers {
		t.Run(inner+"/"+name, func(t *testing.T) { play(newStage(t, inner, pgtest.New(t))) })
	}
}

func newStage(t *testing.T, inner string, d *pgtest.Database) stage {
	t.Helper()
	s := stage{T: t, inner: inner, proxy: pgtest.NewProxy(t, d.Addr()), bare: openHandle(t, inner, d.DSN())}
	s.proxied = openHandle(t, "sqlcache-"+inner, d.Via(s.proxy).DSN("cache_ttl=0"))
	s.direct = openHandle(t, "sqlcache-"+inner, d.DSN("cache_ttl=0"))
	t.Cleanup(s.proxy.Cut) // or Close would wait for a call that a failed test left held
	execute(t, s.bare, `CREATE TABLE item (id int PRIMARY KEY, grp int, v text);
		INSERT INTO item VALUES (1, 10, 'before'), (2, 20, 'other');
		CREATE TABLE part (item_id int REFERENCES item DEFERRABLE INITIALLY DEFERRED)`)
	return s
}

func (s stage) expect(db *sql.DB, want string) {
	s.Helper()
	ctx, cancel := context.WithTimeout(s.Context(), patience)
	defer cancel()
	if got, err := queryText(ctx, db, stageRead); err != nil || got != want {
		s.Fatalf("read %q, %v; want %q", got, err, want)
	}
}

func (s stage) await(what string, done func() bool) {
	s.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.Fatalf("gave up waiting for %s", what)
		}
	}
}

// awaitHit reads until it gets a hit. Every answer on the way must be right too.
func (s stage) awaitHit(db *sql.DB, want string) {
	s.Helper()
	before := cacheStats(s, db).Hits
	s.await("a hit", func() bool {
		s.expect(db, want)
		return cacheStats(s, db).Hits > before
	})
}

func (s stage) awaitAnswer(query, want string) {
	s.Helper()
	s.await(query+" to give "+want, func() bool {
		got, err := queryText(s.Context(), s.bare, query)
		return err == nil && got == want
	})
}

func (s stage) awaitBlocked() {
	s.Helper()
	s.awaitAnswer("SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'", "1")
}

func (s stage) awaitCaught(h *pgtest.Hold) {
	s.Helper()
	select {
	case <-h.Caught():
	case <-time.After(patience):
		s.Fatal("the reply never reached the proxy")
	}
}

// start runs call in the background, and returns a function that waits for its error.
func (s stage) start(call func() error) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- call() }()
	return func() error {
		s.Helper()
		s.await("a call to return", func() bool { return len(done) > 0 })
		return <-done
	}
}

func (s stage) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// lockRows makes writes to item, and the check of part's foreign key, wait for unlock.
func (s stage) lockRows(where string) (unlock func()) {
	s.Helper()
	tx, err := s.bare.BeginTx(s.Context(), nil)
	s.must(err)
	execute(s, tx, "SELECT FROM item WHERE "+where+" FOR UPDATE")
	return func() { s.must(tx.Rollback()) }
}

// writeLater pins a connection, since the pool would retry a write that lib/pq lost.
func (s stage) writeLater(ctx context.Context) func() error {
	return func() error {
		conn, err := s.proxied.Conn(ctx)
		if err != nil {
			return err
		}
		defer func() { _ = conn.Close() }()
		_, err = conn.ExecContext(ctx, stageWrite, "after")
		return err
	}
}

func (s stage) commitLater() func() error {
	s.Helper()
	tx, err := s.proxied.BeginTx(s.Context(), nil)
	s.must(err)
	execute(s, tx, stageWrite, "after")
	execute(s, tx, "INSERT INTO part VALUES (2)")
	return tx.Commit
}

// A write is visible in the database before its client hears so. Only the
// fence keeps the old result from being served in between.
func TestFenceCoversAnUnacknowledgedCommit(t *testing.T) {
	for _, c := range []struct {
		name, reply string
		write       func(s stage) func() error
	}{
		{"autocommit", "UPDATE 1", func(s stage) func() error { return s.writeLater(s.Context()) }},
		{"Commit", "COMMIT", stage.commitLater},
		{"RETURNING", "UPDATE 1", func(s stage) func() error {
			return func() error {
				_, err := queryText(s.Context(), s.proxied, stageWrite+" RETURNING id", "after")
				return err
			}
		}},
		{"script", "COMMIT", func(s stage) func() error {
			return func() error {
				_, err := s.proxied.ExecContext(s.Context(), "BEGIN; UPDATE item SET v = 'after' WHERE id = 1; COMMIT")
				return err
			}
		}},
	} {
		onStage(t, c.name, func(s stage) {
			write := c.write(s)
			s.awaitHit(s.proxied, "before")
			s.awaitHit(s.direct, "before")

			hold := s.proxy.HoldReply(c.reply + "\x00")
			wait := s.start(write)
			s.awaitCaught(hold)
			s.awaitAnswer(stageRead, "after")
			s.expect(s.proxied, "after")
			s.expect(s.direct, "after")

			hold.Release()
			s.must(wait())
			s.awaitHit(s.proxied, "after")
			s.awaitHit(s.direct, "after")
		})
	}
}

// startHeldRead returns once the database has answered "before" to a read.
// The answer reaches the cache on finish.
func (s stage) startHeldRead() (finish func()) {
	s.Helper()
	hold := s.proxy.HoldReply("before")
	var got string
	wait := s.start(func() (err error) {
		got, err = queryText(s.Context(), s.proxied, stageRead)
		return err
	})
	s.awaitCaught(hold)
	return func() {
		s.Helper()
		hold.Release()
		if err := wait(); err != nil || got != "before" {
			s.Fatalf("the held read gave %q, %v", got, err)
		}
	}
}

// A write can come and go between a query's answer and its arrival. It finds
// no result to invalidate, so only the fill check keeps that answer out.
func TestFillOvertakenByAWriteIsNotKept(t *testing.T) {
	for name, write := range map[string]string{
		"update": "UPDATE item SET v = 'after' WHERE id = 1",
		"insert": "INSERT INTO item VALUES (0, 10, 'after')",
		"DDL":    "ALTER TABLE item ALTER v TYPE text USING 'after'",
	} {
		onStage(t, name, func(s stage) {
			finish := s.startHeldRead()
			execute(s, s.direct, write)
			finish()
			s.awaitHit(s.proxied, "after")
		})
	}
	onStage(t, "nor joined", func(s stage) {
		finish := s.startHeldRead()
		execute(s, s.proxied, stageWrite, "after")
		s.expect(s.proxied, "after")
		finish()
		s.awaitHit(s.proxied, "after")
	})
	onStage(t, "begun under the fence", func(s stage) {
		unlock := s.lockRows("id = 1")
		wait := s.start(s.writeLater(s.Context()))
		s.awaitBlocked()
		finish := s.startHeldRead()
		unlock()
		s.must(wait())
		finish()
		s.awaitHit(s.proxied, "after")
	})
	// Without this, a cache that never kept a slow read would pass the rest.
	onStage(t, "unless the write is to another row", func(s stage) {
		finish := s.startHeldRead()
		execute(s, s.direct, "UPDATE item SET v = 'after' WHERE id = 2")
		finish()
		s.expect(s.proxied, "before")
		if stats := cacheStats(s, s.proxied); stats.Hits != 1 {
			s.Errorf("the held read was not kept: %+v", stats)
		}
	})
}

// commitsLater checks the cache around a write whose client has had an error,
// while its backend still waits for unlock.
func (s stage) commitsLater(err error, unlock func()) {
	s.Helper()
	if err == nil {
		s.Fatal("the write returned no error")
	}
	// Each of these reads is right, and wrong to keep.
	for range 20 {
		s.expect(s.direct, "before")
		time.Sleep(10 * time.Millisecond)
	}
	unlock()
	s.awaitAnswer(stageRead, "after")
	s.awaitHit(s.direct, "after")
}

func TestAbandonedWriteThatCommitsLater(t *testing.T) {
	onStage(t, "cut off", func(s stage) {
		s.awaitHit(s.direct, "before")
		unlock := s.lockRows("id = 1")
		wait := s.start(s.writeLater(s.Context()))
		s.awaitBlocked()
		s.proxy.DropCancels()
		s.proxy.Cut()
		s.commitsLater(wait(), unlock)
	})
	onStage(t, "cut off in Commit", func(s stage) {
		s.awaitHit(s.direct, "before")
		unlock := s.lockRows("id = 2")
		wait := s.start(s.commitLater())
		s.awaitBlocked()
		s.proxy.DropCancels()
		s.proxy.Cut()
		s.commitsLater(wait(), unlock)
	})
	onStage(t, "cut off, and its handle closed", func(s stage) {
		s.awaitHit(s.direct, "before")
		unlock := s.lockRows("id = 2")
		wait := s.start(s.commitLater())
		s.awaitBlocked()
		s.proxy.DropCancels()
		s.proxy.Cut()
		err := wait()
		_ = s.proxied.Close()
		s.commitsLater(err, unlock)
	})
	onStage(t, "cancelled", func(s stage) {
		s.awaitHit(s.direct, "before")
		unlock := s.lockRows("id = 1")
		ctx, cancel := context.WithCancel(s.Context())
		wait := s.start(s.writeLater(ctx))
		s.awaitBlocked()
		s.proxy.DropCancels()
		cancel()
		if s.inner == "postgres" {
			// lib/pq goes on waiting for the server's answer to its cancel request.
			s.await("the cancel request", func() bool { return s.proxy.Traffic().Cancels > 0 })
			s.proxy.Cut()
		}
		s.commitsLater(wait(), unlock)
	})
}

func TestHitsReturnAfterACancelledWrite(t *testing.T) {
	onStage(t, "that never commits", func(s stage) {
		s.awaitHit(s.proxied, "before")
		unlock := s.lockRows("id = 1")
		defer unlock()
		ctx, cancel := context.WithCancel(s.Context())
		wait := s.start(s.writeLater(ctx))
		s.awaitBlocked()
		cancel()
		if wait() == nil {
			s.Fatal("the write returned no error")
		}
		s.awaitHit(s.proxied, "before")
	})
}

func TestServerRestart(t *testing.T) {
	server := pgtest.Start(t)
	for _, inner := range postgresDrivers {
		t.Run(inner, func(t *testing.T) {
			s := newStage(t, inner, server.New(t))
			s.awaitHit(s.direct, "before")
			server.Restart(t)
			// As with the bare driver, a call on a dead connection may fail.
			s.await("a write to get through", func() bool { return s.writeLater(t.Context())() == nil })
			s.await("a read to get through", func() bool { return s.direct.PingContext(t.Context()) == nil })
			s.awaitHit(s.direct, "after")
		})
	}
}
