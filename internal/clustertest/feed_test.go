//go:build unix

package clustertest

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func TestKillingTheFeedsReaderLosesNoChange(t *testing.T) {
	t.Parallel()
	const rows = 60
	server := pgtest.Start(t, "wal_level=logical")
	for feed, driver := range map[sqlcache.Feed]string{sqlcache.FeedTriggers: "postgres", sqlcache.FeedLogical: "pgx"} {
		db := server.New(t)
		s := siteOn(t, db, natstest.Start(t, withPassword)).createItems()
		s.exec("INSERT INTO t (id, v) SELECT g, 'old' FROM generate_series(100, $1) g", 100+rows)
		admin := spawn(t, "the administrator", setup{Cached: source{"sqlcache-postgres", db.AdminDSN() + "&cache_mode=off"}})
		admin.exec(install.Postgres(install.Request{Feed: feed, Grant: []string{"app"}}))
		options := []string{"cache_feed=" + string(feed), "cache_update=propagate"}
		peers := []*process{s.start(driver, options...), s.start(driver, options...), s.start(driver, options...)}
		meet(t, peers...)
		reads := func(p *process) bool { return p.stats().Feed.Reader }
		eventually(t, "a single reader", func() bool {
			i := slices.IndexFunc(peers, reads)
			return i >= 0 && !slices.ContainsFunc(peers[i+1:], reads)
		})
		i := slices.IndexFunc(peers, reads)
		victim := peers[i]
		peers = slices.Delete(peers, i, i+1)

		// A peer's write patches a result, and its echo, relayed by a third, leaves that be.
		round := 0
		eventually(t, "an echo that is ignored", func() bool {
			peers[1].warm(s.query("SELECT v FROM t WHERE id = 1"), item(1))
			round++
			before, v := peers[1].stats(), fmt.Sprint("own ", round)
			peers[0].exec("UPDATE t SET v = $1 WHERE id = 1", v)
			eventually(t, "the echo", func() bool { return peers[1].stats().Feed.Transactions > before.Feed.Transactions })
			peers[1].expect(v, item(1))
			after := peers[1].stats()
			return after.Patches > before.Patches && after.Invalidations == before.Invalidations && after.Hits > before.Hits
		})

		// No row is written twice, so a lost change would stay wrong.
		for id := 100; id < 100+rows; id++ {
			for _, p := range peers {
				if id < 100+rows/4 {
					p.warm("old", item(id))
				}
				p.expect("old", item(id))
			}
			if id == 100+rows/4 {
				victim.kill()
			}
			s.exec("UPDATE t SET v = 'new' WHERE id = $1", id)
			time.Sleep(20 * time.Millisecond)
		}
		for _, p := range peers {
			p.warm("old", item(100+rows))
		}
		s.exec("UPDATE t SET v = 'last' WHERE id = $1", 100+rows)
		for _, p := range peers {
			eventually(t, "the last write", func() bool { got, hit := p.read(item(100 + rows)); return hit && got == "last" })
			for id := 100; id < 100+rows; id++ {
				p.expect("new", item(id))
			}
		}
		for _, p := range peers {
			p.kill()
		}
		eventually(t, "the slots to go", func() bool { return s.query("SELECT count(*) FROM pg_replication_slots") == "0" })
	}
}
