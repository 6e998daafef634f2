package scaletest

import (
	"bytes"
	"database/sql"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

var soakTime = flag.Duration("soak", 20*time.Minute, "how long BenchmarkSoak runs")

const (
	peerVariable = "SQLCACHE_SOAK_PEER"
	soakPeers    = 3
	soakSize     = 8 * megabyte
	soakRows     = 2000
	soakSamples  = 60
	// soakPause is between one peer's bursts of calls, and keeps the load light.
	soakPause = 200 * time.Millisecond
)

// soakOrders tell a peer what to do.
type soakOrders struct {
	Driver, DSN string
	Time        time.Duration
	Seed        uint64
}

// A soakReport is a peer's samples, evenly spaced, and its last stats.
type soakReport struct {
	Heap, Goroutines []int64
	Stats            sqlcache.Stats
}

// BenchmarkSoak has processes that share a database and NATS write to it, and
// read hot keys, new keys and new texts. The first third fills their caches. The
// last third must then take no more memory or goroutines than the second.
func BenchmarkSoak(b *testing.B) {
	for _, inner := range innerDrivers {
		b.Run(inner, func(b *testing.B) {
			dsn := fmt.Sprintf("%s&cache_size=%d&cache_nats=%s%s", newSite(b, inner, soakRows).dsn, soakSize, natstest.Start(b).URL(), *moreOptions)
			var peers [soakPeers]*exec.Cmd
			var outputs [soakPeers]bytes.Buffer
			for i := range peers {
				orders, err := json.Marshal(soakOrders{"sqlcache-" + inner, dsn, *soakTime, uint64(i)})
				check(b, err)
				peers[i] = exec.CommandContext(b.Context(), os.Args[0])
				peers[i].Env, peers[i].Stdout, peers[i].Stderr = append(os.Environ(), peerVariable+"="+string(orders)), &outputs[i], os.Stderr
				check(b, peers[i].Start())
			}
			var ratio, growth, cores float64
			for i, peer := range peers {
				check(b, peer.Wait())
				var r soakReport
				check(b, json.Unmarshal(outputs[i].Bytes(), &r))
				r.judge(b)
				ratio, growth = max(ratio, float64(slices.Max(r.Heap))/soakSize), max(growth, lateGrowth(r.Heap))
				cores += float64(peer.ProcessState.UserTime()+peer.ProcessState.SystemTime()) / float64(*soakTime)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(ratio, "heap/size")
			b.ReportMetric(growth, "late/middle")
			b.ReportMetric(cores, "cores")
		})
	}
}

func (r *soakReport) judge(b *testing.B) {
	const flat = 1.03
	s := r.Stats
	var tenths []string
	for samples := range slices.Chunk(r.Heap, soakSamples/10) {
		tenths = append(tenths, fmt.Sprintf("%.2f", float64(median(samples))/megabyte))
	}
	b.Logf("MB %v; %d to %d goroutines; %d hits, %d misses, %d evictions, invalidations %v, %d patches", tenths,
		slices.Min(r.Goroutines), slices.Max(r.Goroutines), s.Hits, s.Misses, s.Evictions, s.InvalidationsByCause, s.Patches)
	if s.Hits == 0 || s.Evictions == 0 || s.InvalidationsByCause["peer-write"] == 0 {
		b.Error("the cache was not hit, filled, and written to by its peers")
	}
	if float64(slices.Max(r.Heap)) > heapBound*soakSize || lateGrowth(r.Heap) > flat {
		b.Errorf("the heap was not flat and within its bound: %v", r.Heap)
	}
	if third := soakSamples / 3; slices.Min(r.Goroutines[2*third:]) > slices.Max(r.Goroutines[third:2*third]) {
		b.Errorf("the goroutines grew in number: %v", r.Goroutines)
	}
}

// lateGrowth compares the last third of the samples with the second.
func lateGrowth(samples []int64) float64 {
	third := len(samples) / 3
	return float64(median(samples[2*third:])) / float64(median(samples[third:2*third]))
}

func median[T int64 | float64](samples []T) T {
	return slices.Sorted(slices.Values(samples))[len(samples)/2]
}

// soakPeer is the whole life of one of BenchmarkSoak's processes.
func soakPeer(encoded string, out io.Writer) error {
	var orders soakOrders
	if err := json.Unmarshal([]byte(encoded), &orders); err != nil {
		return err
	}
	before := liveHeap()
	db, err := sql.Open(orders.Driver, orders.DSN)
	if err != nil {
		return err
	}
	defer db.Close()
	db.SetConnMaxLifetime(orders.Time / 40) // so that what a connection leaves behind would show
	cache, err := sqlcache.From(db)
	if err != nil {
		return err
	}
	var r soakReport
	random, began := rand.New(rand.NewPCG(orders.Seed, 1)), time.Now()
	for len(r.Heap) < soakSamples {
		if err := soakBurst(db, random); err != nil {
			return err
		}
		if time.Sleep(soakPause); time.Since(began) > orders.Time/soakSamples*time.Duration(len(r.Heap)+1) {
			r.Heap, r.Goroutines = append(r.Heap, liveHeap()-before), append(r.Goroutines, int64(runtime.NumGoroutine()))
		}
	}
	r.Stats = cache.Stats()
	return json.NewEncoder(out).Encode(r)
}

func soakBurst(db *sql.DB, random *rand.Rand) error {
	const hotRows = 50
	id := func() int { return random.IntN(soakRows) }
	for range 3 {
		low, fresh := id(), soakRows+random.IntN(1<<30)
		for _, q := range []query{
			ask("SELECT name, price FROM items WHERE id = $1", random.IntN(hotRows)),
			ask("SELECT max(price) FROM items WHERE id < $1", random.IntN(hotRows)),
			ask("SELECT name, price FROM items WHERE id = $1", fresh),
			ask("SELECT id, price FROM items WHERE id >= $1 AND id < $2", low, low+1+random.IntN(20)),
			ask(fmt.Sprintf("SELECT name FROM items WHERE id IN (%d, %d)", id(), fresh)),
			ask(fmt.Sprintf("SELECT price AS p%d FROM items WHERE id = $1", fresh), id()),
		} {
			if err := q.reuse(db); err != nil {
				return err
			}
		}
	}
	if _, err := db.Exec("UPDATE items SET price = $1 WHERE id = $2", id(), random.IntN(hotRows)); err != nil {
		return err
	}
	tx, err := db.Begin()
	if err != nil {
		return err
	}
	if _, err := tx.Exec(fmt.Sprintf("UPDATE items SET price = %d WHERE id = %d", id(), id())); err != nil || random.IntN(4) == 0 {
		_ = tx.Rollback() // err is the cause, if there is one
		return err
	}
	return tx.Commit()
}
