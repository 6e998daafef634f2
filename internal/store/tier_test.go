package store

import (
	"database/sql/driver"
	"math/rand/v2"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/sqlcache-go/sqlcache/odg"
)

func newTiered(tb testing.TB, size int64) *rig { return newRig(tb, size, tb.TempDir()) }

func liveHeap() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestOneMegabyteKeepsThousandsOfResultsOnDisk(t *testing.T) {
	const size, results = 1 << 20, 2500
	before := liveHeap()
	s, body := newTiered(t, size), strings.Repeat("x", 2000)
	fill := func(from, to int) {
		for i := from; i < to; i++ {
			s.put(i, rowFootprint(s.table, i), func() driver.Value { return strconv.Itoa(i) + body })
		}
	}
	fill(0, results)
	hits := 0
	for i := range results {
		if got := s.get(i); got == strconv.Itoa(i)+body {
			hits++
		} else if got != nil {
			t.Fatalf("result %d came back as another", i)
		}
	}
	if hits < results*9/10 {
		t.Errorf("%d of %d were hits: %+v", hits, results, *s.Stats().Disk)
	}
	fill(results, 3*results)
	if heap, stats := liveHeap()-before, s.Stats(); heap > size*5/4 || stats.Bytes > size || stats.Evictions == 0 {
		t.Errorf("the heap grew by %d bytes, estimated as %d, with %d evictions", heap, stats.Bytes, stats.Evictions)
	}
}

func randomPredicate(random *rand.Rand, depth int) odg.Predicate {
	column, value := []string{"a", "b"}[random.IntN(2)], func() odg.Value { return odg.Int(random.Int64N(12)) }
	switch kind := random.IntN(6 + 3*min(1, depth)); kind {
	case 0, 1:
		return odg.In(column, value())
	case 2:
		return odg.In(column, value(), value(), odg.Null())
	case 3, 4:
		return odg.Compare(column, odg.Op(1+random.IntN(6)), value())
	case 5:
		return odg.IsNull(column)
	case 6:
		return odg.Not(randomPredicate(random, depth-1))
	case 7:
		return odg.Or(randomPredicate(random, depth-1), randomPredicate(random, depth-1))
	default:
		return odg.And(randomPredicate(random, depth-1), randomPredicate(random, depth-1), randomPredicate(random, 0))
	}
}

func TestAChangeDropsJustThePackedResultsThatItAffects(t *testing.T) {
	const results = 120
	s, random := newTiered(t, 16<<20), rand.New(rand.NewPCG(1, 2))
	tables, columns := []odg.Table{s.table, s.db.Table("u")}, []odg.Columns{{}, odg.ColumnsOf("a"), odg.ColumnsOf("c"), odg.AllColumns()}
	row := func() (r odg.Row) {
		for _, column := range []string{"a", "b"} {
			if v := random.Int64N(14); v < 12 {
				r = append(r, odg.Cell{Column: column, Value: odg.Int(v)})
			} else if v == 12 {
				r = append(r, odg.Cell{Column: column, Value: odg.Null()})
			}
		}
		return r
	}
	s.tier.stop() // so that this goroutine may move the entries
	footprints, packed := make([]odg.Footprint, results), 0
	for range 150 {
		for i := range footprints {
			for footprints[i] == nil || s.get(i) == nil {
				footprints[i] = nil
				for range 1 + random.IntN(2) {
					footprints[i] = append(footprints[i], odg.Use{
						Table: tables[random.IntN(2)], Reads: columns[random.IntN(4)], Where: randomPredicate(random, 2), IgnoresDeletes: random.IntN(8) == 0,
					})
				}
				s.put(i, footprints[i], func() driver.Value { return int64(i) })
			}
		}
		var entries []*Entry
		for e := range s.entries.all {
			entries = append(entries, e)
		}
		s.tier.write(entries)
		s.tier.pack(entries)
		packed += len(s.tier.attic.byHash)

		c := odg.Change{Table: tables[random.IntN(2)], Verb: odg.Verb(random.IntN(4)), Old: row(), New: row(), Changed: columns[1+random.IntN(3)]}
		if c.Verb == odg.Any && random.IntN(4) == 0 {
			c.Table.Name = ""
		}
		s.fence(c).Commit()
		for i, footprint := range footprints {
			if kept := s.get(i) != nil; kept == footprint.AffectedBy(&c) {
				t.Fatalf("after %+v, %+v is kept: %t", c, footprint, kept)
			}
		}
	}
	s.fence(s.db.everything()).Commit()
	if a := &s.tier.attic; packed != 150*results || s.bytes != 0 || a.bytes != 0 || len(a.families) != 0 || s.tier.rowBytes != 0 || s.tier.spilled != 0 {
		t.Errorf("%d were packed; with nothing left, %d bytes are counted, and %+v", packed, s.bytes, *a)
	}
}

func TestNoResultIsStaleWhileResultsMove(t *testing.T) {
	const results = 1500
	s, padding := newTiered(t, 1<<20), strings.Repeat(" ", 500)
	var versions [results]atomic.Int64
	var running sync.WaitGroup
	for worker := range uint64(4) {
		running.Go(func() {
			random := rand.New(rand.NewPCG(worker, 0))
			for range 4000 {
				i := random.IntN(results)
				if random.IntN(10) == 0 {
					fence := s.fence(rowDeletion(s.table, i))
					versions[i].Add(1)
					fence.Commit()
					continue
				}
				least := versions[i].Load()
				if got, hit := s.get(i).(string); !hit {
					s.put(i, rowFootprint(s.table, i), func() driver.Value { return strconv.FormatInt(versions[i].Load(), 10) + padding })
				} else if version, _ := strconv.ParseInt(strings.TrimSpace(got), 10, 64); version < least {
					t.Errorf("result %d is of version %d, after %d", i, version, least)
				}
			}
		})
	}
	running.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.tier.hits.Load() < results || s.tier.packedEntries() == 0 {
		t.Errorf("only %d hits were on disk, and %d results are packed", s.tier.hits.Load(), s.tier.packedEntries())
	}
}

func TestResultsWhoseFootprintsOutweighTheirRowsAreKept(t *testing.T) {
	const results, shown = 200, 100
	s := newTiered(t, 1<<20)
	for i := range results {
		ids := make([]odg.Value, shown)
		for j := range ids {
			ids[j] = odg.Int(int64(i*shown + j))
		}
		s.put(i, odg.Footprint{{Table: s.table, Where: odg.In("id", ids...)}}, func() driver.Value { return int64(i) })
	}
	s.fence(rowDeletion(s.table, 7*shown+7)).Commit()
	if stats := s.Stats(); stats.Entries < results*9/10 || stats.Bytes > stats.MaxBytes || s.get(7) != nil {
		t.Errorf("%d results in %d bytes", stats.Entries, stats.Bytes)
	}
}
