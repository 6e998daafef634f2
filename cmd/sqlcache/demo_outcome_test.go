package main

import (
	"strings"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/cmd/sqlcache/internal/auction"
)

func TestTheOutcomeOwnsUpToASlowerRun(t *testing.T) {
	for cached, want := range map[time.Duration]string{time.Second: `2\.0x`, 4 * time.Second: `0\.5x`} {
		o := outcome{
			bare:   auction.Timing{Reads: 200, ReadTime: 2 * time.Second},
			cached: auction.Timing{Reads: 200, ReadTime: cached},
			totals: totals{hits: 150, writes: 9, unacknowledged: 2, patches: 3, refreshes: 4, invalidations: 5},
		}
		var out strings.Builder
		must(t, o.write(&out))
		result{stdout: out.String()}.wantOutput(t, `hit rate: 75.0% .*`, `speed-up: `+want+` .*`,
			`writes acknowledged by every peer: 7 of 9`, `results patched: 3 \(refreshed 4, invalidated 5\)`)
		if said := strings.Contains(out.String(), "was slower"); said != (cached > o.bare.Total()) {
			t.Errorf("with a cached run of %v:\n%s", cached, &out)
		}
	}
}
