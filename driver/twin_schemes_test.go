package driver_test

import (
	"strconv"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/twin"
)

// twinUnder runs the twin cases with more DSN options: one in so many on each
// database, or with -all-modes all of them, on MySQL too.
//
// With NATS each handle's first write waits, so the cases are spread over several
// pairs of databases. Give -parallel 16 to have those wait side by side.
func twinUnder(t *testing.T, oneIn int, options func(t *testing.T) []string, checks ...func(*testing.T, twin.Counts)) {
	t.Helper()
	drivers := []string{"postgres", "sqlite"}
	if *allModes {
		drivers = []string{"postgres", "pgx", "postgres", "pgx", "postgres", "pgx", "postgres", "pgx", "sqlite", "sqlite", "sqlite", "sqlite", "mysql"}
	}
	for turn, inner := range drivers {
		t.Run(inner+strconv.Itoa(turn), func(t *testing.T) {
			var twins *twin.Twins
			if inner == "mysql" {
				twins = twin.MySQL(t)
			} else {
				twins = newTwins(t, inner)
			}
			if inner != "mysql" { // DDL anywhere on that server would empty its other tests' caches
				t.Parallel()
			}
			twins.Options, twins.Prepared = options(t), turn%4 >= 2
			shares := map[string]int{"postgres": 8, "pgx": 8, "sqlite": 4, "mysql": 1}[inner]
			var total twin.Counts
			for _, counts := range runTwinCases(t, twins, inner, func(i int) bool {
				if *allModes {
					return i%shares == turn%shares
				}
				return (i+len(t.Name()))%oneIn == 0
			}) {
				total.Add(counts)
			}
			t.Logf("%+v", total)
			for _, check := range checks {
				check(t, total)
			}
		})
	}
}

func TestTwinUnderCallbacks(t *testing.T) {
	for _, scheme := range []string{"callback-read", "callback-all"} {
		t.Run(scheme, func(t *testing.T) {
			twinUnder(t, 80, func(t *testing.T) []string {
				return []string{"cache_coherence=" + scheme, "cache_nats=" + natstest.Start(t).URL()}
			})
		})
	}
}
