package feedtest

import (
	"strconv"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func TestAStandbysResultIsKeptOnlyOnceItHasReplayed(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, "wal_level=logical")
	s := siteOn(t, "postgres", server.New(t)).install(sqlcache.FeedLogical)
	replica := s.postgres.On(server.Standby(t))
	admin := open(t, "postgres", replica.AdminDSN())
	standby := open(t, "sqlcache-pgx", replica.DSN("cache_size=16MB", "cache_feed=logical"))
	uncached := func(want, query string) {
		t.Helper()
		for range 3 {
			if got, hit := standby.read(query); hit || got != want {
				t.Fatalf("%s: got %q (hit: %t), want %q from the standby; %s", query, got, hit, want, standby.describe())
			}
		}
	}
	paused := func(f func()) {
		admin.query("SELECT pg_wal_replay_pause()")
		defer admin.query("SELECT pg_wal_replay_resume()")
		eventually(t, "the pause", func() bool { return admin.query("SELECT pg_get_wal_replay_pause_state()") == "paused" })
		f()
	}

	uncached("a", row1) // nothing hears of the primary's writes
	check(t, s.open().db.Ping())
	uncached("a", row1) // nor of other programs'
	primary := s.open("cache_feed=logical", "cache_update=propagate")
	s.settle(primary, standby)
	standby.warm("a", row1)
	standby.warm("b", row2)
	paused(func() {
		primary.exec("UPDATE t SET v = 'own' WHERE id = 1")
		uncached("a", row1)
		standby.expectHit("b", row2)
		standby.warm("c", "SELECT v FROM t WHERE id = 3") // no write that it lacks affects this
		primary.warm("own", row1)

		s.outside.exec("UPDATE t SET v = 'outside' WHERE id = 2")
		eventually(t, "the feed", func() bool { _, hit := standby.read(row2); return !hit })
		uncached("b", row2)
	})
	standby.warm("own", row1)
	standby.warm("outside", row2)

	paused(func() {
		primary.exec("ALTER TABLE t RENAME v TO w; ALTER TABLE t ADD v text DEFAULT 'added'")
		uncached("own", row1)
	})
	standby.warm("added", row1)

	// A hit is never older than a write that has returned, even one that has not reached the disk.
	for i := range 20 {
		v := strconv.Itoa(i)
		primary.exec("SET LOCAL synchronous_commit = " + []string{"on", "on", "on", "off"}[i%4] + "; UPDATE t SET v = '" + v + "' WHERE id = 1")
		eventually(t, "a hit", func() bool {
			got, hit := standby.read(row1)
			if hit && got != v {
				t.Fatalf("a hit with %q after %q was written", got, v)
			}
			return hit
		})
	}

	check(t, primary.db.Close())
	eventually(t, "hits to stop", func() bool { _, hit := standby.read(row1); return !hit })
	uncached("19", row1)
}
