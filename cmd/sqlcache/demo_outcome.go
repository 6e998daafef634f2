package main

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/sqlcache-go/sqlcache/cmd/sqlcache/internal/auction"
)

// An outcome is all that the demo measured.
type outcome struct {
	bare, cached         auction.Timing
	coldBare, coldCached auction.Timing // of the warm-up
	totals                              // of the cached run
	audit                auction.Audit
	auditedHits          uint64
}

// write prints the outcome, and returns an error if a read was stale.
func (o outcome) write(w io.Writer) error {
	var b strings.Builder
	const row = "%-6s  %10s  %8s  %10s  %10s\n"
	fmt.Fprintf(&b, row, "", "operations", "time", "mean read", "mean write")
	timing := func(name string, t auction.Timing) {
		fmt.Fprintf(&b, row, name, count(t.Operations()), fmt.Sprintf("%.2f s", t.Total().Seconds()),
			mean(t.ReadTime, t.Reads), mean(t.WriteTime, t.Writes))
	}
	timing("bare", o.bare)
	timing("cached", o.cached)

	// Unlike Stats.HitRate, this counts a bypass against the cache.
	fmt.Fprintf(&b, "\nhit rate: %s (%s of %s reads)\n",
		percent(float64(o.hits)/float64(max(1, o.cached.Reads))), count(o.hits), count(o.cached.Reads))
	for _, reason := range commonestFirst(o.bypasses) {
		fmt.Fprintf(&b, "bypassed: %s (%s)\n", count(o.bypasses[reason]), reason)
	}
	fmt.Fprintf(&b, "speed-up: %.1fx (reads alone %.1fx)\n",
		ratio(o.bare.Total(), o.cached.Total()), ratio(o.bare.ReadTime, o.cached.ReadTime))
	fmt.Fprintf(&b, "warm-up, from empty caches: %s operations, at %.1fx\n", count(o.coldCached.Operations()), ratio(o.coldBare.Total(), o.coldCached.Total()))
	fmt.Fprintf(&b, "writes acknowledged by every peer: %s of %s\n", count(o.writes-o.unacknowledged), count(o.writes))
	fmt.Fprintf(&b, "results patched: %s (refreshed %s, invalidated %s)\n", count(o.patches), count(o.refreshes), count(o.invalidations))
	if o.cached.Total() > o.bare.Total() {
		fmt.Fprint(&b, "\nThe cached run was slower: its caches were still filling, and each write waits for its peers.\n"+
			"A cache gains on longer runs (--operations) and on a database across a network (--dsn).\n")
	}
	fmt.Fprintf(&b, "\nChecked %s more reads against the database; %s were hits.\n", count(o.audit.Reads), count(o.auditedHits))
	fmt.Fprintf(&b, "stale reads: %d\n", o.audit.Stale)

	_, err := io.WriteString(w, b.String())
	if o.audit.Stale > 0 {
		return fmt.Errorf("a cache gave stale answers: unless another program wrote to the auction's tables, report this as a bug, with the seed; the first: %s", o.audit.FirstStale)
	}
	return err
}

func mean(total time.Duration, n int) string {
	if n == 0 {
		return "-"
	}
	return fmt.Sprintf("%.1f µs", total.Seconds()*1e6/float64(n))
}

func ratio(a, b time.Duration) float64 { return float64(a) / float64(max(1, b)) }
