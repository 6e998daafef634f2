//go:build unix

package clustertest

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

// These tests go a step at a time, with no load and no fault.

func (s *site) createItems() *site {
	s.tb.Helper()
	s.exec("CREATE TABLE t (id int PRIMARY KEY, grp int, v text)")
	s.exec("INSERT INTO t VALUES (1, 10, 'a'), (2, 20, 'b'), (3, 20, 'c')")
	s.exec("CREATE TABLE marks (n int)")
	return s
}

func item(id int) statement { return stmt("SELECT v FROM t WHERE id = $1", id) }

func itemsOf(grp int) statement { return stmt("SELECT v FROM t WHERE grp = $1 ORDER BY id", grp) }

// settle returns once every peer has applied p's writes, and p has taken in what
// they had sent it. A release is not waited for, but the next write's fence is.
func (p *process) settle() {
	p.tb.Helper()
	p.exec("INSERT INTO marks VALUES (1)")
}

// expectFresh has the reader cache a row, and then see the writer's change to it.
func expectFresh(w, r *process) {
	w.tb.Helper()
	before := w.must(doQuery, stmt("/* sqlcache:bypass */ SELECT v FROM t WHERE id = 1")).Rows
	r.warm(before, item(1))
	after := fmt.Sprint(secret, lastValue.Add(1))
	w.exec("UPDATE t SET v = $1 WHERE id = 1", after)
	r.expect(after, item(1))
}

func TestSchemaChangesReachPeersAtOnce(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		s := newSite(t, driver).createItems()
		// Bare pgx fails a prepared statement whose columns have changed, so it writes.
		w, r := s.start(other(driver)), s.start(driver)
		meet(t, w, r)
		all, view := stmt("SELECT * FROM t WHERE id = 1"), stmt("SELECT v FROM chosen")
		r.warm("1 10 a", all)
		w.exec("ALTER TABLE t ADD COLUMN extra int DEFAULT 7")
		r.expect("1 10 a 7", all)

		w.exec("CREATE VIEW chosen AS SELECT v FROM t WHERE id = 1")
		r.warm("a", view)
		w.must(doTransaction, stmt("DROP VIEW chosen"), stmt("CREATE VIEW chosen AS SELECT v FROM t WHERE id = 2"))
		r.warm("b", view)
		// The reader must have learnt what the view now depends on, and not only dropped its result.
		w.exec("UPDATE t SET v = 'x' WHERE id = 2")
		r.warm("x", view)

		w.exec("DROP VIEW chosen")
		if got := r.call(request{Verb: doQuery, Statements: []statement{view}}); !strings.Contains(got.Err, "chosen") {
			t.Errorf("a dropped view gave %q and the error %q", got.Rows, got.Err)
		}
	})
}

// The process that writes must learn of the trigger from the one that made it.
func TestAPeersTriggerCountsAtOnce(t *testing.T) {
	t.Parallel()
	s := newSite(t, libpq).createItems()
	w, r := s.start(pgx), s.start(libpq)
	meet(t, w, r)
	w.settle()
	r.exec(`CREATE FUNCTION mark() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE t SET v = v || ''!''; RETURN NULL; END';
		CREATE TRIGGER mark AFTER INSERT ON marks EXECUTE FUNCTION mark()`)
	r.warm("a", item(1))
	w.settle()
	r.expect("a!", item(1))
}

func TestPrivilegesReachPeersAtOnce(t *testing.T) {
	eachDriver(t, postgresDrivers, func(t *testing.T, driver string) {
		s := newSite(t, driver).createItems()
		owner, guest := s.start(other(driver)), s.start(driver, "options=-c role=guest")
		meet(t, owner, guest)
		for range 2 {
			owner.exec("GRANT SELECT ON t TO guest")
			guest.warm("a", item(1))
			owner.exec("REVOKE SELECT ON t FROM guest")
			if got := guest.call(request{Verb: doQuery, Statements: []statement{item(1)}}); !strings.Contains(got.Err, "permission denied") {
				t.Fatalf("after REVOKE, the guest got %q and the error %q", got.Rows, got.Err)
			}
		}
	})
}

