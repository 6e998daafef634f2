package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf16"

	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// writeJSON also escapes the controls that JSON allows to stand, such as the
// one-character CSI, since JSON is read in terminals too.
func writeJSON(w io.Writer, r admin.Report) error {
	text, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	var out strings.Builder
	for _, c := range string(text) {
		if c == '\n' || unicode.IsPrint(c) {
			out.WriteRune(c)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, c) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	_, err = fmt.Fprintln(w, out.String())
	return err
}

func writeReport(w io.Writer, r admin.Report) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "%s (pid %d)\n", printable(r.Program), r.PID)
	for _, s := range r.Caches {
		writeCache(table, s)
	}
	return table.Flush()
}

func writeCache(table io.Writer, s sqlcache.Stats) {
	row := func(name, value string) { fmt.Fprintf(table, "  %s\t%s\n", name, value) }
	reasons := func(name string, counts map[string]uint64) {
		row(name, count(sum(counts)))
		for _, reason := range commonestFirst(counts) {
			row("  "+printable(reason), count(counts[reason]))
		}
	}

	fmt.Fprintf(table, "\n%s on %s: policy %s, update %s, mode %s, coherence %s\n", printable(s.Driver),
		databaseOf(s), printable(s.Policy), printable(s.Update), printable(s.Mode), printable(s.Coherence))
	row("hit rate", hitRate(s))
	row("hits", count(s.Hits))
	row("  shared misses", count(s.SharedMisses))
	row("misses", count(s.Misses))
	reasons("bypasses", s.Bypasses)
	row("invalidations", count(s.Invalidations))
	row("  mistaken", count(s.MistakenInvalidations))
	reasons("wide invalidations", s.WideInvalidations)
	row("patches", count(s.Patches))
	row("refreshes", count(s.Refreshes))
	row("propagations read", count(s.PropagationsRead))
	row("propagations wasted", count(s.PropagationsWasted))
	row("discarded fills", count(s.DiscardedFills))
	row("evictions", count(s.Evictions))
	row("expirations", count(s.Expirations))
	row("revalidations", count(s.Revalidations))
	row("verified", count(s.Verified))
	row("mismatches", count(s.Mismatches))
	row("entries", count(s.Entries))
	row("memory", size(s.Bytes)+" of "+size(s.MaxBytes))

	if f := s.Feed; f != nil {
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

	c := s.Cluster
	if c == nil {
		return
	}
	row("cluster", state(c))
	row("  name", printable(c.Name))
	row("  scheme", printable(c.Coherence))
	row("  peers", count(c.Peers))
	row("  writes", count(c.Writes))
	row("    unacknowledged", count(c.UnacknowledgedWrites))
	row("  flushes", count(c.Flushes))
	row("  messages sent", count(c.MessagesSent)+" ("+size(c.BytesSent)+")")
	row("  messages received", count(c.MessagesReceived)+" ("+size(c.BytesReceived)+")")
	row("    unreadable", count(c.Unreadable))
}

// writePeers needs each Cluster to be set. The state comes last, since it can be long.
func writePeers(w io.Writer, r admin.Report) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "NAME\tDATABASE\tSCHEME\tPEERS\tHIT RATE\tHITS\tENTRIES\tPATCHES\tREFRESHES\tWRITES\tUNACKED\tFLUSHES\tFEED\tSTATE")
	for _, s := range r.Caches {
		c := s.Cluster
		fmt.Fprintln(table, strings.Join([]string{
			printable(c.Name), databaseOf(s), printable(c.Coherence), count(c.Peers),
			hitRate(s), count(s.Hits), count(s.Entries), count(s.Patches), count(s.Refreshes),
			count(c.Writes), count(c.UnacknowledgedWrites), count(c.Flushes), feedState(s.Feed), state(c),
		}, "\t"))
	}
	return table.Flush()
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
