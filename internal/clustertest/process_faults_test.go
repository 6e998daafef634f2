//go:build unix

package clustertest

import (
	"database/sql"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

// A paused victim is never under a load of writes: stopped with a lock held, it
// would hold up the bare driver's writers too.

func TestPausedReader(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		tr := newTrial(t, newSite(t, driver), driver, reader)
		name := tr.victim.stats().Cluster.Name
		tr.victim.pause()
		tr.do(tr.first, transaction(quietGroup))
		tr.awaitSuspension(name, tr.bystanders()...)
		tr.wakeVictim()
	})
}

// wakeVictim has reads waiting for the victim, to race the messages that it has missed.
func (tr *trial) wakeVictim() {
	tr.t.Helper()
	for _, op := range readsOf(quietGroup) {
		tr.begin(tr.victim, op)
	}
	time.Sleep(readPause)
	tr.victim.resume()
	tr.finish(now())
}

// commitUnheard has the victim commit a write to the quiet group, and keeps the
// database's reply from it. It is then between fence and release.
func (tr *trial) commitUnheard(op operation) (*pgtest.Hold, <-chan reply) {
	tr.t.Helper()
	tag := "UPDATE 1"
	if op.verb == doTransaction {
		tag = "COMMIT"
	}
	hold := tr.victim.toDatabase.HoldReply(tag + "\x00")
	done := tr.begin(tr.victim, op)
	awaitCatch(tr.t, hold)
	return hold, done
}

func TestPausedWriter(t *testing.T) {
	t.Parallel()
	tr := newTrial(t, newSite(t, pgx), pgx, reader)
	name, from := tr.victim.stats().Cluster.Name, now()
	hold, _ := tr.commitUnheard(set(quietGroup, 0))
	tr.victim.pause()
	hold.Release()
	tr.sweep(quietGroup, tr.bystanders()...)
	// The victim's release, when it comes, must not bring its older value back.
	tr.do(tr.first, set(quietGroup, 0))
	tr.awaitSuspension(name, tr.bystanders()...)
	tr.excuses = append(tr.excuses, excuse{process: tr.victim, from: from, till: now()})
	tr.wakeVictim()
}

func TestKilled(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		tr := newTrial(t, newSite(t, driver), driver, writer)
		ended := tr.awaitFlush(tr.bystanders(), tr.victim.kill)
		tr.probe(tr.first)
		tr.join(tr.start(driver, tr.rule(0)), writer)
		tr.finish(ended)
	})
}

func TestKilledAfterItsCommit(t *testing.T) {
	eachDriver(t, postgresDrivers, func(t *testing.T, driver string) {
		tr := newTrial(t, newSite(t, driver), driver, reader)
		tr.commitUnheard(map[string]operation{libpq: transaction(quietGroup), pgx: increment(quietGroup, 0)}[driver])
		tr.sweep(quietGroup, tr.bystanders()...)
		tr.victim.kill()
		ended := now()
		tr.sweep(quietGroup, tr.bystanders()...)
		tr.finish(ended)
	})
}

// SQLite has no reply to hold back. Instead the victim's release is kept from NATS.
func TestKilledAfterItsCommitToSQLite(t *testing.T) {
	t.Parallel()
	tr := newTrial(t, newSite(t, sqlite), sqlite, reader)
	tr.victim.toNATS.Pause()
	tr.do(tr.victim, transaction(quietGroup))
	tr.victim.kill()
	ended := now()
	tr.victim.toNATS.Cut()
	tr.sweep(quietGroup, tr.bystanders()...)
	tr.finish(ended)
}

// blockVictim starts a write that waits for a row lock, which the returned transaction holds.
func (tr *trial) blockVictim(prelude ...statement) *sql.Tx {
	tr.t.Helper()
	tx, err := tr.bare.BeginTx(tr.t.Context(), nil)
	check(tr.t, err)
	_, err = tx.Exec("SELECT FROM r WHERE id = $1 FOR UPDATE", rowID(quietGroup, 0))
	check(tr.t, err)
	op := increment(quietGroup, 0)
	if len(prelude) > 0 {
		op.verb, op.statements = doSession, append(prelude, op.statements...)
	}
	tr.begin(tr.victim, op)
	eventually(tr.t, "the write to block", func() bool {
		const blocked = "SELECT count(*) FROM pg_stat_activity WHERE $1 = ANY (pg_blocking_pids(pid))"
		var holder int
		check(tr.t, tx.QueryRow("SELECT pg_backend_pid()").Scan(&holder))
		return tr.query(blocked, holder) == "1"
	})
	return tx
}

// commitLate lets the blocked write through, once the others have had time to
// wrongly forget it, and to cache what it is about to change.
func (tr *trial) commitLate(lock *sql.Tx, from time.Duration) {
	tr.t.Helper()
	const count = "SELECT n FROM r WHERE id = $1"
	tr.sweep(quietGroup, tr.live()...)
	before := tr.query(count, rowID(quietGroup, 0))
	check(tr.t, lock.Rollback())
	eventually(tr.t, "the write to commit", func() bool { return tr.query(count, rowID(quietGroup, 0)) != before })
	ended := now()
	tr.excuses = append(tr.excuses, excuse{process: tr.victim, from: from, till: ended})
	tr.sweep(quietGroup, tr.live()...)
	tr.finish(ended)
}

func (tr *trial) killWhileBlocked(prelude ...statement) {
	tr.t.Helper()
	name, from := tr.victim.stats().Cluster.Name, now()
	lock := tr.blockVictim(prelude...)
	tr.victim.kill()
	tr.awaitSuspension(name, tr.bystanders()...)
	tr.commitLate(lock, from)
}

func TestKilledBeforeItsCommit(t *testing.T) {
	eachDriver(t, postgresDrivers, func(t *testing.T, driver string) {
		newTrial(t, newSite(t, driver), driver, reader).killWhileBlocked()
	})
}

// Each statement lets go of the lock that keeps its connection on the roster.
// Once the victim is killed, only that connection can hold its place.
func TestAdvisoryLocksReleased(t *testing.T) {
	eachDriver(t, postgresDrivers, func(t *testing.T, driver string) {
		// DISCARD ALL would also take the statements that pgx has prepared.
		release := stmt(map[string]string{libpq: "DISCARD ALL", pgx: "SELECT pg_advisory_unlock_all()"}[driver])
		tr := newTrial(t, newSite(t, driver), driver, reader)
		for range 3 {
			tr.victim.must(doSession, release)
			tr.probe(tr.victim)
		}
		tr.awaitHealth(now() + longestRecovery)
		tr.killWhileBlocked(release)
	})
}
