package scaletest

import (
	"database/sql"
	"flag"
	"fmt"
	"math/bits"
	"os"
	"path/filepath"
	"runtime/pprof"
	"strconv"
	"strings"
	"testing"
)

var (
	turnover = flag.Float64("turnover", 10, "how many times BenchmarkHeap fills each cache")
	texts    = flag.Int("texts", 1_000_000, "how many distinct statement texts BenchmarkTexts sends")
	profiles = flag.String("heap-profiles", "", "a folder for a heap profile of each full cache")
)

const heapRows = 2000

// A load makes the i-th of an endless series of distinct results.
type load struct {
	name    string
	options string
	next    func(i int) query
	// setUp, if not nil, returns a statement to run before that query.
	setUp func(inner string, i int) string
}

// numbers lists n of them, from the given one on, each led by prefix.
func numbers(prefix string, from, n int) string {
	list := make([]string, n)
	for i := range list {
		list[i] = prefix + strconv.Itoa(from+i)
	}
	return strings.Join(list, ", ")
}

var (
	padding    = strings.Repeat("x", 8<<10)
	commented  = "SELECT name FROM items WHERE id = $1 /* " + padding + " */"
	longName   = "SELECT name || '" + padding + "' FROM items WHERE id = $1"
	manyValues = "SELECT name FROM items WHERE id IN (" + numbers("$", 1, 500) + ")"
	manyNames  = "SELECT " + numbers("name AS a_column_with_a_name_as_long_as_an_orm_would_give_it_", 0, 60) + " FROM items WHERE id = $1 AND price < $2"

	byLiteral = load{name: "texts-by-literal", next: func(i int) query {
		return ask(fmt.Sprintf("SELECT name, price FROM items WHERE id = %d AND name <> 'n%d'", i%heapRows, i))
	}}
	byShape = load{name: "texts-by-shape", next: func(i int) query {
		return ask(fmt.Sprintf("SELECT name AS n%d, price FROM items WHERE id = $1", i), i%heapRows)
	}}
)

