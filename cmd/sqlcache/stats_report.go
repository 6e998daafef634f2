package main

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func (s *screen) program(r admin.Report) {
	s.paragraph("", s.styled(bold, fmt.Sprintf("%s (pid %d)", printable(r.Program), r.PID)))
	for _, stats := range r.Caches {
		s.cache(stats)
	}
}

func (s *screen) cache(stats sqlcache.Stats) {
	row := func(name, value string) { s.paragraph(fmt.Sprintf("  %-23s ", name), value) }
	reasons := func(name string, counts map[string]uint64) {
		row(name, count(sum(counts)))
		for _, reason := range commonestFirst(counts) {
			row("  "+printable(reason), count(counts[reason]))
		}
	}

	fmt.Fprintln(s)
	s.paragraph("", fmt.Sprintf("%s on %s: policy %s, update %s, mode %s, coherence %s", printable(stats.Driver),
		databaseOf(stats), printable(stats.Policy), printable(stats.Update), printable(stats.Mode), printable(stats.Coherence)))
	if stats.Mode == string(sqlcache.ModeShadow) {
		s.paragraph("  ", "The database gives every answer. These are the hits that there would have been.")
	}
	row("name", cmp.Or(printable(nameOf(stats)), "-"))
	row("hit rate", hitRate(stats))
	row("database time saved", duration(stats.TimeSaved))
	row("hits", count(stats.Hits))
	row("  shared misses", count(stats.SharedMisses))
	row("misses", count(stats.Misses))
	reasons("bypasses", stats.Bypasses)
	row("invalidations", count(stats.Invalidations))
	for _, cause := range commonestFirst(stats.InvalidationsByCause) {
		row("  "+printable(cause), count(stats.InvalidationsByCause[cause]))
	}
	row("  mistaken", count(stats.MistakenInvalidations))
	reasons("wide invalidations", stats.WideInvalidations)
	row("patches", count(stats.Patches))
	row("refreshes", count(stats.Refreshes))
	row("propagations read", count(stats.PropagationsRead))
	row("propagations wasted", count(stats.PropagationsWasted))
	row("discarded fills", count(stats.DiscardedFills))
	row("evictions", count(stats.Evictions))
	row("expirations", count(stats.Expirations))
	row("revalidations", count(stats.Revalidations))
	row("verified", count(stats.Verified))
	row("mismatches", count(stats.Mismatches))
	if stats.ComputedHits+stats.ComputedMisses > 0 {
		row("computed values", count(stats.ComputedHits)+" hits, "+count(stats.ComputedMisses)+" misses")
	}
	row("entries", count(stats.Entries))
	row("memory", size(stats.Bytes)+" of "+size(stats.MaxBytes))
	tierRows(stats, row)
	behindRows(stats.WriteBehind, row)

	if f := stats.Feed; f != nil {
		row("feed", feedState(f))
		if f.Problem != "" {
			row("  problem", printable(f.Problem))
		}
		row("  transactions", count(f.Transactions))
		row("    echoes", count(f.Echoes))
		row("  checks", count(f.Checks))
		row("  flushes", count(f.Flushes))
		row("  uncovered tables", cmp.Or(printable(strings.Join(f.Uncovered, ", ")), "none"))
	}

	if l := stats.Locks; l != nil {
		row("locks", lockManager(l))
		row("  granted", count(l.Reads)+" to reads, "+count(l.Writes)+" to writes")
		row("  open", count(l.Open))
		row("  waited", l.Waited.Round(time.Millisecond).String())
		row("  timeouts", count(l.Timeouts))
		row("  deadlocks", count(l.Deadlocks))
		row("  unavailable", count(l.Unavailable))
		row("  rejections", count(l.Rejections))
	}

	c := stats.Cluster
	if c == nil {
		return
	}
	row("cluster", state(c))
	row("  scheme", printable(c.Coherence))
	row("  peers", count(c.Peers))
	row("  writes", count(c.Writes))
	row("    unacknowledged", count(c.UnacknowledgedWrites))
	row("  flushes", count(c.Flushes))
	row("  messages sent", count(c.MessagesSent)+" ("+size(c.BytesSent)+")")
	row("  messages received", count(c.MessagesReceived)+" ("+size(c.BytesReceived)+")")
	row("    unreadable", count(c.Unreadable))
}

// peers puts the state last, since it can be long.
func (s *screen) peers(caches []sqlcache.Stats) {
	var rows [][]string
	for _, stats := range caches {
		c, status := cmp.Or(stats.Cluster, &sqlcache.ClusterStats{Coherence: stats.Coherence}), "alone"
		if stats.Cluster != nil {
			status = state(c)
		}
		if stats.Mode != "" && stats.Mode != string(sqlcache.ModeOn) {
			status += ", mode " + printable(stats.Mode)
		}
		rows = append(rows, []string{
			printable(nameOf(stats)), databaseOf(stats), printable(c.Coherence), count(c.Peers),
			hitRate(stats), count(stats.Hits), duration(stats.TimeSaved), size(stats.Bytes), count(stats.Entries), count(stats.Patches), count(stats.Refreshes),
			count(c.Writes), count(c.UnacknowledgedWrites), count(c.Flushes), feedState(stats.Feed), status,
		})
	}
	s.table([]column{
		{"NAME", 0}, {"DATABASE", 3}, {"SCHEME", 6}, {"PEERS", 7}, {"HIT RATE", 1}, {"HITS", 2}, {"SAVED", 4}, {"MEMORY", 5}, {"ENTRIES", 9},
		{"PATCHES", 13}, {"REFRESHES", 14}, {"WRITES", 10}, {"UNACKED", 12}, {"FLUSHES", 11}, {"FEED", 8}, {"STATE", 0},
	}, rows)
}

func databaseOf(s sqlcache.Stats) string { return cmp.Or(printable(s.Database), "(not connected yet)") }

func hitRate(s sqlcache.Stats) string {
	if s.Hits == 0 && s.Misses == 0 {
		return "-"
	}
	return percent(s.HitRate())
}

// state says whether a handle may serve hits, or else what it lacks.
func state(c *sqlcache.ClusterStats) string {
	switch {
	case c.Coherent && c.Connected:
		return "coherent"
	case c.Coherent:
		return "coherent, but NATS is unreachable"
	case !c.Connected:
		// The peers that it is waiting for are not to blame.
		return "waiting for NATS"
	}
	return "waiting for " + cmp.Or(printable(strings.Join(c.WaitingFor, "; ")), "a connection to the database")
}

func lockManager(l *sqlcache.LockStats) string {
	if l.Manager == "" {
		return "no manager"
	}
	return printable(l.Manager) + ", " + count(l.Workers) + " at a time"
}

func feedState(f *sqlcache.FeedStats) string {
	switch {
	case f == nil:
		return "-"
	case f.Problem != "":
		return printable(f.Kind) + ", broken"
	case !f.Following:
		return printable(f.Kind) + ", behind"
	case !f.Reader:
		return printable(f.Kind) + ", relayed"
	default:
		return printable(f.Kind)
	}
}

func sum(counts map[string]uint64) (total uint64) {
	for _, n := range counts {
		total += n
	}
	return total
}

func commonestFirst(counts map[string]uint64) []string {
	return slices.SortedFunc(maps.Keys(counts), func(a, b string) int {
		return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b))
	})
}
