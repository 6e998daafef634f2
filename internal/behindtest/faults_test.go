package behindtest

import (
	"context"
	"database/sql"
	"errors"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func TestARefusedWriteIsKeptAndTakesNoOtherWithIt(t *testing.T) {
	each(t, allDrivers, func(t *testing.T, s *site) {
		db := s.open(never)
		s.postpone(db, increment, 999_990, 1)
		for range 20 {
			s.postpone(db, increment, 1, 1)
		}
		s.postpone(db, increment, 5, 2)
		s.postpone(db, increment, 7, 3)
		s.exec(s.bare, "DELETE FROM counter WHERE id = 3")
		s.want(db, 999_999, readN, 1)
		s.want(db, 5, readN, 2)

		kept, stats := s.refusals(), s.stats(db)
		if len(kept) != 12 || stats.Refused != 12 || stats.Applied != 11 || stats.Waiting != 0 {
			t.Fatalf("%d are kept: %+v", len(kept), stats)
		}
		for _, r := range kept {
			cause := "constraint"
			if r.Args[1] == "int:3" {
				cause = "row has gone"
			}
			if !strings.Contains(strings.ToLower(r.Error), cause) || !strings.HasPrefix(r.Statement, "UPDATE ") {
				t.Errorf("%+v", r)
			}
		}
		if rows := s.exec(db, increment, 1, 3); rows != 0 {
			t.Error("the row is still believed in")
		}
		s.postpone(db, increment, -9, 1)
		s.check(db.Close())
		if s.want(s.open(), 999_990, readN, 1); len(s.refusals()) != 12 {
			t.Error("some were reported twice")
		}
	})
}

func TestATransactionThatHoldsTheRowGoesAheadOfTheWrite(t *testing.T) {
	each(t, allDrivers, func(t *testing.T, s *site) {
		db, sibling := s.open(never), s.plain()
		locks := []string{"UPDATE counter SET n = 100 WHERE id = 1", "SELECT 1 FROM counter WHERE id = 1 FOR UPDATE"}
		if s.driver == "sqlite" {
			locks = locks[:1]
		}
		for _, lock := range locks {
			s.postpone(db, increment, 1, 1)
			tx := s.begin(sibling, sql.LevelDefault)
			s.exec(tx, lock)
			s.postpone(db, increment, 10, 1)
			s.exec(tx, "UPDATE counter SET n = 200 WHERE id = 1")
			s.want(tx, 200, readN, 1)
			s.check(tx.Commit())
			s.want(sibling, 210, readN, 1)
		}
		if got := s.stats(sibling); got.Timeouts > 0 || got.Overtaken == 0 && s.driver != "sqlite" {
			t.Errorf("%+v", got)
		}
	})
}

func TestATransactionSeesWhatIsWrittenBeforeItsFirstStatement(t *testing.T) {
	each(t, dialects, func(_ *testing.T, s *site) {
		db := s.open(never)
		tx := s.begin(db, sql.LevelSerializable)
		s.postpone(db, increment, 1, 1)
		prepared, err := tx.PrepareContext(s.Context(), "SELECT n FROM other")
		s.check(err)
		s.check(prepared.Close())
		s.want(tx, 1, readN, 1)
	})
}

func TestALockedRowHoldsUpOnlyWhatDependsOnIt(t *testing.T) {
	each(t, []string{"postgres", "mysql"}, func(t *testing.T, s *site) {
		c := s.start(s.journalled(never))
		outsider := s.begin(s.bare, sql.LevelReadCommitted)
		s.exec(outsider, "UPDATE counter SET n = 100 WHERE id = 1")
		for _, id := range []string{"1", "2", "1", "2"} {
			c.ask("exec " + mark + "UPDATE counter SET n = n + 1 WHERE id = " + id)
		}
		if n := c.ask("read SELECT n FROM counter WHERE id = 2"); n != "2" {
			t.Fatalf("read %s", n)
		}
		// The journal still has all four, and the marker says which are applied.
		c.kill()
		db := s.open(never)
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		s.want(db, 0, "SELECT n FROM other")
		if err := db.QueryRowContext(ctx, spell(s.driver, readN), 1).Scan(new(int)); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a read that cannot see an acknowledged write ended with %v", err)
		}
		s.check(outsider.Commit())
		s.want(db, 102, readN, 1)
		s.want(db, 2, readN, 2)
	})
}

func TestAReadThatCannotSeeItsOwnWriteFailsInTime(t *testing.T) {
	each(t, []string{"sqlite"}, func(t *testing.T, s *site) {
		db := s.open(never)
		s.want(db, 0, readN, 1)
		outsider := s.begin(s.bare, sql.LevelDefault)
		s.exec(outsider, "UPDATE other SET n = 1")
		s.postpone(db, increment, 1, 1)
		if err := db.QueryRow(readN, 1).Scan(new(int)); err == nil || !strings.Contains(err.Error(), "cannot be flushed") || s.stats(db).Timeouts != 1 {
			t.Errorf("%v: %+v", err, s.stats(db))
		}
		s.check(outsider.Rollback())
		s.want(db, 1, readN, 1)
	})
}

