package driver_test

import (
	"database/sql"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/mysqltest"
	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A fleet is handles that share results. They are in one process, and so see one
// another's writes directly; internal/clustertest has those that do not.
type fleet struct {
	*testing.T
	inner, bare, dsn string
	handles          []*sql.DB
}

const fleetKeys = 40

func newFleet(t *testing.T, inner, options string) *fleet {
	t.Helper()
	f := &fleet{T: t, inner: inner}
	if inner == "mysql" {
		f.bare = mysqltest.New(t).DSN("parseTime=true")
	} else {
		f.bare = emptyDSN(t, inner)
	}
	f.dsn = f.bare + "&cache_size=16MB&cache_nats=" + natstest.Start(t).URL() + options
	setup := openHandle(t, inner, f.bare)
	execute(t, setup, "CREATE TABLE items (id int PRIMARY KEY, v text, made timestamp)")
	execute(t, setup, fmt.Sprintf(`INSERT INTO items WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i+1 FROM n WHERE i+1 < %d)
		SELECT i, 'old', '2020-07-01 12:00:00' FROM n`, fleetKeys))
	return f
}

// join adds a handle, with its DSN altered by pairs of old and new text.
func (f *fleet) join(replacements ...string) *sql.DB {
	f.Helper()
	db := openHandle(f.T, "sqlcache-"+f.inner, strings.NewReplacer(replacements...).Replace(f.dsn))
	if err := db.PingContext(f.Context()); err != nil {
		f.Fatal(err)
	}
	f.handles = append(f.handles, db)
	return db
}

// grow adds handles, and waits until they have met.
func (f *fleet) grow(n int) *fleet {
	f.Helper()
	for range n {
		f.join()
	}
	f.await(len(f.handles)-1, f.handles...)
	return f
}

func (f *fleet) await(peers int, handles ...*sql.DB) {
	f.Helper()
	for _, db := range handles {
		awaitStats(f.T, db, func() {}, func(s sqlcache.Stats) bool {
			return s.Cluster.Coherent && s.Cluster.Peers == len(f.handles)-1 && s.Replicas.Peers == peers
		})
	}
}

func (f *fleet) read(db executor, id int) string {
	f.Helper()
	got, err := queryText(f.Context(), db, fmt.Sprintf("SELECT v, made FROM items WHERE id = %d", id))
	if err != nil {
		f.Error(err)
	}
	return got
}

func (f *fleet) readAll(want string, handles ...*sql.DB) {
	f.Helper()
	for _, db := range handles {
		for id := range fleetKeys {
			if got := f.read(db, id); !strings.HasPrefix(got, want+" 2020-07-01T12:00:00") {
				f.Fatalf("row %d: got %q, want %q", id, got, want)
			}
		}
	}
}

type fleetCounts struct{ hits, misses, entries, borrowed, served int }

func (f *fleet) counts() (c fleetCounts) {
	for _, db := range f.handles {
		s := cacheStats(f, db)
		c.hits, c.misses, c.entries = c.hits+int(s.Hits), c.misses+int(s.Misses), c.entries+int(s.Entries)
		c.borrowed, c.served = c.borrowed+int(s.Replicas.Hits), c.served+int(s.Replicas.Served)
	}
	return c
}

// near allows for a few results that were kept where they were read, because an owner was slow.
func near(got, want int) bool { return got >= want && got <= want+fleetKeys/4 }

func TestReplicasKeepNCopiesAndAskTheDatabaseOnce(t *testing.T) {
	for _, c := range []struct {
		inner  string
		copies int
	}{{"postgres", 1}, {"pgx", 2}, {"sqlite", 1}, {"sqlite", 3}, {"mysql", 1}} {
		t.Run(fmt.Sprint(c.inner, c.copies), func(t *testing.T) {
			if c.inner != "mysql" { // DDL anywhere on that server would empty the caches
				t.Parallel()
			}
			f := newFleet(t, c.inner, fmt.Sprint("&cache_replicas=", c.copies)).grow(3)
			f.readAll("old", f.handles...)
			f.readAll("old", f.handles...)
			got := f.counts()
			if !near(got.misses, fleetKeys) || !near(got.entries, c.copies*fleetKeys) || got.hits+got.misses != 6*fleetKeys ||
				c.copies < 3 && got.borrowed < fleetKeys {
				t.Errorf("%d keys, each read twice by three handles: %+v", fleetKeys, got)
			}
			execute(t, f.handles[1], "UPDATE items SET v = 'new'")
			f.readAll("new", f.handles...)
		})
	}
}

func TestAnIdleOwnerHoldsWhatOthersRead(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "sqlite", "&cache_replicas=1").grow(2)
	reader, idle := f.handles[0], f.handles[1]
	f.readAll("old", reader, reader)
	if got, s := f.counts(), cacheStats(t, idle); !near(got.misses, fleetKeys) || s.Entries == 0 || s.Replicas.Served == 0 || s.Hits+s.Misses > 0 {
		t.Errorf("%+v; the idle handle has %d results, and %+v", got, s.Entries, *s.Replicas)
	}

	if err := idle.Close(); err != nil {
		t.Fatal(err)
	}
	f.handles = f.handles[:1]
	f.await(0, reader)
	f.readAll("old", reader, reader)
	if s := cacheStats(t, reader); s.Entries != fleetKeys {
		t.Errorf("left alone, it holds %d results", s.Entries)
	}
}

