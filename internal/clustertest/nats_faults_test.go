//go:build unix

package clustertest

import (
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

func TestNoFault(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		tr := newTrial(t, newSite(t, driver), driver, writer)
		// These writes overlap one another, and the fills that follow them. With no pause
		// at all, SQLite's writers would starve one another, as they do when bare.
		for _, p := range tr.live() {
			tr.running.Go(func() {
				for range 40 {
					tr.writeAtRandom(p)
					time.Sleep(readPause / 2)
				}
			})
		}
		tr.finish(now())
	})
}

func TestNATSDownAtStart(t *testing.T) {
	t.Parallel()
	tr := emptyTrial(t, newSite(t, libpq))
	tr.nats.Stop()
	tr.populate(libpq, writer)
	tr.probe(tr.first)
	tr.awaitSuspension("", tr.live()...)
	tr.probe(tr.victim)
	for _, p := range tr.live() {
		p.awaitLog(logNATSDown)
	}
	tr.nats.Restart(t)
	tr.finish(now())
}

func TestNATSDownLater(t *testing.T) {
	t.Parallel()
	tr := newTrial(t, newSite(t, pgx), pgx, writer)
	tr.nats.Stop()
	tr.probe(tr.victim)
	tr.awaitSuspension(tr.victim.stats().Cluster.Name, tr.bystanders()...)
	for _, p := range tr.live() {
		if p.awaitLog(logNATSDown); p.stats().Cluster.Connected {
			t.Errorf("%s says that it is connected", p)
		}
	}
	tr.nats.Restart(t)
	tr.finish(now())
}

func TestNATSClusterLosesAServer(t *testing.T) {
	t.Parallel()
	servers := natstest.StartCluster(t, withPassword)
	tr := emptyTrial(t, siteOn(t, pgtest.New(t), nil))
	// Each is told of one server, so that their messages cross the routes. It hears of the others from that.
	for i, driver := range []string{libpq, pgx, libpq} {
		tr.join(tr.startWith(driver, tr.rule(uint32(i)), "cache_nats="+natsURL(servers[i].Addr())), writer)
	}
	tr.warmUp()
	servers[0].Stop()
	ended := now()
	tr.probe(tr.live()[0])
	tr.probe(tr.live()[1])
	eventually(t, "the move to another server", func() bool { return servers[1].Clients()+servers[2].Clients() == 3 })
	tr.finish(ended)
}

// The cuts are silent: no connection is closed, and what was sent arrives late.

func TestReaderCutOff(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		tr := newTrial(t, newSite(t, driver), driver, reader)
		tr.victim.toNATS.Pause()
		tr.probe(tr.first)
		tr.endCut()
	})
}

func TestWriterCutOff(t *testing.T) {
	eachDriver(t, []string{pgx, sqlite}, func(t *testing.T, driver string) {
		tr := newTrial(t, newSite(t, driver), driver, writer)
		tr.victim.toNATS.Pause()
		tr.probe(tr.victim)
		if s := tr.victim.stats(); s.Cluster.UnacknowledgedWrites == 0 {
			t.Errorf("no write is counted as unacknowledged: %s", describe(s))
		}
		tr.endCut()
	})
}

func (tr *trial) endCut() {
	tr.t.Helper()
	tr.awaitSuspension(tr.victim.stats().Cluster.Name, tr.bystanders()...)
	tr.awaitSuspension(tr.first.stats().Cluster.Name, tr.victim)
	tr.victim.awaitLog(logNATSDown)
	tr.victim.toNATS.Resume()
	tr.finish(now())
}

// Here messages are lost, and the link is back before any lease has run out.
func TestMessagesLostInABriefCut(t *testing.T) {
	t.Parallel()
	tr := newTrial(t, newSite(t, libpq), libpq, writer)
	ended := tr.awaitFlush([]*process{tr.victim}, func() {
		hold := tr.victim.toNATS.HoldReply(secret + "-lost")
		lost := write(quietGroup, stmt("UPDATE r SET v = $1 WHERE id = $2", secret+"-lost", rowID(quietGroup, 0)),
			func(g *group) { g[0].v = secret + "-lost" })
		done := tr.begin(tr.first, lost)
		awaitCatch(t, hold)
		tr.victim.toNATS.Cut()
		<-done
		tr.sweep(quietGroup, tr.live()...)
	})
	tr.finish(ended)
}

func awaitCatch(t *testing.T, hold *pgtest.Hold) {
	t.Helper()
	select {
	case <-hold.Caught():
	case <-time.After(patience):
		t.Fatal("the proxy did not see what it was to hold back")
	}
}

func TestJoinWhileCutOff(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		tr := emptyTrial(t, newSite(t, driver))
		tr.first = tr.join(tr.start(driver, tr.rule(1)), writer)
		tr.second = tr.join(tr.start(other(driver), tr.rule(2)), writer)
		tr.warmUp()

		cut := tr.proxyToNATS()
		cut.Pause()
		tr.victim = tr.startBehind(cut, other(driver), tr.rule(0))
		tr.probe(tr.victim) // its very first call is a write
		tr.join(tr.victim, writer)
		tr.awaitSuspension("", tr.live()...)
		tr.victim.awaitLog(logNATSDown)
		cut.Resume()
		tr.finish(now())
	})
}

// A reader that cannot reach the database goes on with its last reading of the
// roster. Only the newcomer's wait before its first commit protects it.
func TestJoinUnseenByAReader(t *testing.T) {
	t.Parallel()
	tr := newTrial(t, newSite(t, pgx), pgx, reader)
	cut := tr.proxyToNATS()
	cut.Pause()
	newcomer := tr.startBehind(cut, libpq, tr.rule(3))
	newcomer.awaitLog(logNATSDown) // it is running, and has not yet connected to the database

	tr.victim.toDatabase.Pause()
	tr.do(newcomer, set(quietGroup, 0))
	tr.begin(tr.victim, readRow(quietGroup, 0)) // a miss waits for the database
	time.Sleep(writePause)
	tr.victim.toDatabase.Resume()
	tr.join(newcomer, writer)
	cut.Resume()
	tr.finish(now())
}

// Under load, later writes drop a stale result before anyone can read it. Here
// there are none, and the messages never arrive, so only a flush can.
func TestAMissedWriteEmptiesTheCache(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		s := newSite(t, driver).createItems()
		w, r := s.startBehind(s.proxyToNATS(), driver), s.startBehind(s.proxyToNATS(), other(driver))
		meet(t, w, r)
		r.warm("a", item(1))
		r.toNATS.Pause()
		w.exec("UPDATE t SET v = 'missed' WHERE id = 1")
		r.awaitLog(logNATSDown)
		r.toNATS.Cut()
		r.toNATS.Resume()
		meet(t, w, r)
		r.warm("missed", item(1))

		w.toNATS.Pause()
		w.exec("UPDATE t SET v = 'its last' WHERE id = 1")
		w.kill()
		meet(t, r)
		r.warm("its last", item(1))
	})
}
