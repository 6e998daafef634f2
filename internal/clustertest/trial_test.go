//go:build unix

package clustertest

import (
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// The load is light, so that many trials can run at once. It finds stale results
// by reading what has just been written, and not by volume.
const (
	readPause  = 40 * time.Millisecond
	writePause = 300 * time.Millisecond
)

// A trial runs a load on several processes, and records its history, while a
// test puts them through a fault.
type trial struct {
	*site
	t *testing.T
	// victim is the process that the fault befalls. first and second read and write
	// throughout.
	victim, first, second *process

	stopping chan struct{}
	running  sync.WaitGroup
	stopOnce sync.Once
	excuses  []excuse

	mu      sync.Mutex // guards the fields below
	members []*process
	events  []event
}

// An excuse is a span in which the bare driver would have done no better.
type excuse struct {
	process    *process // nil for all
	from, till time.Duration
	// lost excuses lost connections, and its absence slow writes.
	lost bool
}

func (x excuse) covers(e event) bool {
	return (x.process == nil || x.process == e.by) && e.End >= x.from && e.Start <= x.till
}

// A role says whether the load writes through a process.
type role bool

const (
	reader role = false
	writer role = true
)

// emptyTrial returns a trial with no processes yet.
func emptyTrial(t *testing.T, s *site) *trial {
	s.createRegisters()
	tr := &trial{site: s, t: t, stopping: make(chan struct{})}
	t.Cleanup(tr.stop)
	return tr
}

// newTrial returns a healthy trial whose victim has the driver and role.
func newTrial(t *testing.T, s *site, driver string, r role) *trial {
	t.Helper()
	tr := emptyTrial(t, s)
	tr.populate(driver, r)
	// The wait before each process's first write is no part of the fault, and is over after this.
	for _, p := range tr.live() {
		tr.do(p, set(0, 0))
	}
	tr.warmUp()
	return tr
}

// warmUp ends the time before the fault. Writes then were also waiting for
// processes to start and connect, for which nothing is promised.
func (tr *trial) warmUp() {
	tr.t.Helper()
	await(tr.t, now()+patience, func() error { return coherent(tr.live()) })
	tr.excuses = append(tr.excuses, excuse{till: now()})
	tr.awaitHealth(now() + patience)
}

func (tr *trial) populate(driver string, r role) {
	tr.victim = tr.join(tr.startBehind(tr.proxyToNATS(), driver, tr.rule(0)), r)
	tr.first = tr.join(tr.start(driver, tr.rule(1)), writer)
	tr.second = tr.join(tr.start(other(driver), tr.rule(2)), writer)
}

// rule gives a trial's processes different rules, and different trials' victims too.
func (tr *trial) rule(i uint32) string {
	rules := [...]string{"invalidate", "propagate", "dynamic", "new-dynamic"}
	return "cache_update=" + rules[(crc32.ChecksumIEEE([]byte(tr.t.Name()))%4+i)%4]
}

// join puts a process under load.
func (tr *trial) join(p *process, r role) *process {
	tr.mu.Lock()
	tr.members = append(tr.members, p)
	tr.mu.Unlock()
	tr.repeat(p, readPause, func() {
		reads := readsOf(rand.IntN(groups))
		tr.do(p, reads[rand.IntN(len(reads))])
	})
	if r == writer {
		// A read goes first, so that starting up on a busy machine is not put down to a write.
		first := sync.OnceFunc(func() { tr.do(p, readRow(0, 0)) })
		tr.repeat(p, writePause, func() {
			first()
			tr.writeAtRandom(p)
		})
	}
	return p
}

func (tr *trial) repeat(p *process, pause time.Duration, step func()) {
	tr.running.Go(func() {
		for !p.gone.Load() {
			step()
			select {
			case <-time.After(pause/2 + rand.N(pause)):
			case <-tr.stopping:
				return
			}
		}
	})
}

func (tr *trial) writeAtRandom(p *process) {
	grp, row := rand.IntN(busyGroups), rand.IntN(groupRows)
	writes := []operation{set(grp, row), increment(grp, row), transaction(grp), move(grp, row, rand.IntN(2))}
	kind := rand.IntN(len(writes))
	if tr.do(p, writes[kind]).Err != "" {
		// Each write of unknown outcome doubles what the checker may have to try.
		time.Sleep(time.Second)
		return
	}
	affected := []operation{readRow(grp, row), readSum(grp), readRow(grp, row), readSide(grp, 0)}[kind]
	for _, peer := range tr.live() {
		tr.running.Go(func() { tr.do(peer, affected) }) // it may be paused
	}
}

func (tr *trial) live() []*process {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(tr.members), func(p *process) bool { return p.gone.Load() })
}