func TestMissesInManyProcessesShareOneQuery(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "postgres", "&cache_replicas=1").grow(3)
	f.readAll("old", f.handles[0])
	before := f.counts()
	var readers sync.WaitGroup
	for _, db := range slices.Repeat(f.handles, 3) {
		readers.Go(func() {
			const slow = "SELECT count(*) FROM items a, items b, items c, items d WHERE a.id < 10"
			if got, err := queryText(t.Context(), db, slow); got != "640000" {
				t.Errorf("got %q, %v", got, err)
			}
		})
	}
	if readers.Wait(); f.counts().misses-before.misses > 3 {
		t.Errorf("nine reads sent %d queries", f.counts().misses-before.misses)
	}
}

func TestAnOwnerLendsOnlyToTheSameIdentity(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "postgres", "&cache_replicas=1")
	setup := openHandle(t, f.inner, f.bare)
	execute(t, setup, `CREATE SCHEMA other; CREATE TABLE other.items AS SELECT id, 'other' v, made FROM items;
		CREATE TABLE notes AS SELECT id, tenant FROM generate_series(0, 19) id, unnest('{a,b}'::text[]) tenant;
		ALTER TABLE notes ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
		CREATE POLICY own ON notes USING (tenant = current_setting('app.tenant'))`)
	f.grow(2).readAll("old", f.handles...)

	elsewhere := f.join("&cache_size", "&search_path=other&cache_size")
	f.await(2, f.handles...)
	f.readAll("other", elsewhere, elsewhere)
	if s := cacheStats(t, elsewhere); s.Hits < fleetKeys*3/4 || s.Replicas.Hits > 0 || s.Replicas.Declined > fleetKeys/2 {
		t.Errorf("under a path of its own: %d hits, %+v", s.Hits, *s.Replicas)
	}

	before := f.counts()
	for i, tenant := range []string{"a", "b", "a", "b"} {
		conn := must(f.handles[(i+i/2)%2].Conn(t.Context()))
		execute(t, conn, "SET app.tenant = "+tenant)
		for id := range 20 {
			if got, err := queryText(t.Context(), conn, "SELECT tenant FROM notes WHERE id = $1", id); got != tenant {
				t.Fatalf("tenant %s got %q, %v", tenant, got, err)
			}
		}
		_ = conn.Close()
	}
	if f.counts().borrowed == before.borrowed {
		t.Error("no tenant's result was lent")
	}
}

func TestHandlesThatDifferKeepTheirOwnResults(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "sqlite", "&cache_replicas=1").grow(2)
	for _, option := range []string{"_timezone=Asia/Tokyo", "cache_exclude=items", "cache_ttl=1h"} {
		f.join("&cache_size", "&"+option+"&cache_size")
	}
	f.await(1, f.handles[:2]...)
	f.await(0, f.handles[2:]...)
	f.readAll("old", f.handles...)
	for _, db := range f.handles[2:] {
		if s := cacheStats(t, db); s.Hits > 0 || *s.Replicas != (sqlcache.ReplicaStats{Copies: 1}) {
			t.Errorf("%d hits, %+v", s.Hits, *s.Replicas)
		}
	}
	if got := f.read(f.handles[2], 0); !strings.HasSuffix(got, "+09:00") {
		t.Errorf("in Tokyo, got %q", got)
	}
}

func TestAFileThatReplacesAnotherSharesNothingWithIt(t *testing.T) {
	t.Parallel()
	f, next := newFleet(t, "sqlite", "&cache_replicas=1"), newFleet(t, "sqlite", "")
	path := func(f *fleet) string {
		file, _, _ := strings.Cut(f.bare, "?")
		return strings.TrimPrefix(file, "file:")
	}
	for version, db := range map[string]*fleet{"old": f, "new": next} { // copies, which have no WAL and equal schema versions
		setup := openHandle(t, f.inner, db.bare)
		execute(t, setup, "UPDATE items SET v = ?", version)
		execute(t, setup, "VACUUM INTO ?", path(f)+version)
	}
	f.dsn = strings.NewReplacer(path(f), path(f)+"old", "journal_mode(wal)", "journal_mode(delete)").Replace(f.dsn)
	f.grow(2).readAll("old", f.handles...)
	if err := os.Rename(path(f)+"new", path(f)+"old"); err != nil {
		t.Skip("this system does not replace an open file")
	}
	f.grow(1).readAll("new", f.handles[2])
}

func TestResultsTooLargeForNATSStayLocal(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "sqlite", "&cache_replicas=1").grow(2)
	const keys, size = 4, 1100 << 10
	for _, db := range f.handles {
		for i := range 2 * keys {
			var blob []byte
			if err := db.QueryRow("SELECT zeroblob(?) FROM items WHERE id = ?", size, i%keys).Scan(&blob); err != nil || len(blob) != size {
				t.Fatalf("got %d bytes, %v", len(blob), err)
			}
		}
	}
	if got, want := f.counts(), (fleetCounts{hits: 2 * keys, misses: 2 * keys, entries: 2 * keys}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestVerifyChecksWhatAnOwnerLends(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "sqlite", "&cache_replicas=1&cache_verify=1").grow(2)
	reader := f.handles[0]
	f.readAll("old", reader, reader)
	execute(t, openHandle(t, f.inner, f.bare), "UPDATE items SET v = 'new'")
	f.readAll("new", reader, reader, reader)
	if s := cacheStats(t, reader); s.Replicas.Hits == 0 || s.Mismatches > fleetKeys || s.Mismatches < fleetKeys*3/4 {
		t.Errorf("%d mismatches for %d changed rows; %+v", s.Mismatches, fleetKeys, *s.Replicas)
	}
}
