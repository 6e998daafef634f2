//go:build unix

package clustertest

import (
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

// BenchmarkServer compares a keyed UPDATE that nobody holds, and a miss, against
// bare lib/pq. Each is timed with three peers, under o2pl and under server.
func BenchmarkServer(b *testing.B) {
	s := benchSite(b, pgtest.New(b))
	for _, scheme := range []string{"o2pl", "server"} {
		for _, r := range []round{{Update: true, Calls: 20}, {Miss: true, Calls: 20}} {
			b.Run(scheme+map[bool]string{false: "/write", true: "/miss"}[r.Miss], func(b *testing.B) {
				own := *s
				own.tb = b
				p := benchCluster(b, &own, 4, scheme, source{libpq, s.dsn(s.postgres)})[0]
				before := p.stats()
				race(b, p, r)
				after := p.stats()
				if r.Miss && after.Misses-before.Misses != uint64(b.N*r.Calls) || after.DiscardedFills > before.DiscardedFills || after.Cluster.UnacknowledgedWrites > 0 {
					b.Fatal("it was disturbed: ", describe(after))
				}
			})
		}
	}
}
