package behindtest

import (
	"context"
	"database/sql"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func TestAWriteIsAcknowledgedFromTheJournalAndSentLaterCoalesced(t *testing.T) {
	each(t, allDrivers, func(t *testing.T, s *site) {
		db := s.open(never)
		db.SetMaxOpenConns(1)
		s.hit(db, 0, readN, 1)
		for range 5 {
			s.postpone(db, increment, 2, 1)
		}
		s.want(s.bare, 0, readN, 1)
		if data, _ := os.ReadFile(s.journals()[0]); strings.Count(string(data), `"seq"`) != 5 {
			t.Fatalf("the journal holds %s", data)
		}
		s.want(db, 10, readN, 1)
		s.want(s.bare, 10, readN, 1)
		if got := s.stats(db); got.Applied != 5 || got.Statements != 1 || got.Flushes != 1 || got.Waiting != 0 || got.Waits != 1 {
			t.Fatalf("%+v", got)
		}
		s.hit(db, 10, readN, 1)

		prepared, err := db.PrepareContext(t.Context(), spell(s.driver, "UPDATE counter SET n = n - $1 WHERE id = $2"))
		s.check(err)
		_, err = prepared.ExecContext(sqlcache.WithWriteBehind(t.Context()), 3, 1)
		s.check(err)
		s.want(s.bare, 10, readN, 1)
		s.check(db.Close())
		s.want(s.bare, 7, readN, 1)
		s.want(s.bare, 0, "SELECT count(*) FROM "+s.markers())
		if left, _ := os.ReadDir(s.journal); len(left) > 0 {
			t.Errorf("Close left %v", left)
		}
	})
}

func TestTheIntervalFlushes(t *testing.T) {
	each(t, dialects, func(_ *testing.T, s *site) {
		db := s.open("cache_write_behind=20ms")
		for _, want := range []string{"1", "2"} {
			s.postpone(db, increment, 1, 1)
			s.eventually("a flush", func() bool { return s.text(s.bare, readN, 1) == want })
		}
	})
}

func TestWhateverDependsOnAWriteHasItFlushed(t *testing.T) {
	each(t, allDrivers, func(t *testing.T, s *site) {
		s.exec(s.bare, "CREATE VIEW tally AS SELECT sum(n) AS total FROM counter")
		db, sibling, off, excluding := s.open(never), s.plain(), s.plain("cache_mode=off"), s.plain("cache_exclude=counter")
		n := 0
		inTransaction := func(level sql.IsolationLevel) func() {
			return func() {
				tx := s.begin(sibling, level)
				s.want(tx, 0, "SELECT id - 1 FROM other") // which may take a snapshot
				s.want(tx, n, readN, 1)
				s.check(tx.Commit())
			}
		}
		for name, depend := range map[string]func(){
			"a sibling":           func() { s.hit(sibling, n, readN, 1) },
			"mode off":            func() { s.want(off, n, readN, 1) },
			"an excluded table":   func() { s.want(excluding, n, readN, 1) },
			"a bypass":            func() { s.want(db, n, "/* sqlcache:bypass */ "+readN, 1) },
			"another key":         func() { s.want(db, n, "SELECT n FROM counter WHERE slug = 'a'") },
			"a condition":         func() { s.want(db, 1, "SELECT count(*) FROM counter WHERE n = $1", n) },
			"a view":              func() { s.want(db, n, "SELECT total FROM tally") },
			"a clock":             func() { s.want(db, n, "SELECT max(n) FROM counter WHERE CURRENT_TIMESTAMP IS NOT NULL") },
			"a transaction":       inTransaction(sql.LevelDefault),
			"a serializable one":  inTransaction(sql.LevelSerializable),
			"a write of the row":  func() { s.exec(sibling, "UPDATE counter SET m = n WHERE id = 1") },
			"a write that reads":  func() { s.exec(sibling, "UPDATE other SET n = (SELECT n FROM counter WHERE id = 1)") },
			"one through a view":  func() { s.exec(sibling, "UPDATE other SET n = (SELECT total FROM tally)") },
			"a script":            func() { s.exec(sibling, "UPDATE other SET n = 0; DELETE FROM counter WHERE n < 0") },
			"one written through": func() { s.exec(db, mark+"UPDATE counter SET m = n WHERE id = 1") },
			"DDL":                 func() { s.exec(sibling, "CREATE TABLE later (n int)") },
			"Raw": func() {
				conn := s.conn(sibling)
				s.check(sqlcache.Raw(conn, func(any) error { return nil }))
				s.check(conn.Close())
			},
			"a computed value": func() {
				for range 2 {
					got, err := sqlcache.Compute(t.Context(), s.cache(db), "n", func(ctx context.Context) (n int, err error) {
						return n, db.QueryRowContext(ctx, spell(s.driver, readN), 1).Scan(&n)
					})
					if s.check(err); got != n {
						t.Fatalf("computed %d, want %d", got, n)
					}
					s.postpone(db, increment, 1, 1)
					n++
				}
				s.want(db, n, readN, 1)
			},
		} {
			t.Log(name)
			s.hit(sibling, n, readN, 1)
			s.postpone(db, increment, 1, 1)
			s.want(s.bare, n, readN, 1)
			n++
			depend()
			s.want(s.bare, n, readN, 1)
		}
	})
}

func TestWhatIsUnrelatedStaysAHitAndFlushesNothing(t *testing.T) {
	each(t, allDrivers, func(t *testing.T, s *site) {
		db := s.open(never)
		unrelated := map[string]any{"SELECT n FROM counter WHERE id = 2": 0, "SELECT slug FROM counter WHERE id = 1": "a", "SELECT count(*) FROM counter": 3, "SELECT n FROM other": 0}
		for query, want := range unrelated {
			s.hit(db, want, query)
		}
		s.postpone(db, increment, 1, 1)
		before := s.cache(db).Stats().Hits
		for query, want := range unrelated {
			s.want(db, want, query)
		}
		if hits := s.cache(db).Stats().Hits - before; hits != uint64(len(unrelated)) {
			t.Errorf("%d hits", hits)
		}
		s.want(db, 0, readN, 3)
		s.want(db, 0, "/* sqlcache:bypass */ "+readN, 3)
		s.exec(db, "INSERT INTO other VALUES (2, 2)")
		if rows := s.exec(db, increment, 1, 99); rows != 0 {
			t.Errorf("%d rows of none were affected", rows)
		}
		if s.postgres != nil {
			tx := s.begin(db, sql.LevelReadCommitted)
			s.exec(tx, "DELETE FROM other")
			s.check(tx.Commit())
		}
		if got := s.stats(db); got.Flushes != 0 || got.Waiting != 1 {
			t.Errorf("%+v", got)
		}
	})
}

func TestManyRowsShareAFence(t *testing.T) {
	each(t, dialects, func(t *testing.T, s *site) {
		const rows = 80
		for id := 4; id <= rows; id++ {
			s.exec(s.bare, "INSERT INTO counter (id) VALUES ($1)", id)
		}
		db := s.open(never)
		s.hit(db, 0, readN, rows)
		s.hit(db, "a", "SELECT slug FROM counter WHERE id = 1")
		for id := 1; id <= rows; id++ {
			s.postpone(db, increment, id, id)
		}
		if s.want(db, "a", "SELECT slug FROM counter WHERE id = 1"); s.stats(db).Flushes > 0 {
			t.Error("another column's read flushed")
		}
		s.want(db, rows, readN, rows)
		s.want(s.bare, rows*(rows+1)/2, "SELECT sum(n) FROM counter")
	})
}

// Each read must show all that was acknowledged before it began, and end though more keeps coming.
func TestReadsUnderASteadyStreamOfIncrements(t *testing.T) {
	each(t, dialects, func(t *testing.T, s *site) {
		handles := []*sql.DB{s.open(never), s.open(never), s.plain()}
		var begun, acknowledged atomic.Int64
		var done atomic.Bool
		var writers sync.WaitGroup
		for i := range 4 {
			writers.Go(func() {
				for !done.Load() {
					begun.Add(1)
					if _, err := handles[i%2].Exec(spell(s.driver, increment), 1, 1); err != nil {
						t.Error(err)
						return
					}
					acknowledged.Add(1)
				}
			})
		}
		for i := 0; (i < 45 || acknowledged.Load() < 50) && !t.Failed(); i++ {
			var n int64
			least := acknowledged.Load()
			if err := handles[i%3].QueryRow(spell(s.driver, readN), 1).Scan(&n); err != nil || n < least || n > begun.Load() {
				t.Errorf("read %d (%v), having acknowledged %d and begun %d", n, err, least, begun.Load())
			}
		}
		done.Store(true)
		writers.Wait()
		s.want(handles[2], acknowledged.Load(), readN, 1)
	})
}