func (s *site) throughProxy() *pgtest.Proxy {
	if s.postgres != nil {
		proxy := pgtest.NewProxy(s, s.postgres.Addr())
		s.dsn = s.postgres.Via(proxy).DSN()
		return proxy
	}
	_, rest, _ := strings.Cut(s.dsn, "(")
	address, _, _ := strings.Cut(rest, ")")
	proxy := pgtest.NewProxy(s, address)
	s.dsn = strings.Replace(s.dsn, address, proxy.Addr(), 1)
	return proxy
}

func TestACommitWhoseOutcomeIsUnknownIsNotRepeated(t *testing.T) {
	each(t, []string{"postgres", "pgx", "mysql"}, func(t *testing.T, s *site) {
		proxy := s.throughProxy()
		db := s.open("cache_write_behind=10ms")
		s.want(db, 0, readN, 1)
		committed := "COMMIT\x00"
		if s.postgres == nil { // an OK that leaves no transaction open
			committed = "\x07\x00\x00\x01\x00\x00\x00\x02\x00\x00\x00"
		}
		hold := proxy.HoldReply(committed)
		s.postpone(db, increment, 1, 1)
		select {
		case <-hold.Caught():
		case <-time.After(30 * time.Second):
			t.Fatal("no commit came")
		}
		s.want(s.bare, 1, readN, 1)
		s.postpone(db, increment, 10, 1)
		proxy.Cut()
		s.eventually("a flush", func() bool { return s.stats(db).Waiting == 0 })
		if s.want(s.bare, 11, readN, 1); s.stats(db).Applied != 2 {
			t.Errorf("%+v", s.stats(db))
		}
	})
}

func TestCloseWithoutTheDatabaseLosesNothing(t *testing.T) {
	each(t, []string{"postgres", "pgx"}, func(t *testing.T, s *site) {
		db, admin := s.open(never), s.connect("postgres", strings.Replace(s.postgres.AdminDSN(), s.postgres.Name(), "postgres", 1))
		s.postpone(db, increment, 1, 1)
		s.exec(admin, "ALTER DATABASE "+s.postgres.Name()+" ALLOW_CONNECTIONS false")
		s.exec(admin, "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE datname = $1", s.postgres.Name())
		if err := db.Close(); err == nil || !strings.Contains(err.Error(), "stay in the journal") {
			t.Errorf("Close returned %v", err)
		}
		s.exec(admin, "ALTER DATABASE "+s.postgres.Name()+" ALLOW_CONNECTIONS true")
		s.want(s.open(), 1, readN, 1)
	})
}

func TestMarkersThatAreDroppedByForceLoseAndDoubleNothing(t *testing.T) {
	each(t, dialects, func(t *testing.T, s *site) {
		db := s.open(never)
		s.postpone(db, increment, 1, 1)
		s.exec(s.bare, "DELETE FROM "+s.markers())
		if s.want(db, 0, readN, 1); len(s.refusals()) != 1 {
			t.Errorf("kept: %v", s.refusals())
		}
		s.eventually("a new journal", func() bool {
			s.exec(db, increment, 0, 1)
			return s.stats(db).Waiting > 0
		})
		s.postpone(db, increment, 5, 1)
		s.want(db, 5, readN, 1)
	})
}

func TestTheJournalIsBounded(t *testing.T) {
	each(t, []string{"sqlite"}, func(t *testing.T, s *site) {
		db, note := s.open(never, "cache_size=1MB"), strings.Repeat("x", 20<<10)
		for range 100 {
			s.exec(db, mark+"UPDATE counter SET n = n + 1, note = $1 WHERE id = 1", note)
			if info, err := os.Stat(s.journals()[0]); err != nil || info.Size() > 3<<19 {
				t.Fatalf("the journal has %d bytes (%v)", info.Size(), err)
			}
		}
		if s.want(db, 100, readN, 1); s.stats(db).Deferred < 10 {
			t.Errorf("%+v", s.stats(db))
		}
	})
}

func TestAFlushDoesNotFailSQLiteAsBusy(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sqlite")
	s.exec(s.bare, "PRAGMA journal_mode = delete")
	s.install()
	s.dsn, _, _ = strings.Cut(s.dsn, "?")
	s.dsn += "?_pragma=synchronous(off)"
	db := s.open("cache_write_behind=1ms")
	db.SetMaxOpenConns(1)
	var wg sync.WaitGroup
	for _, statement := range []string{mark + addOne, "UPDATE other SET n = n + 1", "SELECT * FROM other"} {
		wg.Go(func() {
			for range 100 {
				if _, err := db.ExecContext(sqlcache.WithBypass(t.Context()), statement); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	s.want(db, 100, readN, 1)
	s.want(db, "wal", "PRAGMA journal_mode = wal")
	s.postpone(db, increment, 1, 1)
	s.want(db, "delete", "PRAGMA journal_mode = delete")
}
