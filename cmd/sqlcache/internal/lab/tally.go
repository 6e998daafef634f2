package lab

import (
	"cmp"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A counter names something that a worker counts.
type counter string

const (
	countReads      counter = "reads"
	countWrites     counter = "writes"
	countBatches    counter = "batches"
	countStale      counter = "stale"
	countStatements counter = "statements"
	countFetches    counter = "fetches"
	countMessages   counter = "messages"
	countHits       counter = "hits"
)

// A tally is what some workers did while they were timed.
type tally struct {
	Elapsed time.Duration // of them all, added up
	Workers int
	Counts  map[counter]uint64
	// Events are the caches' own counters, which help to explain a result.
	Events             map[string]uint64
	Read, Write, Batch timings
}

func (t *tally) add(other *tally) {
	t.Elapsed += other.Elapsed
	t.Workers += other.Workers
	t.Counts, t.Events = sum(t.Counts, other.Counts), sum(t.Events, other.Events)
	t.Read.merge(other.Read)
	t.Write.merge(other.Write)
	t.Batch.merge(other.Batch)
}

func sum[K comparable](a, b map[K]uint64) map[K]uint64 {
	if a == nil {
		a = map[K]uint64{}
	}
	for k, n := range b {
		a[k] += n
	}
	return a
}

// since leaves out what has not grown.
func since[K comparable](now, before map[K]uint64) map[K]uint64 {
	grown := map[K]uint64{}
	for k, n := range now {
		if n > before[k] {
			grown[k] = n - before[k]
		}
	}
	return grown
}

func eventsOf(s sqlcache.Stats) map[string]uint64 {
	events := map[string]uint64{
		"misses": s.Misses, "invalidations": s.Invalidations, "patches": s.Patches, "refreshes": s.Refreshes,
		"propagations_wasted": s.PropagationsWasted, "discarded_fills": s.DiscardedFills,
		"expirations": s.Expirations, "revalidations": s.Revalidations,
	}
	for reason, n := range s.Bypasses {
		events["bypass:"+reason] = n
	}
	if s.Feed != nil {
		events["checks"] = s.Feed.Checks
	}
	if s.Cluster != nil {
		events["flushes"], events["unacknowledged_writes"] = s.Cluster.Flushes, s.Cluster.UnacknowledgedWrites
	}
	return events
}

// timings is a histogram of durations, exact to 1%. Its zero value is empty.
type timings struct{ *hdrhistogram.Histogram }

const longestTiming = time.Minute

func (t *timings) init() {
	if t.Histogram == nil {
		t.Histogram = hdrhistogram.New(1, int64(longestTiming), 2)
	}
}

func (t *timings) record(d time.Duration) {
	t.init()
	_ = t.RecordValue(int64(min(d, longestTiming))) // it fails only beyond that
}

func (t *timings) merge(other timings) {
	if t.init(); other.Histogram != nil {
		t.Merge(other.Histogram)
	}
}

func (t timings) MarshalText() ([]byte, error) {
	t.init()
	return t.Encode(hdrhistogram.V2CompressedEncodingCookieBase)
}

func (t *timings) UnmarshalText(text []byte) (err error) {
	t.Histogram, err = hdrhistogram.Decode(text)
	return err
}

func (t timings) latency() Latency {
	if t.Histogram == nil || t.TotalCount() == 0 {
		return Latency{}
	}
	return Latency{Mean: time.Duration(t.Mean()), Median: time.Duration(t.ValueAtPercentile(50)), P99: time.Duration(t.ValueAtPercentile(99))}
}

// An audit is what the board said of a trial's reads, timed or not.
type audit struct {
	Checked, Stale uint64
	// Impossible are reads of a version that no write had begun to make.
	Impossible uint64
	// First describes the first read that was either.
	First string
}

func (a *audit) add(other audit) {
	a.Checked += other.Checked
	a.Stale += other.Stale
	a.Impossible += other.Impossible
	a.First = cmp.Or(a.First, other.First)
}
