package main

import (
	"fmt"
	"math"
	"math/rand/v2"
	"regexp"
	"slices"
)

// crowd is the number of goroutines in a cell that is not serial.
const crowd = 64

// A mode is how a cell's calls are made.
type mode struct {
	goroutines  int
	cancellable bool
}

var (
	serial    = []mode{{1, false}}
	everyMode = []mode{{1, false}, {1, true}, {crowd, false}, {crowd, true}}
)

// A cell is one workload in one mode.
type cell struct {
	group, workload string
	mode
	sides  []sideName // the first is the baseline
	script func(rows int) script
	// confirm reports whether a cache took the path that the cell is named for. It may be nil.
	confirm func(sideName, counts) bool
	limits  []limit
}

// A script is the calls of a cell.
type script struct {
	warm   []*call // made by each cache, twice, before the rounds
	calls  []*call
	period int     // a turn makes a multiple of this many calls
	once   bool    // no call may be repeated
	reuse  bool    // each turn's calls are made again, untimed
	beside []*call // writes that another goroutine makes throughout each turn
}

func (c cell) title() string { return c.group + "/" + c.workload }
func (c cell) name() string  { return c.title() + "/" + c.manner() }

func (m mode) manner() string {
	name, kind := "serial", "background"
	if m.goroutines > 1 {
		name = fmt.Sprint(m.goroutines)
	}
	if m.cancellable {
		kind = "cancellable"
	}
	return name + "/" + kind
}

func (c cell) chosen(sides *regexp.Regexp) []sideName {
	return slices.DeleteFunc(slices.Clone(c.sides), func(s sideName) bool { return s != c.sides[0] && !sides.MatchString(string(s)) })
}

func everyCell() []cell {
	var (
		all     []cell
		wrapped = []sideName{barePQ, barePgx, cachedPQ, cachedPgx}
		rivals  = []sideName{barePQ, barePgx, pgpool, aside, cachedPQ, cachedPgx}
		floored = append([]sideName{floor}, rivals...)
		pair    = []sideName{barePQ, cachedPQ}
	)
	add := func(group, workload string, modes []mode, sides []sideName, s func(int) script, confirm func(sideName, counts) bool, limits ...limit) {
		for _, m := range modes {
			all = append(all, cell{group, workload, m, sides, s, confirm, limits})
		}
	}
	pointHit := []limit{ratioAtMost(cachedPQ, 1.5), ratioAtMost(cachedPgx, 1.5), oneAllocationMore(cachedPQ), oneAllocationMore(cachedPgx)}
	noSlower := ratioAtMost(cachedPQ, 1.15)
	bothSizes := []mode{{1, false}, {crowd, false}}

	add("hit", "point", everyMode, floored, repeated(point, 1000), allHit, pointHit...)
	add("hit", "one-key", everyMode, floored, repeated(point, 1), allHit, pointHit...)
	add("hit", "inlined", everyMode, floored, repeated(point.withLiterals(), 1000), allHit, pointHit...)
	add("hit", "100-rows", everyMode, floored, repeated(hundred, 100), allHit, ratioAtMost(cachedPQ, 1.2), ratioAtMost(cachedPgx, 1.2))
	add("hit", "join", everyMode, floored, repeated(join, quietRows/shelfSize), allHit)

	add("mix", "99:1", everyMode, rivals, mix(point, 100), someHit, fasterBy(cachedPQ, 8))
	add("mix", "9:1", everyMode, rivals, mix(point, 10), someHit, noSlower)
	add("mix", "1:1", everyMode, rivals, mix(point, 2), nil, noSlower)
	add("mix", "1:1-inlined", serial, rivals, mix(point.withLiterals(), 2), nil, noSlower)

	add("scan", "point", bothSizes, rivals, scan(point, false), noneHit, noSlower)
	add("scan", "inlined", serial, rivals, scan(point.withLiterals(), false), noneHit, noSlower)
	add("scan", "100-rows", bothSizes, rivals, scan(hundred, false), noneHit, noSlower)

	add("miss", "point", everyMode[:3], wrapped, scan(point, true), allMissed, noSlower)
	add("miss", "inlined", serial, pair, scan(point.withLiterals(), true), allMissed, noSlower)
	add("miss", "100-rows", serial, pair, scan(hundred, true), allMissed, noSlower)
	add("miss", "100-rows-by-shelf", serial, pair, scan(shelf, true), allMissed, noSlower)

	// What is cached decides what a write must fetch. Had it not, it would have invalidated those results.
	add("update", "keyed", bothSizes, wrapped, updates(point, false), allKept, ratioAtMost(cachedPQ, 1.3))
	add("update", "inlined", serial, pair, updates(point, true), allKept, ratioAtMost(cachedPQ, 1.3))
	add("update", "new-values", serial, wrapped, updates(join, false), allKept, ratioAtMost(cachedPQ, 1.3))
	add("update", "old-values", serial, wrapped, updates(byPrice, false), allKept, ratioAtMost(cachedPQ, 1.7))

	for _, u := range []struct {
		name  string
		query query
	}{{"now", withNow}, {"for-update", forUpdate}, {"no-table", noTable}, {"hint", hinted}} {
		add("uncacheable", u.name, serial, pair, scan(u.query, false), allBypassed, ratioAtMost(cachedPQ, 1.05))
		add("uncacheable", u.name+"-inlined", serial, pair, scan(u.query.withLiterals(), false), allBypassed, ratioAtMost(cachedPQ, 1.05))
	}

	mostHit := []limit{hitRateAbove(cachedPQ, 0.9), hitRateAbove(cachedPgx, 0.9)}
	add("beside-writes", "point", bothSizes, rivals, besideWrites(point, 1000), wrote, mostHit...)
	add("beside-writes", "100-rows", serial, rivals, besideWrites(hundred, 100), wrote, mostHit...)
	add("beside-writes", "join", serial, rivals, besideWrites(join, quietRows/shelfSize), wrote, mostHit...)

	// Two sides that are the same show how far a ratio can be trusted. They differ where waking
	// another core is slow and erratic, as on a busy host. Running on one core cures that.
	add("control", "point", serial, []sideName{barePQ, secondPQ}, scan(point, false), nil,
		ratioAtLeast(secondPQ, 0.97), ratioAtMost(secondPQ, 1.03))
	return all
}

