package lab

import (
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence"
)

// Experiments returns them all. The papers give few of their parameters, so
// these are ours, and each experiment is only modelled on its original.
var Experiments = sync.OnceValue(func() []*Experiment {
	return []*Experiment{
		{"dup", "what a write should invalidate, by query type, update size and mix", dup()},
		{"hotcold", "each cache mostly reads and writes rows of its own", []*series{hotcold()}},
		{"uniform", "every cache reads and writes every row", []*series{uniform()}},
		{"feed", "one process writes what all the others read", []*series{feed()}},
		{"hicon", "every cache contends for the same few rows", []*series{hicon()}},
		{"bidding", "batches of bids and reads on one item", []*series{bidding()}},
		{"replicas", "from one copy of each result to one in every cache", []*series{replicas()}},
		{"alex", "lifetimes that follow a table's age, against fixed ones", []*series{alex()}},
		{"locking", "the lock managers, their pool of workers, and write-behind", locking()},
	}
})

// bare is the inner driver, with no cache.
var bare = scheme{name: "bare"}

var validate = scheme{name: "validate", options: "cache_coherence=validate&cache_update=invalidate"}

func o2pl(update string) scheme {
	return scheme{name: "o2pl " + update, options: "cache_coherence=o2pl&cache_update=" + update, nats: true}
}

// overNATS returns a scheme that is named after its cache_coherence.
func overNATS(coherence, update string) scheme {
	return scheme{name: coherence, options: "cache_coherence=" + coherence + "&cache_update=" + update, nats: true}
}

func fullOnly(s scheme) scheme {
	s.fullOnly = true
	return s
}

// byCaches tries one workload with each number of caches.
func byCaches(w workload, counts, quick []int) (points []point) {
	for _, n := range counts {
		points = append(points, point{label: strconv.Itoa(n), x: float64(n), caches: n, clients: 1, workload: w, fullOnly: !slices.Contains(quick, n)})
	}
	return points
}

func dup() []*series {
	policies := []scheme{bare}
	for _, policy := range []string{"all", "table", "column", "value"} {
		policies = append(policies, scheme{name: "policy " + policy, options: "cache_policy=" + policy + "&cache_update=invalidate"})
	}
	alone := func(label string, w queries) point { return point{label: label, caches: 1, clients: 1, workload: w} }
	of := func(name, title, axis, parameters string, points ...point) *series {
		return &series{
			name: name, title: title, axis: axis, parameters: "One cache. " + parameters, points: points, schemes: policies,
			length: 0.25, rank: hitRate, figure: groups(hitRate, throughput),
		}
	}
	var byType, bySize []point
	for _, kind := range queryKinds {
		byType = append(byType, alone(string(kind), queries{kinds: []queryKind{kind}, writes: 0.05, size: 1}))
	}
	for _, size := range []int{1, 5, 25, 100} {
		bySize = append(bySize, alone(strconv.Itoa(size), queries{kinds: queryKinds, writes: 0.05, size: size}))
	}
	return []*series{
		of("dup-queries", "DUP: query types", "query type", "5% of requests update one column of one row.", byType...),
		of("dup-updates", "DUP: update sizes", "rows updated", "All five query types; 5% of requests are updates.", bySize...),
		of("dup-mixes", "DUP: mixes", "mix", "OLTP: reads by key, and 30% updates and inserts of one row. Warehouse: aggregates, and 2% updates of 25 rows.",
			alone("OLTP", queries{kinds: []queryKind{pointQuery, joinQuery, ordersQuery}, writes: 0.3, size: 1, inserts: 0.3}),
			alone("warehouse", queries{kinds: []queryKind{rangeQuery, sumQuery, filterQuery}, writes: 0.02, size: 25})),
	}
}

// clientServer compares the schemes of Franklin and Carey, whose callbacks and C2PL only invalidate.
func clientServer(name, title, parameters string, points []point) *series {
	return &series{
		name: name, title: title, parameters: parameters, axis: "caches", points: points, length: 1,
		schemes: []scheme{
			bare, o2pl("invalidate"), o2pl("propagate"), o2pl("dynamic"), o2pl("new-dynamic"),
			overNATS("callback-read", "invalidate"), overNATS("callback-all", "invalidate"),
			validate,
		},
		rank: throughput, figure: lines(throughput, hitRate, messages, statements),
	}
}