func (tr *trial) bystanders() []*process { return []*process{tr.first, tr.second} }

// do runs an operation on a process, or on the bare driver if p is nil, and records it.
func (tr *trial) do(p *process, op operation) reply {
	var r reply
	if p != nil {
		r = p.call(op.request())
	} else {
		r = (&worker{db: tr.bare}).do(op.request())
	}
	tr.mu.Lock()
	defer tr.mu.Unlock()
	tr.events = append(tr.events, event{op, r, p})
	return r
}

// begin is do in the background.
func (tr *trial) begin(p *process, op operation) <-chan reply {
	done := make(chan reply, 1)
	tr.running.Go(func() { done <- tr.do(p, op) })
	return done
}

// sweep reads all of a group from each process. The bare driver goes first, so
// that the history knows what became of a write that never returned.
func (tr *trial) sweep(grp int, processes ...*process) {
	for _, p := range append([]*process{nil}, processes...) {
		for _, op := range readsOf(grp) {
			tr.do(p, op)
		}
	}
}

// probe writes to the quiet group through p, and at once reads it everywhere.
func (tr *trial) probe(p *process) {
	tr.do(p, transaction(quietGroup))
	tr.sweep(quietGroup, tr.live()...)
}

// awaitHealth requires every process to be coherent, and to have hit, by the
// deadline. It then waits for those that propagate to have patched, and leaves
// the quiet group cached everywhere.
func (tr *trial) awaitHealth(deadline time.Duration) {
	tr.t.Helper()
	live := tr.live()
	await(tr.t, deadline, func() error { return coherent(live) })
	before := make([]sqlcache.Stats, len(live))
	for i, p := range live {
		before[i] = p.stats()
	}
	awaitEach := func(deadline time.Duration, what string, holds func(before, after sqlcache.Stats) bool) {
		tr.t.Helper()
		for i, p := range live {
			await(tr.t, deadline, func() error {
				if s := p.stats(); !holds(before[i], s) {
					return fmt.Errorf("%s, under %s, has had no %s: %s", p, s.Update, what, describe(s))
				}
				return nil
			})
		}
	}
	awaitEach(deadline, "hit", func(before, after sqlcache.Stats) bool { return after.Hits > before.Hits })
	awaitEach(now()+patience, "patch", func(before, after sqlcache.Stats) bool {
		// Rows that are on disk, or that a peer fetched, are not patched.
		return after.Patches > before.Patches || after.Disk != nil || after.Replicas != nil || after.Update == string(sqlcache.UpdateInvalidate)
	})
	for _, p := range live {
		tr.warmQuietGroup(p)
	}
}

// warmQuietGroup returns once nothing that p was asked during a sweep went to
// the database, which proves that the sweep hit.
func (tr *trial) warmQuietGroup(p *process) {
	tr.t.Helper()
	eventually(tr.t, fmt.Sprint(p, " to cache the quiet group"), func() bool {
		tr.sweep(quietGroup, p)
		before := databaseReads(p.stats())
		for _, op := range readsOf(quietGroup) {
			tr.do(p, op)
		}
		return databaseReads(p.stats()) == before
	})
}

// databaseReads counts the queries that the cache did not spare the database.
func databaseReads(s sqlcache.Stats) uint64 {
	n := s.Misses + s.Refreshes
	for _, bypasses := range s.Bypasses {
		n += bypasses
	}
	return n
}

// awaitSuspension waits until each process says that it is held up by the named
// peer, or by any if the name is empty. It then shows that they have no hits.
func (tr *trial) awaitSuspension(name string, processes ...*process) {
	tr.t.Helper()
	hits := make([]uint64, len(processes))
	for i, p := range processes {
		eventually(tr.t, fmt.Sprintf("%s to wait for %q", p, name), func() bool { return p.waitsFor(name) })
		p.awaitLog(logSuspended)
		hits[i] = p.stats().Hits
	}
	time.Sleep(2 * writePause)
	tr.sweep(quietGroup, processes...)
	for i, p := range processes {
		if s := p.stats(); s.Hits != hits[i] || s.Bypasses["no-lease"]+s.Bypasses["no-lock"] == 0 {
			tr.t.Errorf("%s had %d hits when it began to wait, and now: %s", p, hits[i], describe(s))
		}
	}
}