// allHit allows for results that reach cache_ttl in a long run.
func allHit(_ sideName, c counts) bool      { return c.hitRate() > 0.999 }
func someHit(s sideName, c counts) bool     { return c.Hits > 0 || s == pgpool }
func noneHit(_ sideName, c counts) bool     { return c.Hits == 0 }
func allMissed(_ sideName, c counts) bool   { return c.Misses == c.Reads }
func allBypassed(_ sideName, c counts) bool { return c.Bypasses == c.Reads }
func allKept(_ sideName, c counts) bool     { return c.Invalidations == 0 }
func wrote(_ sideName, c counts) bool       { return c.Writes > 0 }

func repeated(q query, keys int) func(int) script {
	return func(int) script {
		calls := q.calls(0, keys)
		return script{warm: calls, calls: calls}
	}
}

func scan(q query, reuse bool) func(int) script {
	return func(rows int) script {
		return script{calls: q.calls(shelfSize, rows-shelfSize), once: true, reuse: reuse}
	}
}

func coldWrites(rows int, inlined bool) []*call {
	var calls []*call
	for key := quietRows + hotRows; key < rows; key++ {
		calls = append(calls, &call{key: key, write: true, inlined: inlined})
	}
	return calls
}

func updates(cached query, inlined bool) func(int) script {
	return func(rows int) script {
		return script{warm: cached.calls(0, quietRows/shelfSize), calls: coldWrites(rows, inlined)}
	}
}

func besideWrites(q query, keys int) func(int) script {
	return func(rows int) script {
		s := repeated(q, keys)(rows)
		s.beside = coldWrites(rows, false)
		return s
	}
}

// mix makes one call in each period a write. Reads and writes favour the same rows.
func mix(q query, period int) func(int) script {
	return func(int) script {
		const skew = 0.99 // as in YCSB; rand.Zipf needs more than 1
		upTo, total := make([]float64, hotRows), 0.0
		for rank := range upTo {
			total += math.Pow(float64(rank+1), -skew)
			upTo[rank] = total
		}
		s := script{warm: q.calls(quietRows, quietRows+hotRows), period: period}
		random := rand.New(rand.NewPCG(1, 1))
		for i := range 100_000 {
			rank, _ := slices.BinarySearch(upTo, random.Float64()*total)
			c := s.warm[rank]
			if i%period == period-1 {
				c = &call{key: c.key, write: true, inlined: q.inlined}
			}
			s.calls = append(s.calls, c)
		}
		return s
	}
}