func TestAWriteToAnotherRowLeavesAPeersResults(t *testing.T) {
	eachDriver(t, []string{libpq, pgx, sqlite}, func(t *testing.T, driver string) {
		s := newSite(t, driver).createItems()
		// A result that was propagated would hit too, so none may be.
		const rule = "cache_update=invalidate"
		r, reading, blind := s.start(other(driver), rule), s.start(driver, rule), s.start(driver, rule)
		meet(t, r, reading, blind)
		reading.warm("b; c", itemsOf(20))
		r.warm("a", item(1))
		r.warm("a", itemsOf(10))
		for _, w := range []*process{reading, blind} {
			w.settle()
			for _, how := range []verb{doExec, doTransaction} {
				for _, write := range []statement{
					stmt("UPDATE t SET v = $1 WHERE id = $2", "x", 2),
					stmt("UPDATE t SET v = v || 'y' WHERE grp = $1", 20),
					stmt("UPDATE t SET grp = grp + 1 WHERE id = $1", 3),
					stmt("INSERT INTO t VALUES ($1, $2, 'd')", 4, 40),
					stmt("DELETE FROM t WHERE id = $1", 4),
				} {
					w.must(how, write)
					w.settle()
					for _, query := range []statement{item(1), itemsOf(10)} {
						if rows, hit := r.read(query); rows != "a" || !hit {
							t.Errorf("after %v by %s (in a transaction: %t), %v returned %q, hit: %t", write, w, how == doTransaction, query, rows, hit)
						}
					}
				}
			}
		}
		blind.exec("UPDATE t SET grp = 10, v = 'moved' WHERE id = 2")
		r.expect("a; moved", itemsOf(10))
	})
}

func TestChangesAboveThePayloadLimit(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		const limit, rows = 1024, 300
		s := newSite(t, driver, func(o *server.Options) { o.MaxPayload = limit }).createItems()
		w, r := s.start(driver), s.start(other(driver), "cache_update=propagate")
		meet(t, w, r)
		elsewhere := stmt("SELECT count(*) FROM u")
		w.exec("CREATE TABLE u (n int)")
		r.warm("0", elsewhere)
		r.warm("", item(rows))
		r.warm("a", item(1))
		flushes := r.stats().Cluster.Flushes

		var inserts []statement
		for id := 4; id <= rows; id++ {
			inserts = append(inserts, stmt("INSERT INTO t VALUES ($1, $2, 'new')", id, id))
		}
		w.must(doTransaction, inserts...)
		r.warm("new", item(rows))
		w.exec("UPDATE t SET v = v || 'er' WHERE grp > 3")
		r.warm("newer", item(rows))
		// The first value is small enough to be sent, but for the limit.
		for _, size := range []int{limit - 10, 8 * limit} {
			long := strings.Repeat("x", size)
			w.exec("UPDATE t SET v = $1 WHERE id = $2", long, rows)
			r.warm(long, item(rows))
		}

		// A message that was dropped would show as a flush, or a wait.
		r.expectHit("0", elsewhere)
		if ws, rs := w.stats(), r.stats(); ws.Cluster.UnacknowledgedWrites != 0 || rs.Cluster.Flushes != flushes {
			t.Errorf("the writer: %s\nthe reader, after %d flushes: %s", describe(ws), flushes, describe(rs))
		}
	})
}

func TestACleanCloseDisturbsNobody(t *testing.T) {
	eachDriver(t, []string{libpq, pgx, sqlite}, func(t *testing.T, driver string) {
		s := newSite(t, driver).createItems()
		w, r, leaving := s.start(driver), s.start(other(driver)), s.start(driver)
		meet(t, w, r, leaving)
		expectFresh(leaving, r)
		expectFresh(w, leaving)
		r.warm("b", item(2))
		leaving.exec("UPDATE t SET v = 'last' WHERE id = 3")
		leaving.close()
		// For longer than any lease of the process that left could last.
		for until := now() + 3*time.Second; now() < until; time.Sleep(readPause) {
			w.settle()
			r.expectHit("b", item(2))
		}
		check(t, coherent([]*process{w, r}))
		if s := w.stats(); s.Cluster.UnacknowledgedWrites != 0 {
			t.Errorf("a write waited for a lease to run out: %s", describe(s))
		}
	})
}

