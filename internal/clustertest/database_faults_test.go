//go:build unix

package clustertest

import (
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

// disconnect runs a fault that ends connections to the database: p's, or
// everyone's if p is nil.
func (tr *trial) disconnect(p *process, fault func()) {
	from := now()
	fault()
	tr.excuses = append(tr.excuses, excuse{process: p, from: from, till: now(), lost: true})
}

func TestDatabaseRestart(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t)
	tr := newTrial(t, siteOn(t, server.New(t), natstest.Start(t, withPassword)), pgx, writer)
	tr.disconnect(nil, func() { server.Restart(t) })
	ended := now()
	tr.probe(tr.victim)
	tr.probe(tr.second)
	tr.finish(ended)
}

func (tr *trial) terminateBackends() {
	tr.t.Helper()
	tr.disconnect(nil, func() {
		// The second argument has it wait for each to end.
		tr.exec(`SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity
			WHERE datname = current_database() AND usename = current_user AND pid <> pg_backend_pid()`)
	})
}

func TestAllBackendsTerminated(t *testing.T) {
	t.Parallel()
	tr := newTrial(t, newSite(t, libpq), libpq, writer)
	tr.terminateBackends()
	ended := now()
	tr.probe(tr.victim)
	tr.probe(tr.second)
	tr.finish(ended)
}

// The victim drops off the roster, so that the others serve without it, and then
// comes back to write with no way to tell them.
func TestBackOnTheRosterWhileCutOff(t *testing.T) {
	t.Parallel()
	tr := newTrial(t, newSite(t, libpq), libpq, reader)
	tr.victim.toNATS.Pause()
	tr.disconnect(tr.victim, func() {
		tr.victim.toDatabase.Pause()
		tr.victim.toDatabase.Cut()
		await(t, now()+longestRecovery, func() error { return coherent(tr.bystanders()) })
		for _, p := range tr.bystanders() {
			tr.warmQuietGroup(p)
		}
		tr.victim.toDatabase.Resume()
	})
	tr.probe(tr.victim)
	tr.awaitSuspension("", tr.live()...)
	tr.victim.toNATS.Resume()
	tr.finish(now())
}

func TestConnectionLostDuringCommit(t *testing.T) {
	eachDriver(t, postgresDrivers, func(t *testing.T, driver string) {
		tr := newTrial(t, newSite(t, driver), driver, reader)
		tr.disconnect(tr.victim, func() {
			_, done := tr.commitUnheard(transaction(quietGroup))
			tr.victim.toDatabase.Cut()
			if r := <-done; !r.Lost {
				t.Errorf("the commit returned %q, want the driver's error for a lost connection", r.Err)
			}
		})
		ended := now()
		tr.sweep(quietGroup, tr.live()...)
		tr.finish(ended)
	})
}

// The victim lives on, and has been told that its write failed.
func TestConnectionLostBeforeALateCommit(t *testing.T) {
	t.Parallel()
	tr := newTrial(t, newSite(t, pgx), pgx, reader)
	tr.victim.toDatabase.DropCancels()
	from := now()
	lock := tr.blockVictim()
	tr.disconnect(tr.victim, tr.victim.toDatabase.Cut)
	time.Sleep(3 * time.Second) // longer than a lease
	tr.commitLate(lock, from)
}
