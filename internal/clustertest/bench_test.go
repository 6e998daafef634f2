//go:build unix

package clustertest

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

const (
	benchRows   = 50_000
	benchCached = 100 // the rows that every process has read
	benchPoint  = "SELECT name, price FROM items WHERE id = $1"
)

// A round is timed inside a worker, so that the pipes cost nothing, and NATS is
// in another process, as it would be.
type round struct {
	Update, Baseline bool
	Miss             bool // reads rows that have not been read before
	First, Calls     int
	// Echoes, if set, replaces the cache with the baseline and a plain NATS
	// request before each call, which that many processes answer.
	Echoes int
}

const echoSubject, answerSubject = "echo", "answer"

func (w *worker) echo() (err error) {
	if w.plain, err = w.ownNATS.Subscribe(echoSubject, func(m *nats.Msg) { _ = m.Respond(nil) }); err != nil {
		return err
	}
	return w.ownNATS.Flush()
}

func (w *worker) roundTrip(echoes int) (err error) {
	if w.plain == nil {
		if w.plain, err = w.ownNATS.SubscribeSync(answerSubject); err != nil {
			return err
		}
	}
	err = w.ownNATS.PublishRequest(echoSubject, answerSubject, nil)
	for ; echoes > 0 && err == nil; echoes-- {
		_, err = w.plain.NextMsg(patience)
	}
	return err
}

// run writes only rows that are not cached, so that what is cached stays the same throughout.
func (r round) run(w *worker) (err error) {
	db := w.db
	if r.Baseline || r.Echoes > 0 {
		db = w.baseline
	}
	var name string
	var price int64
	for i := r.First; i < r.First+r.Calls && err == nil; i++ {
		if r.Echoes > 0 && !r.Baseline {
			if err := w.roundTrip(r.Echoes); err != nil {
				return err
			}
		}
		switch {
		case r.Miss:
			err = db.QueryRow(benchPoint+" AND $2 >= 0", benchCached+i%(benchRows-benchCached), i).Scan(&name, &price)
		case r.Update:
			_, err = db.Exec("UPDATE items SET price = $1 WHERE id = $2", 8+i%9, benchCached+i%(benchRows-benchCached))
		default:
			err = db.QueryRow(benchPoint, i%benchCached).Scan(&name, &price)
		}
	}
	return err
}

func (p *process) timePerCall(r round) float64 {
	p.tb.Helper()
	answer := p.call(request{Verb: doTime, Round: r})
	if answer.Err != "" {
		p.tb.Fatal(answer.Err)
	}
	return float64(answer.End-answer.Start) / float64(r.Calls)
}

// race times a worker's two handles in alternating rounds, and reports the
// median of the rounds' ratios, so that the machine's drift cancels out.
func race(b *testing.B, p *process, r round) {
	b.Helper()
	var times [2][]float64
	var ratios []float64
	for n := 0; b.Loop(); n++ {
		for turn := range 2 {
			side := (n + turn) % 2
			r.Baseline = side == 0
			times[side] = append(times[side], p.timePerCall(r))
			r.First += r.Calls
		}
		ratios = append(ratios, times[1][n]/times[0][n])
	}
	median := func(v []float64) float64 { return slices.Sorted(slices.Values(v))[len(v)/2] }
	b.ReportMetric(median(times[0]), "baseline-ns/op")
	b.ReportMetric(median(times[1]), "ns/op")
	b.ReportMetric(median(ratios), "ratio")
}

func benchSite(b *testing.B, db *pgtest.Database) *site {
	s := siteOn(b, db, natstest.Start(b, withPassword))
	s.exec("CREATE TABLE items (id int PRIMARY KEY, name text, price int) WITH (fillfactor = 70)")
	s.exec("INSERT INTO items SELECT n, 'item', 7 FROM generate_series(0, $1) n", benchRows)
	s.exec("VACUUM ANALYZE items")
	return s
}

// benchCluster returns warm processes, of which the first also has the baseline.
func benchCluster(b *testing.B, s *site, size int, scheme string, baseline source) []*process {
	option := "cache_coherence=" + scheme
	if scheme == "server" {
		s.startServe()
	}
	dsn := s.dsn(s.postgres, option, "cache_ttl=0", "cache_nats="+natsURL(s.nats.Addr()))
	processes := []*process{spawn(b, "the timed process", setup{Cached: source{"sqlcache-postgres", dsn}, Baseline: baseline})}
	for len(processes) < size {
		processes = append(processes, s.start(libpq, option))
	}
	meet(b, processes...)
	// The first write waits, and the first call of each kind is analysed.
	for _, update := range []bool{true, false} {
		processes[0].timePerCall(round{Update: update, Calls: benchCached})
		processes[0].timePerCall(round{Update: update, Calls: benchCached, Baseline: true})
	}
	for _, p := range processes[1:] {
		p.timePerCall(round{Calls: benchCached})
	}
	return processes
}

// BenchmarkHit compares a hit with three peers against one with no NATS.
func BenchmarkHit(b *testing.B) {
	alone := benchSite(b, pgtest.New(b))
	baseline := source{"sqlcache-postgres", alone.dsn(alone.postgres, "cache_ttl=0")}
	p := benchCluster(b, benchSite(b, pgtest.New(b)), 4, "o2pl", baseline)[0]
	before := databaseReads(p.stats())
	race(b, p, round{Calls: 2000})
	if s := p.stats(); databaseReads(s) != before {
		b.Fatal("not every read hit: ", describe(s))
	}
}

