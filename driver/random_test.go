package driver_test

import (
	"errors"
	"flag"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/twin"
	"github.com/sqlcache-go/sqlcache/internal/workload"
)

var (
	randomOps  = flag.Int("ops", 6_000, "operations for TestRandom, shared among the drivers and policies")
	randomSeed = flag.Uint64("seed", 1, "the seed of TestRandom")
	shrinkTime = flag.Duration("shrink", 30*time.Second, "how long TestRandom may spend shrinking each failure")
)

// stepsPerSchema is long enough for the tables to drift far from their first rows.
const stepsPerSchema = 500

// TestRandom looks for any difference from the bare driver. The long run is
//
//	go test ./driver -run TestRandom -v -timeout 0 -ops 1000000 -seed 2
func TestRandom(t *testing.T) {
	ops := *randomOps / (len(innerDrivers) * len(policies))
	for i, inner := range innerDrivers {
		for j, policy := range policies {
			// Each pair has scripts of its own, which are the same whatever -run selects.
			firstSeed := *randomSeed*100_000_000 + uint64(i*len(policies)+j)*1_000_000
			t.Run(inner+"/"+policy, func(t *testing.T) {
				t.Parallel()
				runRandom(t, newTwins(t, inner), inner, policy, firstSeed, ops)
			})
		}
	}
}

func runRandom(t *testing.T, twins *twin.Twins, inner, policy string, seed uint64, ops int) (total twin.Counts) {
	dialect := map[string]workload.Dialect{"sqlite": workload.SQLite, "mysql": workload.MySQL}[inner] // or else Postgres
	for ; total.Calls < max(ops, 1); seed++ {
		cases, err := twin.Parse(workload.Script(dialect, seed, stepsPerSchema))
		if err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		// With no time limit, nothing stale is hidden by expiring.
		rule := []string{"propagate", "new-dynamic", "invalidate", "propagate", "dynamic"}[seed%5]
		twins.Options = []string{"cache_policy=" + policy, "cache_update=" + rule, "cache_ttl=0"}
		twins.Prepared = seed%3 == 0
		counts, err := twins.Run(t.Context(), cases[0])
		if difference, ok := errors.AsType[*twin.Difference](err); ok {
			shrunk, last := twins.Shrink(t.Context(), cases[0], difference, *shrinkTime)
			t.Fatalf("-seed %d, %v, prepared %t: %v\n\nshrunk to:\n%v\n%v", *randomSeed, twins.Options, twins.Prepared, difference, shrunk, last)
		}
		if err != nil && !errors.Is(err, twin.ErrUnsplittable) {
			t.Fatalf("seed %d: %v", seed, err)
		}
		total.Add(counts)
	}
	t.Logf("%d operations, %d hits, %d failed alike", total.Calls, total.Hits, total.Failed)
	if total.Hits < total.Calls/10 {
		t.Error("under a tenth of the operations were hits, so the run shows little")
	}
	if total.Failed > total.Calls/5 {
		t.Error("over a fifth of the operations were errors, so the run shows little")
	}
	return total
}
