package driver_test

import (
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/twin"
)

// wantTierHits allows for the few cases of a sample, whose results may all have stayed in memory.
func wantTierHits(t *testing.T, total twin.Counts) {
	if total.Hits >= 20 && total.TierHits < total.Hits/5 {
		t.Errorf("only %d of %d hits came from beyond memory, so the run shows little", total.TierHits, total.Hits)
	}
}

func TestTwinUnderDisk(t *testing.T) {
	twinUnder(t, 12, func(t *testing.T) []string { return []string{"cache_disk=" + t.TempDir(), "cache_max_entry=1"} }, wantTierHits)
}

func TestTwinUnderReplicas(t *testing.T) {
	twinUnder(t, 70, func(t *testing.T) []string {
		return []string{"cache_replicas=1", "cache_nats=" + natstest.Start(t).URL()}
	}, wantTierHits)
}