// awaitFlush runs a fault, and waits until each process has emptied its cache.
func (tr *trial) awaitFlush(processes []*process, fault func()) (ended time.Duration) {
	tr.t.Helper()
	flushes := make([]uint64, len(processes))
	for i, p := range processes {
		flushes[i] = p.stats().Cluster.Flushes
	}
	fault()
	ended = now()
	for i, p := range processes {
		eventually(tr.t, fmt.Sprint(p, " to flush"), func() bool { return p.stats().Cluster.Flushes > flushes[i] })
	}
	return ended
}

func (tr *trial) stop() {
	tr.stopOnce.Do(func() { close(tr.stopping) })
	tr.running.Wait()
}

// finish checks all that is promised of a fault which ended at the given time.
func (tr *trial) finish(ended time.Duration) {
	tr.t.Helper()
	tr.awaitHealth(ended + longestRecovery)
	for _, p := range tr.live() {
		tr.probe(p)
		p.awaitAllClear()
	}
	tr.stop()
	for grp := range groups {
		tr.sweep(grp, tr.live()...)
	}
	tr.checkCalls()
	tr.checkTiers()
	history := historyOf(tr.events)
	if result := porcupine.CheckOperationsTimeout(model, history, time.Minute); result != porcupine.Ok {
		_, info := porcupine.CheckOperationsVerbose(model, history, time.Minute)
		page := filepath.Join(tr.t.ArtifactDir(), "history.html")
		tr.t.Errorf("the history of %d calls is %s; run with -artifacts to keep %s (%v)",
			len(history), result, page, porcupine.VisualizePath(model, info, page))
	}
}

// checkCalls looks for calls that failed, and writes that were held up.
func (tr *trial) checkCalls() {
	tr.t.Helper()
	excused := func(e event, lost bool) bool {
		return slices.ContainsFunc(tr.excuses, func(x excuse) bool { return x.lost == lost && x.covers(e) })
	}
	var slowest event
	failed, foundDead := 0, map[*process]int{}
	for _, e := range tr.events {
		if e.Err != "" {
			failed++
		}
		// A connection that died while idle fails the call that next takes it from the pool.
		afterLoss := slices.ContainsFunc(tr.excuses, func(x excuse) bool {
			x.till = e.Start
			return x.lost && x.covers(e)
		})
		switch {
		case e.Err == "", e.Err == errExited && e.by.gone.Load(), e.Lost && excused(e, true):
		case e.Lost && afterLoss && foundDead[e.by] < poolSize:
			foundDead[e.by]++
		default:
			tr.t.Errorf("%s: %s failed: %s", e.by, e.operation, e.Err)
		}
		if took := e.End - e.Start; e.verb != doQuery && !excused(e, false) {
			if took > slowest.End-slowest.Start {
				slowest = e
			}
			if took > longestWrite {
				tr.t.Errorf("%s: %s was held up for %v", e.by, e.operation, took)
			}
		}
	}
	tr.t.Logf("%d calls, of which %d failed; the slowest write took %v, on %s, from %v into the trial", len(tr.events), failed,
		(slowest.End - slowest.Start).Round(time.Millisecond), slowest.by, (slowest.Start - tr.events[0].Start).Round(time.Millisecond))
}

// The harness is only worth its passes if it fails processes that are not coherent.
func TestWithoutNATSAHistoryIsRejected(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		tr := emptyTrial(t, newSite(t, driver))
		tr.first = tr.join(tr.startWith(driver), reader)
		tr.second = tr.join(tr.startWith(other(driver)), reader)
		tr.warmQuietGroup(tr.second)
		tr.probe(tr.first)
		tr.stop()
		tr.checkCalls()
		if result := porcupine.CheckOperationsTimeout(model, historyOf(tr.events), time.Minute); result != porcupine.Illegal {
			t.Errorf("the history is %s", result)
		}
	})
}