// Closing looks for goroutines that are left, so each of these needs only to get there.
func TestCloseLeavesNothingWhateverTheStateOfNATS(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		s := newSite(t, driver).createItems()
		unused := s.start(driver)
		healthy, cutOff, orphaned := s.start(driver), s.startBehind(s.proxyToNATS(), other(driver)), s.start(other(driver))
		meet(t, healthy, cutOff, orphaned)
		expectFresh(healthy, cutOff)
		closes := func(p *process) {
			t.Helper()
			began := now()
			if p.close(); now()-began > longestWrite {
				t.Errorf("%s took %v to close", p, now()-began)
			}
		}
		closes(unused)
		closes(healthy)
		eventually(t, "their connections to end", func() bool { return s.nats.Clients() == 2 })
		cutOff.toNATS.Pause()
		closes(cutOff)
		s.nats.Stop()
		orphaned.awaitLog(logNATSDown)
		closes(orphaned)

		neverConnected := s.start(driver)
		neverConnected.warm("b", item(2)) // alone on the roster, it needs no NATS
		closes(neverConnected)
	})
}

func TestBroadcastIsFreshOnceAWriteHasReturned(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		s := newSite(t, driver).createItems()
		const scheme = "cache_coherence=broadcast"
		processes := []*process{
			s.start(driver, scheme, "cache_update=invalidate"), s.start(other(driver), scheme, "cache_update=propagate"), s.start(driver, scheme),
		}
		meet(t, processes...)
		v := "a"
		for i := range 24 {
			for _, p := range processes {
				p.warm(v, item(1))
				p.warm(v, itemsOf(10))
			}
			v = fmt.Sprint(secret, i)
			processes[i%3].must([]verb{doExec, doTransaction}[i%2], stmt("UPDATE t SET v = $1 WHERE id = 1", v))
			for _, p := range processes {
				p.expect(v, item(1))
				p.expect(v, itemsOf(10))
			}
		}
	})
}

func TestO2PLBesideBroadcastHasNoHits(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		s := newSite(t, driver).createItems()
		strict := s.start(driver)
		strict.warm("a", item(1))
		lax := s.start(other(driver), "cache_coherence=broadcast")
		lax.exec("UPDATE t SET v = 'x' WHERE id = 1")
		name := lax.stats().Cluster.Name
		for range 5 {
			if rows, hit := strict.read(item(1)); rows != "x" || hit || !strict.waitsFor(name) {
				t.Fatalf("read %q, hit: %t; %s", rows, hit, describe(strict.stats()))
			}
			time.Sleep(writePause)
		}
		strict.awaitLog(logSuspended, name, "does not use o2pl")
		lax.close()
		strict.warm("x", item(1))
		strict.awaitAllClear()
	})
}

func TestDatabasesOnOneNATSAreApart(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		busy := newSite(t, driver).createItems()
		var db *pgtest.Database
		if driver != sqlite {
			db = pgtest.New(t)
		}
		calm := siteOn(t, db, busy.nats).createItems()
		busyWriter, busyReader, calmWriter, calmReader := busy.start(driver), busy.start(driver), calm.start(driver), calm.start(driver)
		meet(t, busyWriter, busyReader)
		meet(t, calmWriter, calmReader)

		calmReader.warm("a", item(1))
		expectFresh(busyWriter, busyReader)
		calmReader.expectHit("a", item(1))
		busyWriter.exec("ALTER TABLE t ADD COLUMN extra int")
		calmReader.expectHit("a", item(1))

		name := busyReader.stats().Cluster.Name
		busyReader.pause()
		eventually(t, "the paused process to be missed", func() bool { return busyWriter.waitsFor(name) })
		calmReader.expectHit("a", item(1))
		expectFresh(calmWriter, calmReader)
		check(t, coherent([]*process{calmWriter, calmReader}))
		busyReader.resume()
	})
}
