package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// serve returns the address of an endpoint that reports the caches.
func serve(t *testing.T, caches ...sqlcache.Stats) string {
	t.Helper()
	addr := freePort(t)
	for _, s := range caches {
		c, err := admin.Serve(addr, "", func(context.Context, admin.Request) (admin.Reply, bool) { return admin.Reply{Stats: &s}, true })
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { c.Close() })
	}
	return addr
}

func decode(t *testing.T, r result) (report admin.Report) {
	t.Helper()
	r.wantOutput(t)
	if err := json.Unmarshal([]byte(r.stdout), &report); err != nil {
		t.Fatal(err)
	}
	return report
}

func TestStatsOfARunningProgram(t *testing.T) {
	t.Chdir(t.TempDir())
	db := open(t, "sqlcache-sqlite", "shop.db?cache_admin=app.sock")
	mustExec(t, db, "CREATE TABLE t (id INTEGER PRIMARY KEY)")
	for range 4 {
		scalar(t, db, "SELECT count(*) FROM t")
	}
	scalar(t, db, "/* sqlcache:bypass */ SELECT count(*) FROM t")

	execute(t, "stats", "app.sock").wantOutput(t,
		`sqlcache-sqlite on .*shop.db: policy value, update new-dynamic, mode on, coherence o2pl`,
		` +hit rate +75.0%`, ` +hits +3`, ` +misses +1`, ` +hint +1`, ` +schema-change +1`)
	report := decode(t, execute(t, "stats", "--admin", "unix:app.sock", "--json"))
	if report.PID != os.Getpid() || len(report.Caches) != 1 || report.Caches[0].Hits != 3 {
		t.Errorf("got %+v", report)
	}

	db.Close()
	execute(t, "stats", "app.sock").wantFailure(t, exitFailure, "nothing is listening on app.sock", "cache_admin=app.sock")
}

func TestStatsListsEachCacheAndItsReasons(t *testing.T) {
	addr := serve(t, sqlcache.Stats{
		Driver: "first", Database: "shop", Hits: 9000, Misses: 1000, TimeSaved: 1500 * time.Millisecond, Bytes: 1 << 20, MaxBytes: 256 << 20,
		Bypasses:          map[string]uint64{"clock": 2, "volatile": 40},
		WideInvalidations: map[string]uint64{"trigger": 7},
	}, sqlcache.Stats{Driver: "second"})
	execute(t, "stats", addr).wantOutput(t,
		`first on shop: .*\n +name .*\n +hit rate +90.0%\n +database time saved +1.5 s\n +hits +9,000`,
		` +bypasses +42\n +volatile +40\n +clock +2`,
		` +wide invalidations +7\n +trigger +7`,
		` +memory +1.0 MB of 256.0 MB`,
		`second on \(not connected yet\): .*\n.*\n +hit rate +-`)
}

func TestStatsShowsPropagationAndTheCluster(t *testing.T) {
	addr := serve(t, sqlcache.Stats{
		Update: "dynamic", Invalidations: 9, MistakenInvalidations: 1, Patches: 2, Refreshes: 3, PropagationsRead: 4, PropagationsWasted: 5,
		Cluster: &sqlcache.ClusterStats{
			Name: "web-1", Coherence: "o2pl", WaitingFor: []string{"web-2"}, Peers: 6, Writes: 8, UnacknowledgedWrites: 7, Flushes: 10,
			MessagesSent: 11, BytesSent: 2048, MessagesReceived: 12, BytesReceived: 100, Unreadable: 13,
		},
	}, sqlcache.Stats{Cluster: &sqlcache.ClusterStats{Coherent: true}}, sqlcache.Stats{})
	execute(t, "stats", addr).wantOutput(t,
		`.*, update dynamic, .*`, ` +invalidations +9\n +mistaken +1`,
		` +patches +2\n +refreshes +3\n +propagations read +4\n +propagations wasted +5`,
		` +cluster +waiting for NATS\n +scheme +o2pl\n +peers +6\n +writes +8\n +unacknowledged +7\n +flushes +10`,
		` +messages sent +11 \(2.0 KB\)\n +messages received +12 \(100 B\)\n +unreadable +13`,
		` +cluster +coherent, but NATS is unreachable`,
		` +memory .*\n\z`)
}