var loads = []load{
	{name: "empty", next: func(i int) query { return ask("SELECT name FROM items WHERE id = $1", heapRows+i) }},
	{name: "tiny", next: func(i int) query {
		return ask("SELECT name, price FROM items WHERE id = $1 AND price < $2", i%heapRows, heapRows+i)
	}},
	{name: "ranges", next: func(i int) query {
		return ask("SELECT id, name FROM items WHERE id >= $1 AND id < $2 AND shelf < $3", i%heapRows, i%heapRows+10, 100+i)
	}},
	{name: "joins", next: func(i int) query {
		return ask("SELECT a.id, a.shelf, b.name FROM items a JOIN items b ON b.id = a.shelf WHERE a.id = $1 AND a.price < $2", i%heapRows, heapRows+i)
	}},
	{name: "many-columns", next: func(i int) query { return ask(manyNames, i%heapRows, heapRows+i) }},
	{name: "wide-values", next: func(i int) query {
		return ask("SELECT replace('"+padding[:100]+"', 'x', '"+padding[:330]+"' || note) FROM items WHERE id = $1 AND price < $2", i%heapRows, heapRows+i)
	}},
	{name: "many-rows", next: func(i int) query { return ask("SELECT * FROM items WHERE id < 1100 AND price < $1", heapRows+i) }},
	{name: "in-literals", next: func(i int) query {
		return ask("SELECT name FROM items WHERE id IN (" + numbers("", heapRows+i*500, 500) + ")")
	}},
	{name: "in-arguments", next: func(i int) query {
		q := ask(manyValues)
		for n := range 500 {
			q.args = append(q.args, heapRows+i*500+n)
		}
		return q
	}},
	{name: "long-arguments", next: func(i int) query {
		return ask("SELECT price FROM items WHERE id = 1 AND name = $1", padding+strconv.Itoa(i))
	}},
	{name: "arguments-cut-from-a-buffer", next: func(i int) query {
		return ask("SELECT price FROM items WHERE id = 1 AND name = $1", (strconv.Itoa(i) + padding)[:16])
	}},
	{name: "one-long-text", next: func(i int) query { return ask(commented, i) }},
	{name: "one-long-text-built-anew", next: func(i int) query { return ask(strings.Clone(commented), i) }},
	{name: "long-texts", next: func(i int) query {
		return ask(fmt.Sprintf("SELECT name FROM items WHERE id = %d AND note <> '%s'", i, padding))
	}},
	{name: "long-shapes", next: func(i int) query {
		return ask(fmt.Sprintf("SELECT name AS n%d FROM items WHERE id = $1 AND price IN (%s)", i, numbers("shelf + ", 0, 100)), i%heapRows)
	}},
	{name: "traced", next: func(i int) query {
		return ask(fmt.Sprintf("SELECT name FROM items WHERE id = $1 /*traceparent='00-%032x-%016x-01'*/", i, i), i)
	}},
	{name: "long-column-names", next: func(i int) query { return ask(longName, i) }},
	{name: "texts-in-pairs", next: func(i int) query { return ask(fmt.Sprintf("%s /* %d */", commented, i/2), i) }},
	{name: "sets-of-columns", next: func(i int) query {
		var names []string
		for n := i + 1; n > 0; n &= n - 1 {
			names = append(names, "c"+strconv.Itoa(bits.TrailingZeros(uint(n))))
		}
		return ask("SELECT " + strings.Join(names, " + ") + " AS n FROM wide WHERE c0 = 1")
	}},
	{name: "long-plans", next: func(i int) query {
		return ask(fmt.Sprintf("SELECT name AS n%d FROM items WHERE id = 1 AND NOT (price = %s)", i, strings.ReplaceAll(numbers("", 10, 100), ",", " OR price =")))
	}},
	byLiteral,
	byShape,
	{
		name: "identities",
		next: func(int) query { return ask("SELECT name, price FROM items WHERE id = $1", 1) },
		setUp: func(inner string, i int) string {
			if inner == "sqlite" {
				return strings.TrimPrefix(fmt.Sprintf("DETACH d%d; ATTACH ':memory:' AS d%d", i, i+1), "DETACH d0; ")
			}
			return fmt.Sprintf("SET search_path = tenant%d, public", i)
		},
	},
}

func (l load) send(tb testing.TB, s site, db *sql.DB, i int) {
	tb.Helper()
	if l.setUp != nil {
		execute(tb, db, l.setUp(s.inner, i))
	}
	check(tb, l.next(i).reuse(db))
}

// A weighing is what a load did to the heap.
type weighing struct {
	sent, entries int64
	// peak is the most that the live heap grew by, and claimed is the most that the stats owned up to.
	peak, claimed int64
}

// weigh sends at least that many results, and enough to fill the cache that many times.
func (l load) weigh(tb testing.TB, s site, size, results int64, fills float64) (w weighing) {
	tb.Helper()
	const samplesPerFill = 3
	before := liveHeap()
	db := s.open(tb, "sqlcache-", fmt.Sprintf("&cache_size=%d&cache_ttl=0%s", size, l.options))
	defer db.Close()
	db.SetMaxOpenConns(1)
	for full, sample := false, int64(0); !full || w.sent < max(results, int64(fills*float64(w.entries))); w.sent++ {
		l.send(tb, s, db, int(w.sent))
		if w.sent%16 != 0 {
			continue
		}
		now := stats(tb, db)
		if now.Evictions == 0 && now.Entries < w.sent/2 {
			tb.Fatalf("the cache is not filling: %+v", now)
		}
		if full = now.Evictions > 0; full && w.sent >= sample {
			w.entries, w.claimed, w.peak = max(w.entries, now.Entries), max(w.claimed, now.Bytes), max(w.peak, liveHeap()-before)
			sample = w.sent + max(w.entries/samplesPerFill, results/50)
		}
	}
	w.peak = max(w.peak, liveHeap()-before)
	if *profiles != "" {
		f, err := os.Create(filepath.Join(*profiles, strings.ReplaceAll(tb.Name(), "/", "_")))
		check(tb, err)
		check(tb, pprof.WriteHeapProfile(f))
		check(tb, f.Close())
	}
	if float64(w.peak) > heapBound*float64(size) {
		tb.Errorf("the live heap grew by %.2f times cache_size: %+v", float64(w.peak)/float64(size), w)
	}
	return w
}

