package feedtest

import (
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// longestLag is the promise: a feed that breaks stops hits within it.
const longestLag = 2 * time.Second

const killFeeds = `SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()
	AND (backend_type = 'walsender' OR query LIKE '%_sqlcache.read%')`

// underLoad has another program write each of many rows once, while the handles
// read them all. Since no row is written twice, a lost change stays wrong.
func (s *site) underLoad(faults func(), handles ...*handle) {
	s.tb.Helper()
	const rows = 150
	query := func(id int) string { return "SELECT v FROM t WHERE id = " + strconv.Itoa(1000+id) }
	s.outside.exec("DELETE FROM t WHERE id >= 1000; INSERT INTO t SELECT 1000 + g, 0, 'old' FROM generate_series(0, " + strconv.Itoa(rows) + ") g")
	s.settle(handles...)
	for _, h := range handles {
		h.warm("old", query(0))
	}

	var wg sync.WaitGroup
	var written sync.Map // id to time.Time
	done := make(chan struct{})
	repeat := func(pause time.Duration, step func(i int) error) {
		wg.Go(func() {
			for i := 0; ; i++ {
				select {
				case <-done:
					return
				case <-time.After(pause):
				}
				if err := step(i); err != nil {
					s.tb.Error(err)
					return
				}
			}
		})
	}
	repeat(25*time.Millisecond, func(i int) error {
		_, err := s.outside.db.Exec("UPDATE t SET v = 'new' WHERE id = $1 AND id < $2", 1000+i, 1000+rows)
		written.Store(i, time.Now())
		return err
	})
	for _, h := range handles {
		repeat(5*time.Millisecond, func(int) error {
			for id := range rows {
				began := time.Now()
				got, err := h.text(query(id))
				if at, ok := written.Load(id); err == nil && ok && got != "new" && began.Sub(at.(time.Time)) > longestLag {
					err = fmt.Errorf("row %d is stale %v after its write", id, began.Sub(at.(time.Time)))
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	func() {
		defer wg.Wait()
		defer close(done)
		faults()
	}()
	s.settle(handles...)
	for id := range rows {
		want := s.outside.query(query(id))
		for _, h := range handles {
			h.expect(want, query(id))
		}
	}
}

func TestKillingTheFeedsConnectionLosesNoChange(t *testing.T) {
	eachFeed(t, func(t *testing.T, driver string, feed sqlcache.Feed) {
		s := newSite(t, driver).install(feed)
		h := s.open("cache_feed=" + string(feed))
		s.underLoad(func() {
			for range 4 {
				time.Sleep(300 * time.Millisecond)
				eventually(t, "a connection to kill", func() bool { return s.admin.query(killFeeds) != "0" })
			}
		}, h)
		if flushes := h.stats().Feed.Flushes; (flushes > 0) != (feed == sqlcache.FeedLogical) {
			t.Errorf("%d flushes: a slot is lost with its connection, and a place in the log is not", flushes)
		}
		check(t, h.db.Close())
		eventually(t, "the slot to go", func() bool {
			return s.admin.query("SELECT count(*) FROM pg_replication_slots WHERE database = current_database()") == "0"
		})
	})
}

func TestAStalledFeedStopsHitsAndRecovers(t *testing.T) {
	eachFeed(t, func(t *testing.T, driver string, feed sqlcache.Feed) {
		s := newSite(t, driver).install(feed)
		proxy := pgtest.NewProxy(t, s.postgres.Addr())
		h := open(t, "sqlcache-"+driver, s.postgres.Via(proxy).DSN("cache_size=16MB", "cache_feed="+string(feed)))
		h.warm("a", row1)
		h.warm("b", row2)
		hold := proxy.HoldReply("stalled") // only the feed will see it
		s.outside.exec("UPDATE t SET v = 'stalled' WHERE id = 1")
		<-hold.Caught()
		time.Sleep(longestLag)
		if _, hit := h.read(row2); hit || h.stats().Bypasses["no-feed"] == 0 || h.stats().Feed.Following {
			t.Fatalf("hits go on: %s", h.describe())
		}
		h.expect("stalled", row1)
		h.warm("stalled", row1) // with the connection still held
		hold.Release()
	})
}

func TestLosingTheInstallFailsNoQuery(t *testing.T) {
	t.Parallel()
	s := newSite(t, "postgres").install(sqlcache.FeedTriggers)
	h := s.open("cache_feed=triggers")
	h.warm("a", row1)
	s.admin.exec(install.PostgresUninstall(""))
	s.outside.exec("UPDATE t SET v = 'unseen' WHERE id = 1")
	time.Sleep(longestLag)
	h.db.SetMaxIdleConns(0) // new connections too
	h.expect("unseen", row1)
	expectError(t, fmt.Errorf("%s", h.stats().Feed.Problem), "sqlcache install")
	s.install(sqlcache.FeedTriggers)
	h.warm("unseen", row1)
	s.outside.exec("UPDATE t SET v = 'seen' WHERE id = 1")
	h.warm("seen", row1)
}

// Replication reports a commit that is waiting for a standby, and so is not visible.
func TestACommitThatIsReportedBeforeItIsVisible(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, "wal_level=logical", "synchronous_standby_names=absent", "synchronous_commit=local")
	s := siteOn(t, "pgx", server.New(t)).install(sqlcache.FeedLogical)
	h := s.open("cache_feed=logical")
	h.warm("a", row1)
	committed := make(chan error)
	go func() {
		_, err := s.outside.db.Exec("SET LOCAL synchronous_commit = on; UPDATE t SET v = 'late' WHERE id = 1")
		committed <- err
	}()
	const waiting = " FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
	eventually(t, "the commit", func() bool { return s.admin.query("SELECT count(*)"+waiting) == "1" })
	s.settle(h)
	h.warm("a", row1)
	s.admin.query("SELECT pg_cancel_backend(pid)" + waiting)
	check(t, <-committed)
	h.warm("late", row1)

	server.Restart(t)
	eventually(t, "new connections", func() bool { return s.outside.db.Ping() == nil && s.admin.db.Ping() == nil && h.db.Ping() == nil })
	h.warm("late", row1)
	s.outside.exec("UPDATE t SET v = 'restarted' WHERE id = 1")
	h.warm("restarted", row1)
}

// An open transaction can leave the log flushed to the middle of a record, where the stream waits.
func TestAnOpenTransactionStopsNoHits(t *testing.T) {
	eachFeed(t, func(t *testing.T, driver string, feed sqlcache.Feed) {
		s := siteOn(t, driver, pgtest.Start(t, "wal_level=logical", "autovacuum=off").New(t)).install(feed)
		h := s.open("cache_feed=" + string(feed))
		const count = "SELECT count(*) FROM t WHERE grp = 30"
		h.warm("0", count)
		tx, err := s.outside.db.Begin()
		check(t, err)
		_, err = tx.Exec("INSERT INTO t SELECT g, 30, repeat('x', 500) FROM generate_series(10, 209) g")
		check(t, err)
		time.Sleep(longestLag)
		eventually(t, "hits", func() bool { return h.stats().Feed.Following })
		h.expectHit("0", count)
		s.settle(h) // later transactions pass it
		check(t, tx.Commit())
		h.warm("200", count)
	})
}

func TestCloseLeavesNothingBehind(t *testing.T) {
	s := newSite(t, "postgres").install(sqlcache.FeedTriggers).install(sqlcache.FeedLogical)
	check(t, s.outside.db.Close())
	before := goleak.IgnoreCurrent()
	for _, option := range []string{"cache_feed=triggers", "cache_feed=logical", "cache_coherence=poll"} {
		h := s.open(option)
		h.warm("a", row1)
		check(t, h.db.Close())
	}
	goleak.VerifyNone(t, before)
	eventually(t, "the backends to go", func() bool {
		return s.admin.query("SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND usename = 'app'") == "0"
	})
}

// A crash empties the log, and with it the rows of a transaction that has yet to commit.
func TestACrashLosesNoChange(t *testing.T) {
	t.Parallel()
	s := siteOn(t, "postgres", pgtest.Start(t).New(t)).install(sqlcache.FeedTriggers)
	h := s.open("cache_coherence=validate")
	h.warm("a", row1)
	s.outside.exec("UPDATE t SET v = 'before' WHERE id = 1")
	s.outside.exec("BEGIN; UPDATE t SET v = 'prepared' WHERE id = 2; PREPARE TRANSACTION 'across'")
	_, _ = s.admin.db.Exec("COPY (SELECT) TO PROGRAM 'kill -9 $PPID'") // its own backend, and so an error
	eventually(t, "recovery", func() bool {
		reset, _ := s.admin.text("SELECT count(*) FROM _sqlcache.log")
		return reset == "0" && s.outside.db.Ping() == nil
	})
	eventually(t, "a hit", func() bool {
		hits := h.stats().Hits
		got, err := h.text(row1)
		if err == nil && got != "before" {
			t.Fatalf("got %q", got)
		}
		return h.stats().Hits > hits
	})
	h.warm("b", row2)
	s.outside.exec("COMMIT PREPARED 'across'")
	h.expect("prepared", row2)
}

func TestPeersLeaveASlotThatIsWaitingToItsReader(t *testing.T) {
	t.Parallel()
	s, bus := siteOn(t, "pgx", pgtest.Start(t, "wal_level=logical").New(t)).install(sqlcache.FeedLogical), natstest.Start(t)
	tx, err := s.outside.db.Begin()
	check(t, err)
	defer func() { _ = tx.Rollback() }()
	_, err = tx.Exec("UPDATE u SET v = v")
	check(t, err)
	var handles []*handle
	for range 2 {
		handles = append(handles, s.open("cache_feed=logical", "cache_nats="+bus.URL()))
		handles[len(handles)-1].expect("a", row1)
	}
	time.Sleep(4 * time.Second)
	eventually(t, "a single slot", func() bool { return s.admin.query("SELECT count(*) FROM pg_replication_slots") == "1" })
	check(t, tx.Rollback())
	s.settle(handles...)
}

func readers(handles []*handle) (list []*handle) {
	for _, h := range handles {
		if h.stats().Feed.Reader {
			list = append(list, h)
		}
	}
	return list
}

func TestOneHandleReadsForAll(t *testing.T) {
	eachFeed(t, func(t *testing.T, driver string, feed sqlcache.Feed) {
		s, bus := newSite(t, driver).install(feed), natstest.Start(t)
		var handles []*handle
		toNATS := map[*handle]*pgtest.Proxy{}
		for range 3 {
			proxy := pgtest.NewProxy(t, bus.Addr())
			// Under this scheme nothing but the feed stops hits, or empties the cache.
			h := s.open("cache_feed="+string(feed), "cache_coherence=ttl", "cache_ttl=1h", "cache_nats=nats://"+proxy.Addr())
			check(t, h.db.Ping())
			handles, toNATS[h] = append(handles, h), proxy
		}
		one := func() *handle {
			s.settle(handles...)
			eventually(t, "a single reader", func() bool {
				const slots = "SELECT count(*) FROM pg_replication_slots WHERE database = current_database()"
				return len(readers(handles)) == 1 && (feed == sqlcache.FeedTriggers || s.admin.query(slots) == "1")
			})
			s.settle(handles...)
			return readers(handles)[0]
		}
		reader := one()
		for _, h := range handles {
			s.try(h, false, []outsideWrite{{write: "UPDATE t SET v = v || '!' WHERE id = 1", changes: []string{row1}, kept: []string{row2}}})
		}

		s.underLoad(func() {
			toNATS[reader].Cut() // some messages are lost
			time.Sleep(500 * time.Millisecond)
			toNATS[reader].Pause()
			eventually(t, "another to take over", func() bool { return len(readers(handles)) > 1 })
			toNATS[reader].Resume()
			time.Sleep(500 * time.Millisecond)
		}, handles...)

		reader = one()
		check(t, reader.db.Close())
		for i, h := range handles {
			if h == reader {
				handles = append(handles[:i], handles[i+1:]...)
			}
		}
		one()
	})
}
