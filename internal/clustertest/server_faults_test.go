//go:build unix

package clustertest

import (
	"flag"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

var allServerFaults = flag.Bool("all-server-faults", false, "put the server scheme through every fault, on both databases")

// A serverFault befalls a healthy trial, and returns once it is over.
type serverFault struct {
	// usual is the driver on which it runs without the flag, if any.
	usual  string
	victim role
	strike func(tr *trial, serve *process)
}

var serverFaults = map[string]serverFault{
	"ServeKilled": {libpq, writer, func(tr *trial, serve *process) {
		serve.kill()
		tr.probe(tr.first)
		tr.awaitSuspension(serveIsMissing, tr.live()...)
		tr.probe(tr.victim)
		tr.startServe()
	}},
	"ClientKilled": {sqlite, writer, func(tr *trial, _ *process) {
		tr.awaitFlush(tr.bystanders(), tr.victim.kill)
		tr.probe(tr.first)
	}},
	"ServeReplacedAtOnce": {"", writer, func(tr *trial, serve *process) {
		tr.startServe()
		tr.probe(tr.first)
		serve.kill()
		tr.probe(tr.victim)
	}},
	"ServeInterruptedBesideAnother": {"", writer, func(tr *trial, serve *process) {
		tr.startServe()
		serve.close()
		tr.probe(tr.victim)
		if s := tr.victim.stats(); s.Cluster.UnacknowledgedWrites > 0 {
			tr.t.Errorf("a write waited for a lease to run out: %s", describe(s))
		}
	}},
	"ServePaused": {"", writer, func(tr *trial, serve *process) {
		serve.pause()
		tr.probe(tr.first)
		tr.awaitSuspension(serveIsMissing, tr.live()...)
		serve.resume()
		tr.probe(tr.victim)
	}},
	"ClientPaused": {"", reader, func(tr *trial, _ *process) {
		name := tr.victim.stats().Cluster.Name
		tr.victim.pause()
		tr.do(tr.first, transaction(quietGroup))
		tr.awaitSuspension(name, tr.bystanders()...)
		for _, op := range readsOf(quietGroup) {
			tr.begin(tr.victim, op)
		}
		tr.victim.resume()
	}},
	"ClientCutOff": {"", writer, func(tr *trial, _ *process) {
		tr.victim.toNATS.Pause()
		tr.probe(tr.victim)
		tr.probe(tr.first)
		tr.awaitSuspension(tr.victim.stats().Cluster.Name, tr.bystanders()...)
		tr.victim.toNATS.Resume()
	}},
	"NATSRestarted": {"", writer, func(tr *trial, _ *process) {
		tr.nats.Stop()
		tr.probe(tr.victim)
		tr.awaitSuspension("NATS", tr.live()...)
		tr.nats.Restart(tr.t)
	}},
}

func TestServerFaults(t *testing.T) {
	t.Parallel()
	for name, fault := range serverFaults {
		for _, driver := range databases {
			if driver != fault.usual && !*allServerFaults {
				continue
			}
			t.Run(name+"/"+driver, func(t *testing.T) {
				t.Parallel()
				s := newSite(t, driver).underServer()
				serve := s.startServe()
				tr := newTrial(t, s, driver, fault.victim)
				fault.strike(tr, serve)
				tr.finish(now())
			})
		}
	}
}

// postgresServerTrial is for the faults that only PostgreSQL has.
func postgresServerTrial(t *testing.T, database func() *pgtest.Database, victim role) *trial {
	t.Helper()
	if !*allServerFaults {
		t.Skip("it needs -all-server-faults")
	}
	t.Parallel()
	s := siteOn(t, database(), natstest.Start(t, withPassword)).underServer()
	s.startServe()
	return newTrial(t, s, pgx, victim)
}

func TestServerFaultsKilledBeforeItsCommit(t *testing.T) {
	postgresServerTrial(t, func() *pgtest.Database { return pgtest.New(t) }, reader).killWhileBlocked()
}

func TestServerFaultsDatabaseRestart(t *testing.T) {
	var server *pgtest.Server
	tr := postgresServerTrial(t, func() *pgtest.Database {
		server = pgtest.Start(t)
		return server.New(t)
	}, writer)
	tr.disconnect(nil, func() { server.Restart(t) })
	ended := now()
	tr.probe(tr.victim)
	tr.finish(ended)
}