func hotcold() *series {
	return clientServer("hotcold", "HOTCOLD", "A batch reads 10 of 200 rows, 80% among the cache's own 20, and updates 20% of them in one transaction.",
		byCaches(transactions{rows: 200, hot: 20, private: true, hotShare: 0.8, writes: 0.2}, []int{2, 5, 10}, []int{2, 5}))
}

func uniform() *series {
	return clientServer("uniform", "UNIFORM", "A batch reads any 10 of 200 rows, and updates 20% of them in one transaction.",
		byCaches(transactions{rows: 200, writes: 0.2}, []int{2, 5, 10}, []int{2, 5}))
}

func hicon() *series {
	return clientServer("hicon", "HICON", "A batch reads 10 of 100 rows, 80% among the same 20 in every cache, and updates 25% of them in one transaction.",
		byCaches(transactions{rows: 100, hot: 20, hotShare: 0.8, writes: 0.25}, []int{2, 5, 10, 15}, []int{2, 5}))
}

func feed() *series {
	s := clientServer("feed", "FEED", "One cache updates 4 of 20 hot rows, 50 times a second. The others read 10 of 50 rows, 80% hot, and rest for 2 ms.",
		byCaches(quotes{rows: 50, hot: 20, hotShare: 0.8, updates: 4, every: 20 * time.Millisecond, rest: 2 * time.Millisecond},
			[]int{2, 5, 8, 12, 20}, []int{5, 12}))
	s.rank, s.figure = readRate, lines(readRate, hitRate, writeRate, statements)
	return s
}

func bidding() *series {
	// The paper's caches are sent the new value.
	timed := func(name, coherence, option, value string, nats bool) scheme {
		return scheme{name: name, options: fmt.Sprintf("cache_coherence=%s&%s=%s&cache_update=propagate", coherence, option, value), nats: nats}
	}
	s := &series{
		name: "bidding", title: "Bidding", axis: "batch", length: 1,
		parameters: "3 caches and one item. Half of a batch's requests are bids, and 10 ms pass between batches.",
		schemes: []scheme{
			bare,
			validate,
			timed("poll 100ms", "poll", "cache_poll", "100ms", false),
			fullOnly(timed("poll 1s", "poll", "cache_poll", "1s", false)),
			timed("ttl 1s", "ttl", "cache_ttl", "1s", false),
			fullOnly(timed("ttl 100ms+nats", "ttl", "cache_ttl", "100ms", true)),
			timed("ttl 1s+nats", "ttl", "cache_ttl", "1s", true),
			timed("sliding-ttl 1s+nats", "sliding-ttl", "cache_ttl", "1s", true),
			overNATS("server", "propagate"), overNATS("broadcast", "propagate"), o2pl("propagate"),
		},
		rank: batchTime, figure: bars(batchTime, statements, messages, staleShare),
	}
	for _, size := range []int{10, 100, 1000} {
		s.points = append(s.points, point{
			label: strconv.Itoa(size), x: float64(size), caches: 3, clients: 1, fullOnly: size > 100,
			workload: requests{rows: 1, reads: 1, writes: 1, batch: size, rest: 10 * time.Millisecond},
		})
	}
	return s
}

func replicas() *series {
	s := &series{
		name: "replicas", title: "Degree of replication", axis: "caches", length: 1,
		parameters: "5 caches under o2pl, with cache_update=invalidate. 19 reads to each write, on any of 50 rows.",
		points:     byCaches(requests{rows: 50, reads: 19, writes: 1, batch: 20}, []int{5}, []int{5}),
		schemes:    []scheme{bare},
		rank:       throughput, figure: bars(throughput, fetches, messages),
	}
	for _, n := range []string{"1", "2", "3"} {
		some := o2pl("invalidate")
		some.name, some.family, some.options, some.fullOnly = "replicas "+n, "replicas", some.options+"&cache_replicas="+n, n == "3"
		s.schemes = append(s.schemes, some)
	}
	all := o2pl("invalidate")
	all.name, all.family = "replicas all", "replicas"
	s.schemes = append(s.schemes, all)
	return s
}

