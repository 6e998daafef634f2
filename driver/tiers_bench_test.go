package driver_test

import (
	"database/sql"
	"fmt"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// BenchmarkTiers reports what a hit on disk and at an owner cost, as ratios to the
// bare driver's read and to a hit in memory. The four take turns, and each keeps its best round.
func BenchmarkTiers(b *testing.B) {
	for _, rows := range []int{1, 100} {
		b.Run(fmt.Sprint(rows, "-rows"), func(b *testing.B) {
			dsn := emptyDSN(b, "postgres")
			bare := openHandle(b, "postgres", dsn)
			execute(b, bare, "CREATE TABLE t AS SELECT id, md5(id::text) v FROM generate_series(1, 1000) id; ALTER TABLE t ADD PRIMARY KEY (id); ANALYZE t")
			open := func(options string) *sql.DB { return openHandle(b, "sqlcache-postgres", dsn+"&cache_ttl=0"+options) }
			shared := "&cache_replicas=1&cache_nats=" + natstest.Start(b).URL()
			memory, disk, asker, owner := open(""), open("&cache_max_entry=1&cache_disk="+b.TempDir()), open(shared), open(shared)
			first := 1
			read := func(db *sql.DB) {
				if _, err := queryText(b.Context(), db, "SELECT id, v FROM t WHERE id BETWEEN $1 AND $2", first, first+rows-1); err != nil {
					b.Fatal(err)
				}
			}
			read(owner)
			awaitStats(b, asker, func() {
				first++
				read(asker)
				read(asker)
			}, func(s sqlcache.Stats) bool { return s.Replicas.Hits > 0 })
			awaitStats(b, disk, func() { read(disk) }, func(s sqlcache.Stats) bool { return s.Disk.Hits > 0 })

			best := map[*sql.DB]float64{}
			for b.Loop() {
				for _, db := range []*sql.DB{bare, memory, disk, asker} {
					began := time.Now()
					for range 20 {
						read(db)
					}
					if took := float64(time.Since(began)); best[db] == 0 || took < best[db] {
						best[db] = took
					}
				}
			}
			for name, db := range map[string]*sql.DB{"disk": disk, "owner": asker} {
				b.ReportMetric(best[db]/best[bare], name+"/bare")
				b.ReportMetric(best[db]/best[memory], name+"/memory")
			}
		})
	}
}