// benchSizes count the writer, so 4 is a writer with three peers.
var benchSizes = []int{2, 4, 5, 10, 20}

// BenchmarkUpdate compares a keyed UPDATE in a cluster against bare lib/pq.
func BenchmarkUpdate(b *testing.B) {
	for _, durability := range []string{"fsync=on", "fsync=off"} {
		b.Run(durability, func(b *testing.B) {
			s := benchSite(b, pgtest.Start(b, durability, "synchronous_commit=on").New(b))
			b.Run("floor/processes=4", func(b *testing.B) { benchFloor(b, s, 3) })
			eachCluster(b, s, func(b *testing.B, processes []*process) {
				race(b, processes[0], round{Update: true, Calls: 20})
				for _, p := range processes {
					if s := p.stats(); s.Entries != benchCached || s.Cluster.UnacknowledgedWrites != 0 {
						b.Fatalf("%s was disturbed: %s", p, describe(s))
					}
				}
			})
		})
	}
}

// benchFloor times the least that any acknowledged write costs on this machine.
func benchFloor(b *testing.B, s *site, peers int) {
	bare := source{libpq, s.dsn(s.postgres)}
	plain := setup{Cached: bare, Baseline: bare, OwnNATS: natsURL(s.nats.Addr())}
	for range peers {
		spawn(b, "an echo", plain).must(doEcho)
	}
	race(b, spawn(b, "the timed process", plain), round{Update: true, Calls: 20, Echoes: peers})
}

// BenchmarkIdle reports what a whole cluster sends and receives while nothing is written.
func BenchmarkIdle(b *testing.B) {
	eachCluster(b, benchSite(b, pgtest.New(b)), func(b *testing.B, processes []*process) {
		units := [...]string{"sent-msgs/s", "sent-B/s", "received-msgs/s", "received-B/s"}
		totals := func() (sums [len(units)]uint64) {
			for _, p := range processes {
				c := p.stats().Cluster
				for i, n := range [...]uint64{c.MessagesSent, c.BytesSent, c.MessagesReceived, c.BytesReceived} {
					sums[i] += n
				}
			}
			return sums
		}
		before, began := totals(), now()
		for b.Loop() {
			time.Sleep(15 * time.Second) // a whole number of each of the protocol's periods
		}
		seconds := (now() - began).Seconds()
		for i, n := range totals() {
			b.ReportMetric(float64(n-before[i])/seconds, units[i])
		}
		b.ReportMetric(0, "ns/op")
	})
}

func eachCluster(b *testing.B, s *site, run func(b *testing.B, processes []*process)) {
	for _, scheme := range []string{"o2pl", "broadcast", "server"} {
		for _, size := range benchSizes {
			b.Run(fmt.Sprintf("%s/processes=%d", scheme, size), func(b *testing.B) {
				own := *s
				own.tb = b // so that the processes end with this benchmark
				run(b, benchCluster(b, &own, size, scheme, source{libpq, s.dsn(s.postgres)}))
			})
		}
	}
}

// BenchmarkHotRows reports the share of reads that reach the database, with one
// writer and three reading processes that all run freely. Unlike the tests in
// lockstep, it counts the reads that meet a fence.
func BenchmarkHotRows(b *testing.B) {
	const rows, readEvery, writeEvery = 10, time.Millisecond, 20 * time.Millisecond
	for _, rule := range []string{"invalidate", "new-dynamic"} {
		b.Run(rule, func(b *testing.B) {
			s := benchSite(b, pgtest.New(b))
			w := s.start(libpq)
			readers := []*process{s.start(libpq, "cache_update="+rule), s.start(libpq, "cache_update="+rule), s.start(libpq, "cache_update="+rule)}
			meet(b, append(readers, w)...)
			var running sync.WaitGroup
			var stopping atomic.Bool
			for _, p := range readers {
				running.Go(func() {
					for ; !stopping.Load(); time.Sleep(readEvery) {
						p.call(request{Verb: doQuery, Statements: []statement{stmt(benchPoint, rand.IntN(rows))}})
					}
				})
			}
			defer running.Wait()
			defer stopping.Store(true)
			write := func() {
				w.exec("UPDATE items SET price = price + 1 WHERE id = $1", rand.IntN(rows))
				time.Sleep(writeEvery)
			}
			var sent, fenced, all float64
			count := func(sign float64) {
				for _, p := range readers {
					s := p.stats()
					sent += sign * float64(databaseReads(s))
					fenced += sign * float64(s.Bypasses["fenced"])
					all += sign * float64(s.Hits+databaseReads(s)-s.Refreshes)
				}
			}
			for range 10 * rows { // the rule has first to learn
				write()
			}
			count(-1)
			for b.Loop() {
				write()
			}
			count(1)
			b.ReportMetric(100*sent/all, "%-to-database")
			b.ReportMetric(sent/float64(b.N), "database-reads/write")
			b.ReportMetric(fenced/float64(b.N), "fenced/write")
			b.ReportMetric(0, "ns/op")
		})
	}
}
