package metrics

import (
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

type (
	stats   = sqlcache.Stats
	cluster = sqlcache.ClusterStats
	feed    = sqlcache.FeedStats
	usage   = sqlcache.Usage
)

var (
	byReason    = own("reason")
	byCause     = own("cause")
	byTable     = Label{"table", "db.collection.name"}
	byStatement = Label{"statement", "db.query.text"}
)

func own(name string) Label { return Label{name, "sqlcache." + name} }

// Each metric has a row in docs/metrics.md.
var handleMetrics = []Metric{
	{
		name: "info", Kind: Gauge, Help: "The handle's driver and options, as labels. Always 1.",
		// Not the database, whose name is unknown until a connection is made.
		Labels: []Label{own("driver"), own("mode"), own("policy"), own("update"), own("coherence")},
		read:   func(s *stats, emit emitter) { emit(1, s.Driver, s.Mode, s.Policy, s.Update, s.Coherence) },
	},

	counter("hits", "{read}", "Reads answered from the cache, or that could have been.", of(func(s *stats) uint64 { return s.Hits })),
	counter("shared_misses", "{read}", "Hits that waited for another caller's query.", of(func(s *stats) uint64 { return s.SharedMisses })),
	counter("misses", "{read}", "Cacheable reads that were sent to the database.", of(func(s *stats) uint64 { return s.Misses })),
	counter("bypasses", "{query}", "Queries that the cache took no part in.", func(s *stats, emit emitter) { each(s.Bypasses, emit) }, byReason),
	counter("time_saved", Seconds, "What the hits' results took to fetch.", of(func(s *stats) float64 { return s.TimeSaved.Seconds() })),
	counter("computed.hits", "{call}", "Calls of Compute that found their value.", of(func(s *stats) uint64 { return s.ComputedHits })),
	counter("computed.misses", "{call}", "Calls of Compute that had to compute it.", of(func(s *stats) uint64 { return s.ComputedMisses })),

	counter("invalidations", "{result}", "Results dropped because a write could affect them.", invalidations, byCause),
	counter("wide_invalidations", "{write}", "Writes that were taken to touch a whole table or database.",
		func(s *stats, emit emitter) { each(s.WideInvalidations, emit) }, byReason),
	counter("mistaken_invalidations", "{result}", "Invalidated results that were soon asked for again.", of(func(s *stats) uint64 { return s.MistakenInvalidations })),
	counter("patches", "{result}", "Results brought up to date from a written row.", of(func(s *stats) uint64 { return s.Patches })),
	counter("refreshes", "{result}", "Results brought up to date by a query in the background.", of(func(s *stats) uint64 { return s.Refreshes })),
	counter("propagations.read", "{result}", "Patches and refreshes that were served.", of(func(s *stats) uint64 { return s.PropagationsRead })),
	counter("propagations.wasted", "{result}", "Patches and refreshes that were never served.", of(func(s *stats) uint64 { return s.PropagationsWasted })),
	counter("discarded_fills", "{result}", "Results not kept because a write overtook their query.", of(func(s *stats) uint64 { return s.DiscardedFills })),
	counter("evictions", "{result}", "Results dropped or refused for lack of room.", of(func(s *stats) uint64 { return s.Evictions })),
	counter("expirations", "{result}", "Results found to be older than their time limit.", of(func(s *stats) uint64 { return s.Expirations })),
	counter("revalidations", "{result}", "Results kept past their time limit since nothing had changed.", of(func(s *stats) uint64 { return s.Revalidations })),
	counter("verifications", "{read}", "Hits that were checked against the database.", of(func(s *stats) uint64 { return s.Verified })),
	counter("mismatches", "{read}", "Checked hits that differed from the database.", of(func(s *stats) uint64 { return s.Mismatches })),

	{name: "entry.count", plural: "entries", Kind: Level, Unit: "{result}", Help: "Results held.", read: of(func(s *stats) int64 { return s.Entries })},
	{name: "memory.usage", Kind: Level, Unit: Bytes, Help: "Memory in use, as estimated.", read: of(func(s *stats) int64 { return s.Bytes })},
	{name: "memory.limit", Kind: Level, Unit: Bytes, Help: "The limit that cache_size sets.", read: of(func(s *stats) int64 { return s.MaxBytes })},

	gauge("cluster.connected", "", "1 if NATS is reachable.", ofCluster(func(c *cluster) int { return flag(c.Connected) })),
	gauge("cluster.coherent", "", "1 if the peers allow hits to be served.", ofCluster(func(c *cluster) int { return flag(c.Coherent) })),
	gauge("cluster.peers", "{handle}", "Other handles on the database.", ofCluster(func(c *cluster) int { return c.Peers })),
	gauge("cluster.awaited", "{party}", "How many of the peers, the roster and NATS are holding hits up.", ofCluster(func(c *cluster) int { return len(c.WaitingFor) })),
	counter("cluster.flushes", "{flush}", "Times that the cache was emptied because a peer's write may have been missed.", ofCluster(func(c *cluster) uint64 { return c.Flushes })),
	counter("cluster.writes", "{write}", "Commits that peers were told of.", ofCluster(func(c *cluster) uint64 { return c.Writes })),
	counter("cluster.unacknowledged_writes", "{write}", "Commits that waited for a peer's lease to run out.", ofCluster(func(c *cluster) uint64 { return c.UnacknowledgedWrites })),
	counter("cluster.sent_messages", "{message}", "Messages sent over NATS.", ofCluster(func(c *cluster) uint64 { return c.MessagesSent })),
	counter("cluster.received_messages", "{message}", "Messages received over NATS.", ofCluster(func(c *cluster) uint64 { return c.MessagesReceived })),
	counter("cluster.unreadable_messages", "{message}", "Messages that were malformed or of a newer version.", ofCluster(func(c *cluster) uint64 { return c.Unreadable })),
	counter("cluster.sent", Bytes, "Size of the messages sent.", ofCluster(func(c *cluster) uint64 { return c.BytesSent })),
	counter("cluster.received", Bytes, "Size of the messages received.", ofCluster(func(c *cluster) uint64 { return c.BytesReceived })),

	gauge("feed.following", "", "1 if the feed allows hits to be served.", ofFeed(func(f *feed) int { return flag(f.Following) })),
	gauge("feed.reader", "", "1 if the handle reads the feed itself, and not through a peer.", ofFeed(func(f *feed) int { return flag(f.Reader) })),
	gauge("feed.failing", "", "1 if the feed cannot be read.", ofFeed(func(f *feed) int { return flag(f.Problem != "") })),
	gauge("feed.uncovered_tables", "{table}", "Tables that have been read, and that the feed does not cover.", ofFeed(func(f *feed) int { return len(f.Uncovered) })),
	counter("feed.transactions", "{transaction}", "Transactions that the feed reported.", ofFeed(func(f *feed) uint64 { return f.Transactions })),
	counter("feed.echoes", "{transaction}", "Reported transactions that had been applied already.", ofFeed(func(f *feed) uint64 { return f.Echoes })),
	counter("feed.checks", "{check}", "Times that the database was asked what had changed.", ofFeed(func(f *feed) uint64 { return f.Checks })),
	counter("feed.flushes", "{flush}", "Times that the cache was emptied because the feed may have missed a change.", ofFeed(func(f *feed) uint64 { return f.Flushes })),
}

var tableMetrics = breakdown(byTable, func(s *stats, visit func(string, *usage)) {
	for i := range s.Tables {
		visit(s.Tables[i].Table, &s.Tables[i].Usage)
	}
})

var statementMetrics = append(
	breakdown(byStatement, func(s *stats, visit func(string, *usage)) {
		for i := range s.Statements {
			visit(s.Statements[i].Statement, &s.Statements[i].Usage)
		}
	}),
	counter("statement.bypasses", "{query}", "Queries that the cache took no part in, by statement.", func(s *stats, emit emitter) {
		for _, st := range s.Statements {
			for why, n := range st.Bypasses {
				emit(float64(n), st.Statement, why)
			}
		}
	}, byStatement, byReason),
)

// breakdown returns the metrics of a [sqlcache.Usage]. They have names of their own,
// since a join counts for each of its tables, and so they do not add up to the handle's.
func breakdown(by Label, all func(*stats, func(string, *usage))) []Metric {
	prefix, suffix := by.Prometheus+".", ", by "+by.Prometheus+"."
	from := func(value func(*usage) float64) func(*stats, emitter) {
		return func(s *stats, emit emitter) { all(s, func(name string, u *usage) { emit(value(u), name) }) }
	}
	causes := func(s *stats, emit emitter) {
		all(s, func(name string, u *usage) {
			for cause, n := range u.Invalidations {
				emit(float64(n), name, cause)
			}
		})
	}
	return []Metric{
		counter(prefix+"hits", "{read}", "Hits"+suffix, from(func(u *usage) float64 { return float64(u.Hits) }), by),
		counter(prefix+"misses", "{read}", "Misses"+suffix, from(func(u *usage) float64 { return float64(u.Misses) }), by),
		counter(prefix+"invalidations", "{result}", "Invalidations"+suffix, causes, by, byCause),
		counter(prefix+"mismatches", "{read}", "Mismatches"+suffix, from(func(u *usage) float64 { return float64(u.Mismatches) }), by),
		// It falls when misses get quicker.
		gauge(prefix+"time_saved", Seconds, "Hits times the mean duration of a miss"+suffix, from(func(u *usage) float64 { return u.TimeSaved.Seconds() }), by),
		{
			name: prefix + "entry.count", plural: prefix + "entries", Kind: Level, Unit: "{result}", Help: "Results held" + suffix,
			Labels: []Label{by}, read: from(func(u *usage) float64 { return float64(u.Entries) }),
		},
		{
			name: prefix + "memory.usage", Kind: Level, Unit: Bytes, Help: "Memory that results hold" + suffix,
			Labels: []Label{by}, read: from(func(u *usage) float64 { return float64(u.Bytes) }),
		},
	}
}

// invalidations starts each cause at zero, so that its first occurrence shows as a rise.
func invalidations(s *stats, emit emitter) {
	for _, cause := range []reason.Reason{reason.OwnWrite, reason.PeerWrite, reason.OutsideWrite, reason.Resync, reason.Schema, reason.Manual} {
		emit(0, string(cause))
	}
	each(s.InvalidationsByCause, emit)
}

func counter(name, unit, help string, read func(*stats, emitter), labels ...Label) Metric {
	return Metric{name: name, Kind: Counter, Unit: unit, Help: help, Labels: labels, read: read}
}

func gauge(name, unit, help string, read func(*stats, emitter), labels ...Label) Metric {
	return Metric{name: name, Kind: Gauge, Unit: unit, Help: help, Labels: labels, read: read}
}

type number interface {
	int | int64 | uint64 | float64
}

func of[N number](value func(*stats) N) func(*stats, emitter) {
	return func(s *stats, emit emitter) { emit(float64(value(s))) }
}

func ofCluster[N number](value func(*cluster) N) func(*stats, emitter) {
	return func(s *stats, emit emitter) {
		if s.Cluster != nil {
			emit(float64(value(s.Cluster)))
		}
	}
}

func ofFeed[N number](value func(*feed) N) func(*stats, emitter) {
	return func(s *stats, emit emitter) {
		if s.Feed != nil {
			emit(float64(value(s.Feed)))
		}
	}
}

func each(counts map[string]uint64, emit emitter) {
	for name, n := range counts {
		emit(float64(n), name)
	}
}

func flag(set bool) int {
	if set {
		return 1
	}
	return 0
}
