//go:build unix

package clustertest

import (
	"database/sql"
	"fmt"
	"testing"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const (
	callbackRead = "cache_coherence=callback-read"
	callbackAll  = "cache_coherence=callback-all"
)

// isChatter is true of all but the heartbeats: a Beat, its Grant, and an Interest.
func isChatter(kind byte) bool { return kind > 2 && kind != interestKind }

// openHere returns a peer in the test's own process, where a transaction can be left open.
func (s *site) openHere(driver string) *sql.DB {
	s.tb.Helper()
	db, err := sql.Open("sqlcache-"+driver, s.dsn(s.postgres, append(s.options, "cache_size=32MB", "cache_nats="+natsURL(s.nats.Addr()))...))
	check(s.tb, err)
	s.tb.Cleanup(func() { _ = db.Close() })
	_, err = db.Exec("INSERT INTO marks VALUES (1)")
	check(s.tb, err)
	cache, err := sqlcache.From(db)
	check(s.tb, err)
	eventually(s.tb, "the handle to be coherent", func() bool { return cache.Stats().Cluster.Coherent })
	return db
}

// The defining rule of callback-read, which callback-all shares.
func TestCopiesAreCalledBackAtEachStatementAndHeldOffUntilTheEnd(t *testing.T) {
	for _, scheme := range []string{callbackRead, callbackAll} {
		t.Run(scheme, func(t *testing.T) {
			eachDriver(t, databases, func(t *testing.T, driver string) {
				s := newSite(t, driver).createItems()
				s.options = []string{scheme, "cache_update=invalidate"}
				r := s.start(other(driver))
				meet(t, r)
				w := s.openHere(driver)
				wire := s.listen("sqlcache.db.>")
				write := func(tx *sql.Tx, text string, args ...any) {
					t.Helper()
					_, err := tx.Exec(text, args...)
					check(t, err)
				}
				heldOff := func(want string, id int) {
					t.Helper()
					for range 2 {
						if got, hit := r.read(item(id)); got != want || hit {
							t.Errorf("row %d was read as %q, hit: %t; want %q from the database", id, got, hit, want)
						}
					}
				}
				begin := func(values ...string) *sql.Tx {
					t.Helper()
					for i, v := range values {
						r.warm(v, item(i+1))
					}
					tx, err := w.Begin()
					check(t, err)
					return tx
				}

				tx := begin("a", "b", "c")
				write(tx, "UPDATE t SET v = 'x' WHERE id = 1")
				heldOff("a", 1)
				r.expectHit("b", item(2))
				write(tx, "SAVEPOINT s")
				write(tx, "UPDATE t SET v = 'undone' WHERE id = 3")
				write(tx, "ROLLBACK TO s")
				write(tx, "UPDATE t SET v = 'y' WHERE id = 2")
				heldOff("b", 2)
				wire.subjectsOf(isFence)
				check(t, tx.Commit())
				r.expect("x", item(1))
				r.expect("y", item(2))
				if again := wire.subjectsOf(isFence); len(again) > 0 {
					t.Errorf("the commit called back again, on %v", again)
				}

				tx = begin("x", "y", "c")
				write(tx, "UPDATE t SET v = 'undone' WHERE id = 1")
				heldOff("x", 1)
				check(t, tx.Rollback())

				// The last of these is fenced with its whole table.
				tx = begin("x", "y", "c")
				for id := 100; id < 140; id++ {
					write(tx, "INSERT INTO t VALUES ($1, 0, '')", id)
				}
				write(tx, "UPDATE t SET v = 'z' WHERE id = 3")
				heldOff("c", 3)
				check(t, tx.Commit())
				r.warm("z", item(3))
				r.expectHit("x", item(1))
			})
		})
	}
}

// In the paper a copy that is in use delays its callback. Here the reader's transaction
// would then wait for the writer's row lock, and the writer for the reader.
func TestACallbackAndARowLockDoNotDeadlock(t *testing.T) {
	t.Parallel()
	s := newSite(t, libpq).createItems()
	s.options = []string{callbackAll}
	peer := s.start(pgx)
	meet(t, peer)
	here := s.openHere(libpq)
	peer.settle()
	peer.warm("a", item(1))
	peer.warm("b", item(2))

	tx, err := here.Begin()
	check(t, err)
	_, err = tx.Exec("UPDATE t SET v = v || '1' WHERE id = 1")
	check(t, err)
	done := make(chan reply, 1)
	go func() {
		done <- peer.call(request{Verb: doTransaction, Statements: []statement{
			item(1), item(2), stmt("UPDATE t SET v = 'peer' WHERE id = 3"), stmt("UPDATE t SET v = v || '2' WHERE id = 1"),
		}})
	}()
	eventually(t, "the peer to wait for the row", func() bool {
		return s.query("SELECT count(*) FROM pg_locks WHERE NOT granted AND locktype = 'transactionid'") != "0"
	})
	var v string
	if check(t, tx.QueryRow("SELECT v FROM t WHERE id = 3").Scan(&v)); v != "c" {
		t.Errorf("row 3 is %q", v)
	}
	_, err = tx.Exec("UPDATE t SET v = 'here' WHERE id = 2")
	check(t, err)
	check(t, tx.Commit())
	if r := <-done; r.Err != "" {
		t.Fatal(r.Err)
	}
	peer.expect("a12", item(1))
	peer.expect("here", item(2))
}

// The defining rule of callback-all.
func TestWritesToRowsThatNoPeerReadsSendNothing(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		s := newSite(t, driver).createItems()
		s.exec("WITH RECURSIVE n (i) AS (SELECT 100 UNION ALL SELECT i + 1 FROM n WHERE i < 1099) INSERT INTO t SELECT i, 0, '' FROM n")
		s.options = []string{callbackAll}
		if s.postgres != nil {
			s.options = append(s.options, "synchronous_commit=off")
		}
		w, first, second := s.start(driver), s.start(other(driver)), s.start(driver)
		meet(t, w, first, second)
		first.warm("a", item(1))
		second.warm("b", item(2))
		w.settle()
		writeMany := func(id func(i int) int, v string) {
			writes := make([]statement, 1000)
			for i := range writes {
				writes[i] = stmt("UPDATE t SET v = $1 WHERE id = $2", fmt.Sprint(v, i), id(i))
			}
			w.must(doSession, writes...)
		}
		wire := s.listen("sqlcache.db.>")
		wantFew := func(what string) {
			t.Helper()
			sent := wire.subjectsOf(isChatter)
			if t.Logf("1,000 writes to %s: %d messages", what, len(sent)); len(sent) >= 10 {
				t.Errorf("they were %v", sent)
			}
		}

		writeMany(func(i int) int { return 100 + i }, "v")
		wantFew("rows that no peer reads")
		first.expectHit("a", item(1))
		second.expectHit("b", item(2))

		// This is a downgrade, and the next write takes the permission back for good.
		first.warm("v5", item(105))
		w.exec("UPDATE t SET v = 'called' WHERE id = 105")
		w.exec("UPDATE t SET v = 'called' WHERE id = 105")
		if told := wire.subjectsOf(isFence); len(told) == 0 || told[0] != told[len(told)-1] {
			t.Errorf("the fences went to %v; want the holder alone", told)
		}
		writeMany(func(int) int { return 105 }, "w")
		wantFew("a row that has been called back")
		first.expect("w999", item(105))
	})
}

func TestCallbackAllBesideO2PLHasNoHits(t *testing.T) {
	t.Parallel()
	s := newSite(t, sqlite).createItems()
	strict, eager := s.start(sqlite), s.start(sqlite, callbackRead)
	meet(t, strict, eager)
	expectFresh(eager, strict)
	keeper := s.start(sqlite, callbackAll)
	keeper.expect("b", item(2))
	eventually(t, "each to report the other", func() bool {
		return strict.waitsFor("which does not use o2pl") && keeper.waitsFor("which does not use callback-all")
	})
	strict.close()
	eager.close()
	keeper.warm("b", item(2))
}

// TestCallbackFaults is a sample. With -options, every fault test runs under either scheme.
func TestCallbackFaults(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ scheme, fault, driver string }{
		{callbackAll, "ClientCutOff", libpq},
		{callbackRead, "ClientKilled", sqlite},
	} {
		t.Run(c.scheme, func(t *testing.T) {
			t.Parallel()
			s, fault := newSite(t, c.driver), serverFaults[c.fault]
			s.options = []string{c.scheme}
			tr := newTrial(t, s, c.driver, fault.victim)
			fault.strike(tr, nil)
			tr.finish(now())
		})
	}
}
