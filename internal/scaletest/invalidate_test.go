package scaletest

import (
	"encoding/binary"
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const (
	fewResults = 10_000
	roomForAll = int64(4) << 30
)

var manyResults = flag.Int("results", 1_000_000, "how many results the larger cache holds in BenchmarkUpdate and BenchmarkStore")

// A cache holds the results that are numbered by the multiples of a step.
type cache struct {
	read  func(n int)
	write func(n, pass int) time.Duration // affects result n alone
	stats func() sqlcache.Stats
}

// compareSizes writes under the same results of a small cache and a large one,
// by turns, and reads each again. Under new-dynamic that shows it to be wanted, so
// that a second pass propagates. The times are the medians of single writes.
func compareSizes(b *testing.B, open func() cache) {
	const turn, bound = 500, 2
	if b.N > 1 {
		b.Fatal("run this with -benchtime 1x")
	}
	caches, step := [2]cache{open(), open()}, *manyResults/fewResults
	for n := range *manyResults {
		if caches[1].read(n); n%step == 0 {
			caches[0].read(n)
		}
	}
	if few, many := caches[0].stats().Entries, caches[1].stats().Entries; few != fewResults || many != int64(*manyResults) {
		b.Fatalf("the caches hold %d and %d results", few, many)
	}
	liveHeap() // a collection under way would slow both alike, and flatter the ratio
	b.ReportMetric(0, "ns/op")
	for pass, name := range []string{"first", "second"} {
		var times [2][]float64
		for order := rand.Perm(fewResults); len(order) > 0; order = order[turn:] {
			for side, c := range caches {
				for _, n := range order[:turn] {
					times[side] = append(times[side], float64(c.write(n*step, pass)))
					c.read(n * step)
				}
			}
		}
		for _, c := range caches {
			if s := c.stats(); s.Invalidations+s.Patches+s.DiscardedFills < uint64((pass+1)*fewResults) {
				b.Fatalf("some writes affected nothing: %+v", s)
			}
		}
		few, many := median(times[0]), median(times[1])
		b.ReportMetric(few, name+"-few-ns")
		b.ReportMetric(many, name+"-many-ns")
		if b.ReportMetric(many/few, name+"-ratio"); many > bound*few {
			b.Errorf("the %s write took %.0f ns among many results, and %.0f among few", name, many, few)
		}
	}
}

func timed(f func()) time.Duration {
	start := time.Now()
	f()
	return time.Since(start)
}

// BenchmarkUpdate times an UPDATE by key through SQLite, under each kind of result.
func BenchmarkUpdate(b *testing.B) {
	rename := func(n, _ int) query { return ask("UPDATE items SET name = $1 WHERE id = $2", rand.Int(), n) }
	for _, c := range []struct {
		name  string
		read  func(n int) query
		write func(n, pass int) query
	}{
		{"key", func(n int) query { return ask("SELECT name FROM items WHERE id = $1", n) }, rename},
		{"range", func(n int) query { return ask("SELECT id, name FROM items WHERE price >= $1 AND price < $2", n, n+1) }, rename},
		{"other-column", func(n int) query { return ask("SELECT id, name FROM items WHERE price = $1", n) }, rename},
		{ // every earlier result holds the row, before and after
			"threshold",
			func(n int) query { return ask("SELECT 1 FROM items WHERE price > $1 LIMIT 1", n) },
			func(n, pass int) query { return ask("UPDATE items SET price = $1 WHERE id = $2", n+1-pass, n) },
		},
	} {
		b.Run(c.name, func(b *testing.B) {
			compareSizes(b, func() cache {
				db := newSite(b, "sqlite", *manyResults).open(b, "sqlcache-", fmt.Sprint("&cache_ttl=0&cache_size=", roomForAll))
				b.Cleanup(func() { _ = db.Close() })
				execute(b, db, "CREATE INDEX prices ON items (price)")
				return cache{
					read: func(n int) { check(b, c.read(n).reuse(db)) },
					write: func(n, pass int) time.Duration {
						q := c.write(n, pass)
						return timed(func() { execute(b, db, q.text, q.args...) })
					},
					stats: func() sqlcache.Stats { return stats(b, db) },
				}
			})
		})
	}
}

// BenchmarkStore times a write from its fence's raising to its release, with no database.
func BenchmarkStore(b *testing.B) {
	shown := odg.ColumnsOf("name")
	for _, c := range []struct {
		name  string
		where func(n int64) odg.Predicate
	}{
		{"key", func(n int64) odg.Predicate { return odg.Compare("id", odg.Eq, odg.Int(n)) }},
		{"range", func(n int64) odg.Predicate {
			return odg.And(odg.Compare("id", odg.Ge, odg.Int(n)), odg.Compare("id", odg.Lt, odg.Int(n+1)))
		}},
	} {
		b.Run(c.name, func(b *testing.B) {
			compareSizes(b, func() cache {
				options, err := option.Complete(sqlcache.Options{Size: roomForAll})
				check(b, err)
				s, err := store.New(options)
				check(b, err)
				db := s.Join(fmt.Sprint(rand.Uint64()))
				b.Cleanup(func() { s.Leave(db); s.Close() })
				view, account := store.NewView("", store.Scope{Database: db, Generation: db.Generation()}), s.Account("", nil)
				return cache{
					read: func(n int) {
						key := store.Key{View: view, Args: binary.AppendUvarint(nil, uint64(n))}
						footprint := odg.Footprint{{Table: db.Table("items"), Reads: shown, Where: c.where(int64(n))}}
						fill, _ := s.Begin(&key, store.Miss{Footprint: footprint, Account: account})
						fill.Finish(&store.Result{}, footprint, nil)
					},
					write: func(n, _ int) time.Duration {
						return timed(func() {
							w, row := db.NewWrite(), odg.Row{{Column: "id", Value: odg.Int(int64(n))}}
							w.Add(db.Generation(), odg.Change{Table: db.Table("items"), Verb: odg.Update, Old: row, New: row, Changed: shown}, "")
							s.Raise(w).Commit()
						})
					},
					stats: s.Stats,
				}
			})
		})
	}
}
