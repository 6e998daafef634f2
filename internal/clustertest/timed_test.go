//go:build unix

package clustertest

import (
	"testing"
	"time"
)

// longTTL outlasts every test, so that only a message can bring a change.
const longTTL = "cache_ttl=1h"

// The defining rule of the TTL schemes over NATS: updates are sent, and nobody waits for anybody.
func TestTimedWritersSendUpdatesAndWaitForNothing(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		s := newSite(t, driver).createItems()
		w, r := s.start(driver, "cache_coherence=ttl", longTTL), s.start(other(driver), "cache_coherence=sliding-ttl", longTTL)
		meet(t, w, r)
		r.warm("a", item(1))
		r.warm("b", item(2))

		// Only answers are addressed to one member.
		tap := s.connectNATS()
		answers, err := tap.SubscribeSync("sqlcache.db.*.*")
		check(t, err)
		check(t, tap.Flush())

		r.pause()
		// A first write under o2pl waits longer than this, and so does any wait for a lease.
		const quick = 1500 * time.Millisecond
		if done := w.must(doExec, stmt("UPDATE t SET v = 'x' WHERE id = 1")); done.End-done.Start > quick {
			t.Errorf("with a peer paused, the write took %v", done.End-done.Start)
		}
		r.resume()
		eventually(t, "the update to arrive", func() bool { return r.must(doQuery, item(1)).Rows == "x" })
		r.expectHit("b", item(2))
		if answer, err := answers.NextMsg(writePause); err == nil {
			t.Errorf("the update was answered with %x", answer.Data)
		}

		s.nats.Stop()
		r.awaitLog(logNATSDown)
		w.exec("UPDATE t SET v = 'y' WHERE id = 3")
		r.expectHit("b", item(2))
		s.nats.Restart(t)
		r.awaitLog(logNATSUp)
		r.expectHit("b", item(2))
		if c := r.stats().Cluster; !c.Coherent || len(c.WaitingFor) > 0 || c.Flushes > 0 || r.log.count(logSuspended) > 0 {
			t.Errorf("hits are said to have stopped: %+v", c)
		}
	})
}

func TestTimedPeersStopStricterHitsAndNoWrites(t *testing.T) {
	t.Parallel()
	s := newSite(t, sqlite).createItems()
	strict, lax := s.start(sqlite), s.start(sqlite, "cache_coherence=broadcast")
	lax.warm("a", item(1))
	strict.expect("a", item(1))
	timed := s.start(sqlite, "cache_coherence=ttl", longTTL)
	timed.warm("a", item(1))
	name := timed.stats().Cluster.Name
	for scheme, p := range map[string]*process{"o2pl": strict, "broadcast": lax} {
		eventually(t, "the mix to be reported", func() bool { return p.waitsFor(name + ", which does not use " + scheme) })
		if _, hit := p.read(item(1)); hit {
			t.Errorf("under %s there was a hit", scheme)
		}
	}

	timed.pause()
	for _, w := range []*process{strict, lax} {
		if w.exec("UPDATE t SET v = v || '!' WHERE id = 1"); w.stats().Cluster.UnacknowledgedWrites > 0 {
			t.Errorf("%s waited for a lease to run out", w)
		}
	}
	timed.resume()
	eventually(t, "the updates to arrive", func() bool { return timed.must(doQuery, item(1)).Rows == "a!!" })
	timed.close()
	lax.warm("a!!", item(1))
}