func benchmarkLoads(b *testing.B, loads []load, results int64, fills float64) {
	for _, inner := range innerDrivers {
		b.Run(inner, func(b *testing.B) {
			s := newSite(b, inner, heapRows)
			for _, size := range []int64{8 * megabyte, 64 * megabyte, 256 * megabyte} {
				b.Run(fmt.Sprint(size/megabyte, "MB"), func(b *testing.B) {
					for _, l := range loads {
						b.Run(l.name, func(b *testing.B) {
							var w weighing
							for b.Loop() {
								w = l.weigh(b, s, size, results, fills)
							}
							b.ReportMetric(0, "ns/op")
							b.ReportMetric(float64(w.peak)/float64(size), "heap/size")
							b.ReportMetric(float64(w.claimed)/float64(size), "stats/size")
							b.ReportMetric(float64(w.entries), "entries")
						})
					}
				})
			}
		})
	}
}

// BenchmarkHeap reports the live heap at its highest, as a multiple of cache_size.
func BenchmarkHeap(b *testing.B) { benchmarkLoads(b, loads, 0, *turnover) }

// BenchmarkTexts does the same through a million distinct statement texts.
func BenchmarkTexts(b *testing.B) { benchmarkLoads(b, []load{byLiteral, byShape}, int64(*texts), 1) }

// Each of these once took the heap beyond its bound.
func TestHeapStaysWithinTheSize(t *testing.T) {
	s := newSite(t, "sqlite", heapRows)
	for _, l := range loads {
		if l.name == "arguments-cut-from-a-buffer" || l.name == "long-column-names" || l.name == "texts-in-pairs" {
			t.Run(l.name, func(t *testing.T) {
				l.options = "&cache_update=propagate"
				l.weigh(t, s, 2*megabyte, 0, 1)
			})
		}
	}
}

func TestPatchesThatEnlargeResultsEvictOthers(t *testing.T) {
	const size, results = 2 * megabyte, 100
	db := newSite(t, "sqlite", results).open(t, "sqlcache-", fmt.Sprint("&cache_update=propagate&cache_size=", size))
	defer db.Close()
	for i := range results {
		check(t, ask("SELECT "+numbers("note AS n", 0, 50)+" FROM items WHERE id = $1", i).reuse(db))
	}
	for i := range results {
		execute(t, db, "UPDATE items SET note = $1 WHERE id = $2", padding[:1000], i)
	}
	if s := stats(t, db); s.Patches < results/10 || s.Bytes > size {
		t.Errorf("%d patches left %d bytes", s.Patches, s.Bytes)
	}
}

func TestALongTextIsCountedOnce(t *testing.T) {
	const results = 100
	db := newSite(t, "sqlite", results).open(t, "sqlcache-", "")
	defer db.Close()
	read := func(from, to int) int64 {
		for i := from; i < to; i++ {
			check(t, ask(strings.Clone(commented), i).reuse(db))
		}
		return stats(t, db).Bytes
	}
	one, all := read(0, 1), read(1, results)
	if each := (all - one) / (results - 1); each > int64(len(commented))/4 {
		t.Errorf("each further result took %d bytes", each)
	}
	execute(t, db, "DELETE FROM items WHERE id = 0")
	if rest := stats(t, db).Bytes; all-rest > int64(len(commented))/4 {
		t.Errorf("%d bytes went with the first result, though the others keep its text", all-rest)
	}
}
