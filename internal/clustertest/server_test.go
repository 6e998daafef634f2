//go:build unix

package clustertest

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
)

// serveIsMissing is what a process says when it has no sqlcache serve.
const serveIsMissing = `run "sqlcache serve --nats`

// underServer has the site's processes use the server scheme.
func (s *site) underServer() *site {
	s.options = []string{"cache_coherence=server"}
	return s
}

func (s *site) startServe() *process {
	s.tb.Helper()
	s.started++
	p := spawn(s.tb, fmt.Sprintf("process %d (serve)", s.started), setup{Serve: natsURL(s.nats.Addr()), Locking: s.locking})
	p.must(doNothing)
	return p
}

// The kinds of message, as the byte after the version and the sender gives them.
const (
	kindAt       = 5
	fenceKind    = 3
	interestKind = 7
)

// A kindTap listens to some subjects.
type kindTap struct {
	tb   testing.TB
	conn *nats.Conn
	sub  *nats.Subscription
}

func (s *site) listen(subjects string) kindTap {
	s.tb.Helper()
	conn := s.connectNATS()
	sub, err := conn.SubscribeSync(subjects)
	check(s.tb, err)
	check(s.tb, conn.FlushTimeout(patience))
	return kindTap{s.tb, conn, sub}
}

// subjectsOf returns those of the messages since the last call whose kind is wanted.
func (k kindTap) subjectsOf(wanted func(kind byte) bool) (subjects []string) {
	k.tb.Helper()
	check(k.tb, k.conn.FlushTimeout(patience))
	for n, _, _ := k.sub.Pending(); n > 0; n-- {
		msg, err := k.sub.NextMsg(patience)
		if check(k.tb, err); wanted(msg.Data[kindAt]) {
			subjects = append(subjects, msg.Subject)
		}
	}
	return subjects
}

func isFence(kind byte) bool { return kind == fenceKind }

// The defining rule of the server scheme.
func TestServeTellsOnlyHoldersAndTheWriteWaitsForThem(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		s := newSite(t, driver).createItems().underServer()
		s.startServe()
		const rule = "cache_update=invalidate"
		w, holder, bystander := s.start(driver), s.start(other(driver), rule), s.start(driver, rule)
		meet(t, w, holder, bystander)
		w.settle()
		holder.warm("a", item(1))
		bystander.warm("b", item(2))
		w.settle() // it has heard which columns they test

		toClients, amongPeers := s.listen("sqlcache.serve.*.*"), s.listen("sqlcache.db.>")
		w.exec("UPDATE t SET v = 'unheld' WHERE id = 3")
		if told := toClients.subjectsOf(isFence); len(told) != 0 {
			t.Errorf("a write to a row that nobody holds was fenced at %v", told)
		}
		w.exec("UPDATE t SET v = 'x' WHERE id = 1")
		if told := toClients.subjectsOf(isFence); len(told) != 1 {
			t.Errorf("a write to a row that one process holds was fenced at %v", told)
		}
		holder.expect("x", item(1))
		bystander.expectHit("b", item(2))
		if others := amongPeers.subjectsOf(func(kind byte) bool { return kind != interestKind }); len(others) > 0 {
			t.Errorf("the processes talked to one another on %v", others)
		}

		holder.warm("x", item(1))
		holder.pause()
		w.exec("UPDATE t SET v = 'y' WHERE id = 2")
		written := make(chan reply, 1)
		go func() {
			written <- w.call(request{Verb: doExec, Statements: []statement{stmt("UPDATE t SET v = 'z' WHERE id = 1")}})
		}()
		time.Sleep(writePause)
		if len(written) > 0 && w.stats().Cluster.Coherent { // or else the machine is so slow that leases have run out
			t.Error("the write returned before the holder had answered")
		}
		holder.resume()
		if r := <-written; r.Err != "" {
			t.Fatal(r.Err)
		}
		holder.expect("z", item(1))

		// A process that holds nothing of a table must hear of DDL too.
		all := stmt("SELECT * FROM t WHERE id = 2")
		bystander.warm("2 20 y", all)
		w.exec("ALTER TABLE t ADD COLUMN extra int DEFAULT 7")
		bystander.warm("2 20 y 7", all)
	})
}

func TestServerBesideOtherSchemesHasNoHits(t *testing.T) {
	t.Parallel()
	s := newSite(t, sqlite).createItems()
	serve, heard := s.startServe(), s.listen("sqlcache.serve.>")
	strict := s.start(sqlite)
	if strict.warm("a", item(1)); len(heard.subjectsOf(func(byte) bool { return true })) > 0 {
		t.Error("sqlcache serve and an o2pl process had something to say")
	}

	client := s.start(sqlite, "cache_coherence=server")
	client.expect("a", item(1))
	report := func(p, about *process, scheme string) {
		t.Helper()
		name := about.stats().Cluster.Name + ", which does not use " + scheme
		eventually(t, fmt.Sprint(p, " to report ", name), func() bool { return p.waitsFor(name) })
		for range 2 {
			if _, hit := p.read(item(1)); hit {
				t.Errorf("%s had a hit beside %s", p, about)
			}
		}
	}
	report(strict, client, "o2pl")
	report(client, strict, "server")
	strict.close()
	client.warm("a", item(1))

	lax := s.start(sqlite, "cache_coherence=broadcast")
	lax.expect("a", item(1))
	report(lax, client, "broadcast")
	report(client, lax, "server")
	timed := s.start(sqlite, "cache_coherence=ttl", longTTL)
	timed.exec("UPDATE t SET v = 'x' WHERE id = 1")
	lax.close()
	report(client, timed, "server")
	timed.close()
	client.warm("x", item(1))

	serve.close()
	eventually(t, "serve to be missed", func() bool { return client.waitsFor(serveIsMissing) })
	client.exec("UPDATE t SET v = 'y' WHERE id = 1")
	if c := client.stats().Cluster; c.UnacknowledgedWrites > 0 || strings.Contains(fmt.Sprint(c.WaitingFor), "does not use") {
		t.Errorf("after every goodbye, the client is %+v", c)
	}
}