func alex() *series {
	s := &series{
		name: "alex", title: "Alex against TTL", axis: "caches", length: 16, writer: new(o2pl("invalidate")),
		parameters: "16 tables change at random, on average every 0.5 s to every 60 s. Each scheme makes 200 reads a second, all at the same time.",
		points:     byCaches(pages{count: 16, busiest: 500 * time.Millisecond, quietest: time.Minute, reads: 4, every: 20 * time.Millisecond}, []int{1}, []int{1}),
		schemes:    []scheme{bare, o2pl("invalidate")},
		rank:       statements, figure: tradeOff,
	}
	add := func(coherence, option string, values []float64, spell func(float64) string) {
		for _, revalidate := range []struct{ name, option string }{{}, {"+revalidate", "&cache_revalidate=true"}} {
			for i, x := range values {
				s.schemes = append(s.schemes, scheme{
					name: coherence + " " + spell(x) + revalidate.name, family: coherence + revalidate.name, x: x, fullOnly: i%2 == 1,
					options: fmt.Sprintf("cache_coherence=%s&%s=%s&cache_update=invalidate%s", coherence, option, spell(x), revalidate.option),
				})
			}
		}
	}
	add("ttl", "cache_ttl", []float64{100, 200, 400, 800, 1600}, func(ms float64) string { return (time.Duration(ms) * time.Millisecond).String() })
	add("alex", "cache_alex_threshold", []float64{0.05, 0.1, 0.2, 0.4, 0.8}, func(x float64) string { return fmt.Sprint(x) })
	return s
}

func locking() (all []*series) {
	// The paper's caches are sent the new value.
	manager := func(name string, rule coherence.Locking, workers int) scheme {
		s := overNATS("locking", "propagate")
		s.name, s.locking, s.workers = name, rule, workers
		return s
	}
	schemes := []scheme{bare}
	for _, rule := range []coherence.Locking{coherence.LockingSerial, coherence.LockingWriterFirst, coherence.LockingNoPreference, coherence.LockingTimestamp} {
		schemes = append(schemes, manager(string(rule), rule, 100))
	}
	schemes = append(schemes,
		scheme{name: "write-behind", options: "cache_coherence=callback-all&cache_write_behind=100ms", nats: true},
		o2pl("propagate"))

	for _, reads := range []int{1, 4, 9} {
		quick := []int{5}
		if reads == 9 {
			quick = []int{2, 5}
		}
		all = append(all, &series{
			name: fmt.Sprintf("locking-%dto1", reads), title: fmt.Sprintf("Locking, reads to writes %d:1", reads), axis: "caches", length: 0.75,
			parameters: "Every cache reads and writes the same row.",
			points:     byCaches(requests{rows: 1, reads: reads, writes: 1, batch: 10}, []int{2, 3, 5, 10}, quick),
			schemes:    schemes, rank: throughput, figure: lines(throughput, statements),
		})
	}
	own := func(name, title, mix string, w requests) *series {
		w.rows, w.private, w.batch = 10, true, 10
		return &series{
			name: name, title: title, axis: "caches", length: 1, parameters: "5 caches, each with 10 rows of its own. " + mix,
			points: byCaches(w, []int{5}, []int{5}), schemes: schemes, rank: throughput, figure: bars(throughput, statements, messages),
		}
	}
	all = append(all,
		own("locking-own-rows", "Locking, with no row shared", "Reads to writes 9:1.", requests{reads: 9, writes: 1}),
		own("locking-counters", "Locking, on counters", "Each write adds to a counter, and as many reads take another column.", requests{reads: 1, writes: 1, counters: true}))
	pool := &series{
		name: "locking-workers", title: "Locking: the pool of workers", axis: "caches", length: 2,
		parameters: "writer-first, with 5 caches of 12 clients each. Reads to writes 9:1, on any of 20 rows.",
		points:     []point{{label: "5", x: 5, caches: 5, clients: 12, workload: requests{rows: 20, reads: 9, writes: 1, batch: 10}}},
		rank:       throughput, figure: bars(throughput, readTime, writeTime),
	}
	for _, workers := range []int{10, 100, 250} {
		pool.schemes = append(pool.schemes, manager(fmt.Sprint(workers, " workers"), coherence.LockingWriterFirst, workers))
	}
	return append(all, pool)
}
