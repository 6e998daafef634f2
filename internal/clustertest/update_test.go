//go:build unix

package clustertest

import (
	"fmt"
	"sync"
	"testing"
	"time"
)

// These tests compare the rules of cache_update by the reads that reach the
// database. They go in lockstep, so that the counts do not depend on the machine's speed.

// Each query returns a row's n.
const (
	patchable   = "SELECT n FROM counters WHERE id = $1"
	unpatchable = "SELECT sum(n) FROM counters WHERE id = $1"
)

// A tally is a writer and its readers, under one rule.
type tally struct {
	t       *testing.T
	writer  *process
	readers []*process
	values  map[int]int
}

// newTally has the writer do the reading too, with no NATS, if there are no peers.
func newTally(t *testing.T, rule string, peers int) *tally {
	s := newSite(t, libpq).createItems()
	s.exec("CREATE TABLE counters (id int PRIMARY KEY, n int); INSERT INTO counters SELECT generate_series(0, 999), 0")
	y, option := &tally{t: t, values: map[int]int{}}, "cache_update="+rule
	if peers == 0 {
		y.writer = s.startWith(libpq, option)
		y.readers = []*process{y.writer}
		return y
	}
	y.writer = s.start(libpq, option)
	for i := range peers {
		y.readers = append(y.readers, s.start(postgresDrivers[i%2], option))
	}
	meet(t, append(y.readers, y.writer)...)
	y.writer.settle()
	return y
}

func (y *tally) write(id int) {
	y.values[id]++
	if y.values[id]%2 == 0 {
		y.writer.exec("UPDATE counters SET n = $1 WHERE id = $2", y.values[id], id)
	} else {
		y.writer.exec("UPDATE counters SET n = n + 1 WHERE id = $1", id)
	}
}

// read has several clients of each reader ask at once.
func (y *tally) read(query string, id, clients int) {
	var running sync.WaitGroup
	for _, p := range y.readers {
		for range clients {
			running.Go(func() {
				if r := p.call(request{Verb: doQuery, Statements: []statement{stmt(query, id)}}); r.Rows != fmt.Sprint(y.values[id]) {
					y.t.Errorf("%s read %q from row %d, want %d; error %q", p, r.Rows, id, y.values[id], r.Err)
				}
			})
		}
	}
	running.Wait()
}

// load returns the readers' queries to the database, once their refreshing has died down.
func (y *tally) load() (total uint64) {
	for previous := ^uint64(0); total != previous; time.Sleep(writePause) {
		previous, total = total, 0
		for _, p := range y.readers {
			total += databaseReads(p.stats())
		}
	}
	return total
}

// loads runs a workload under each rule.
func loads(t *testing.T, peers int, workload func(*tally), rules ...string) map[string]uint64 {
	byRule := map[string]uint64{}
	for _, rule := range rules {
		if !t.Run(rule, func(t *testing.T) {
			y := newTally(t, rule, peers)
			before := y.load()
			workload(y)
			byRule[rule] = y.load() - before
		}) {
			t.FailNow()
		}
	}
	t.Log("reads sent to the database:", byRule)
	return byRule
}

func eachLayout(t *testing.T, peers int, test func(t *testing.T, peers int)) {
	t.Parallel()
	for name, peers := range map[string]int{"one-process": 0, "across-processes": peers} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, peers)
		})
	}
}

func TestNewDynamicKeepsHotRowsWarm(t *testing.T) {
	eachLayout(t, 2, func(t *testing.T, peers int) {
		const rows, writes, clients = 3, 45, 4
		load := loads(t, peers, func(y *tally) {
			for i := range writes {
				y.write(i % rows)
				y.writer.settle()
				y.read(patchable, i%rows, clients)
			}
		}, "invalidate", "new-dynamic")
		if load["invalidate"] < writes || 5*load["new-dynamic"] > load["invalidate"] {
			t.Error("new-dynamic should send at most a fifth of what invalidate does")
		}
	})
}

func TestNewDynamicLetsColdRowsGo(t *testing.T) {
	t.Parallel()
	for name, query := range map[string]string{"patchable": patchable, "aggregate": unpatchable} {
		t.Run(name, func(t *testing.T) {
			eachLayout(t, 1, func(t *testing.T, peers int) {
				// Each row is read and then written, and one in twenty goes round again.
				// That is the worst for a rule that learns: its lesson is wrong at once.
				const rows, again = 100, 20
				rules := []string{"invalidate", "new-dynamic"}
				if query == unpatchable {
					rules = append(rules, "propagate")
				}
				load := loads(t, peers, func(y *tally) {
					for id := range rows {
						y.read(query, id, 1)
						if y.write(id); id%again == 0 {
							y.writer.settle()
							y.read(query, id, 1)
							y.write(id)
						}
					}
				}, rules...)
				if load["invalidate"] < rows || 10*load["new-dynamic"] > 11*load["invalidate"] {
					t.Error("new-dynamic should send within a tenth of what invalidate does")
				}
				if query == unpatchable && 10*load["propagate"] <= 11*load["invalidate"] {
					t.Error("even propagate is within a tenth, so the workload shows nothing")
				}
			})
		})
	}
}