func TestStatsShowsTheFeed(t *testing.T) {
	addr := serve(t, sqlcache.Stats{
		Coherence: "poll", Revalidations: 5,
		Feed: &sqlcache.FeedStats{Kind: "triggers", Following: true, Reader: true, Transactions: 4, Echoes: 3, Checks: 2, Flushes: 1, Uncovered: []string{"a", "b"}},
	}, sqlcache.Stats{Feed: &sqlcache.FeedStats{Kind: "logical", Following: true}}, sqlcache.Stats{Feed: &sqlcache.FeedStats{Kind: "logical", Problem: "no slot"}})
	execute(t, "stats", addr).wantOutput(t,
		`.*, coherence poll`, ` +revalidations +5`,
		` +feed +triggers\n +transactions +4\n +echoes +3\n +checks +2\n +flushes +1\n +uncovered tables +a, b`,
		` +feed +logical, relayed`, ` +feed +logical, broken\n +problem +no slot`)
}

func TestStatsShowsTheLocks(t *testing.T) {
	addr := serve(t, sqlcache.Stats{Locks: &sqlcache.LockStats{
		Manager: "timestamp", Workers: 10, Open: 1, Reads: 2, Writes: 3, Timeouts: 4, Deadlocks: 5, Unavailable: 6, Rejections: 7, Waited: 8e9,
	}}, sqlcache.Stats{Locks: &sqlcache.LockStats{}})
	execute(t, "stats", addr).wantOutput(t, ` +locks +no manager`,
		` +locks +timestamp, 10 at a time\n +granted +2 to reads, 3 to writes\n +open +1\n +waited +8s\n +timeouts +4\n +deadlocks +5\n +unavailable +6\n +rejections +7`)
}

const (
	controls = "\x1b\a\u009b\u202e\x7f\U000e0001\r\t"
	garble   = "x\ny" + controls
)

// garbled has controls in every piece of text.
var garbled = sqlcache.Stats{
	Driver: garble, Database: garble, Policy: garble, Mode: garble, Update: garble, Coherence: garble,
	Feed:   &sqlcache.FeedStats{Kind: garble, Problem: garble, Uncovered: []string{garble}},
	Tables: []sqlcache.TableStats{{Table: garble}}, InvalidationsByCause: map[string]uint64{garble: 1},
	Statements: []sqlcache.StatementStats{{Statement: garble, Bypasses: map[string]uint64{garble: 1}}},
	Bypasses:   map[string]uint64{garble: 1}, WideInvalidations: map[string]uint64{garble: 1},
	Cluster: &sqlcache.ClusterStats{Name: garble, Coherence: garble, Connected: true, WaitingFor: []string{garble}},
}

func TestTheProgramCannotControlTheTerminal(t *testing.T) {
	addr := serve(t, garbled)

	table, asJSON := execute(t, "stats", addr), execute(t, "stats", addr, "--json")
	table.wantOutput(t, ` +bypasses +1`)
	if out := table.stdout + asJSON.stdout; strings.ContainsAny(out, controls) {
		t.Errorf("controls were printed: %q", out)
	}
	if got := decode(t, asJSON).Caches; !reflect.DeepEqual(got, []sqlcache.Stats{garbled}) {
		t.Errorf("escaping changed the JSON's meaning: %+v", got)
	}
}

func open(t *testing.T, driver, dsn string) *sql.DB {
	t.Helper()
	db, err := sql.Open(driver, dsn)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	return db
}

func mustExec(t *testing.T, db *sql.DB, query string) {
	t.Helper()
	if _, err := db.Exec(query); err != nil {
		t.Fatal(err)
	}
}

func scalar(t *testing.T, db *sql.DB, query string) (value string) {
	t.Helper()
	if err := db.QueryRow(query).Scan(&value); err != nil {
		t.Fatal(err)
	}
	return value
}
