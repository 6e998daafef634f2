package driver_test

import (
	"bytes"
	"context"
	"database/sql"
	"fmt"
	"log/slog"
	"runtime"
	"strings"
	"testing"
	"time"

	"modernc.org/sqlite"

	cachedsqlite "github.com/sqlcache-go/sqlcache/driver/sqlite"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const pointRead = "SELECT v FROM t WHERE id = $1"

// A fixture is a database with the twin cases' tables, and two handles on it.
type fixture struct {
	*testing.T
	inner, dsn   string
	cached, bare *sql.DB
}

func newFixture(t *testing.T, inner string, options ...string) *fixture {
	t.Helper()
	return fixtureAt(t, inner, emptyDSN(t, inner), options...)
}

func fixtureAt(t *testing.T, inner, dsn string, options ...string) *fixture {
	t.Helper()
	f := &fixture{T: t, inner: inner, dsn: dsn, bare: openHandle(t, inner, dsn)}
	execute(t, f.bare, `CREATE TABLE t (id int PRIMARY KEY, grp int, v text);
		INSERT INTO t VALUES (1, 10, 'a'), (2, 20, 'b'), (3, 20, 'c');
		CREATE TABLE u (id int PRIMARY KEY, t_id int)`)
	f.cached = f.open(options...)
	return f
}

// open invalidates unless told otherwise, so that a miss shows what a write affected.
func (f *fixture) open(options ...string) *sql.DB {
	return openHandle(f.T, "sqlcache-"+f.inner, strings.Join(append([]string{f.dsn, "cache_update=invalidate"}, options...), "&"))
}

func eachDriver(t *testing.T, drivers []string, test func(t *testing.T, inner string)) {
	for _, inner := range drivers {
		t.Run(inner, func(t *testing.T) { test(t, inner) })
	}
}

func (f *fixture) stats() sqlcache.Stats { return cacheStats(f.T, f.cached) }

// read returns the answer, and how it came: "hit", "miss" or the reason for a bypass.
func (f *fixture) read(ctx context.Context, query string, args ...any) (answer, how string) {
	f.Helper()
	before := f.stats()
	answer, err := queryText(ctx, f.cached, query, args...)
	if err != nil {
		f.Fatalf("%s: %v", query, err)
	}
	after := f.stats()
	how = strings.Repeat("hit", int(after.Hits-before.Hits)) + strings.Repeat("miss", int(after.Misses-before.Misses))
	for why, n := range after.Bypasses {
		how += strings.Repeat(why, int(n-before.Bypasses[why]))
	}
	return answer, how
}

func (f *fixture) expect(answer, how, query string, args ...any) {
	f.Helper()
	if gotAnswer, gotHow := f.read(f.Context(), query, args...); gotAnswer != answer || gotHow != how {
		f.Fatalf("%s %v: got %q by %s, want %q by %s", query, args, gotAnswer, gotHow, answer, how)
	}
}

func (f *fixture) warm(answer, query string, args ...any) {
	f.Helper()
	f.read(f.Context(), query, args...)
	f.expect(answer, "hit", query, args...)
}

// eventually fails only after far longer than anything is promised to take.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never happened: %s", what)
		}
	}
}

func TestBadOptionFailsOpen(t *testing.T) {
	for _, inner := range innerDrivers {
		_, err := sql.Open("sqlcache-"+inner, "postgres://db/shop?cache_sise=1GB")
		if err == nil || !strings.Contains(err.Error(), "did you mean cache_size") {
			t.Errorf("%s: %v", inner, err)
		}
	}
}

func TestTTLBoundsAnUnseenWrite(t *testing.T) {
	eachDriver(t, innerDrivers, func(t *testing.T, inner string) {
		f := newFixture(t, inner, "cache_ttl=300ms")
		eventually(t, "a hit", func() bool { _, how := f.read(t.Context(), pointRead, 1); return how == "hit" })
		execute(t, f.bare, "UPDATE t SET v = 'x'")
		time.Sleep(300 * time.Millisecond)
		f.expect("x", "miss", pointRead, 1)
		if f.stats().Expirations == 0 {
			t.Error("no expiration was counted")
		}
	})
}

func TestHints(t *testing.T) {
	eachDriver(t, innerDrivers, func(t *testing.T, inner string) {
		f := newFixture(t, inner)
		const dice = "SELECT random() FROM t WHERE id = 1"
		f.warm("a", pointRead, 1)
		f.expect("a", "hint", "/* sqlcache:bypass */ "+pointRead, 1)
		f.expect("a", "bad-hint", pointRead+" -- sqlcache:ttl=soon", 1)
		f.warm("/* sqlcache:bypass */", "SELECT '/* sqlcache:bypass */' FROM t WHERE id = 1")
		if _, how := f.read(sqlcache.WithBypass(t.Context()), pointRead, 1); how != "hint" {
			t.Errorf("WithBypass: %s", how)
		}

		for query, ctx := range map[string]context.Context{
			"/* sqlcache:ttl=1h */ " + dice: t.Context(),
			dice:                            sqlcache.WithTTL(t.Context(), time.Hour),
		} {
			first, _ := f.read(ctx, query)
			if again, how := f.read(ctx, query); again != first || how != "hit" {
				t.Errorf("%s: %s then %s by %s", query, first, again, how)
			}
			if _, how := f.read(t.Context(), dice); how != "volatile" {
				t.Errorf("without the hint: %s", how)
			}
			execute(t, f.cached, "/* sqlcache:bypass */ UPDATE t SET id = 4 - id + 10 WHERE id = 1")
			if gone, _ := f.read(ctx, query); gone != "" {
				t.Errorf("%s outlived a write: %s", query, gone)
			}
			execute(t, f.cached, "UPDATE t SET id = 1 WHERE id = 13")
		}
	})
}

func TestTableFilters(t *testing.T) {
	eachDriver(t, innerDrivers, func(t *testing.T, inner string) {
		f := newFixture(t, inner)
		execute(t, f.bare, "CREATE VIEW w AS SELECT * FROM u")
		for _, option := range []string{"cache_tables=t", "cache_exclude=u*"} {
			f.cached = f.open(option)
			f.warm("a", pointRead, 1)
			f.expect("0", "excluded-table", "SELECT count(*) FROM w")
			f.expect("a", "excluded-table", "SELECT v FROM t WHERE id = 1 AND NOT EXISTS (SELECT 1 FROM u)")
		}
	})
}

func TestHandlesOfEveryModeInvalidate(t *testing.T) {
	eachDriver(t, innerDrivers, func(t *testing.T, inner string) {
		f := newFixture(t, inner)
		f.warm("a", pointRead, 1)
		f.warm("b", pointRead, 2)
		for _, option := range []string{"cache_mode=off", "cache_mode=shadow", "cache_policy=all", "cache_exclude=t"} {
			execute(t, f.open(option), "UPDATE t SET v = $1 WHERE id = 1", option)
			f.expect(option, "miss", pointRead, 1)
			f.expect(option, "hit", pointRead, 1)
			f.expect("b", "hit", pointRead, 2)
		}
		f.cached = f.open("cache_mode=off")
		f.expect("b", "mode-off", pointRead, 2)
	})
}

func TestVerifyCatchesAnUnseenWrite(t *testing.T) {
	eachDriver(t, innerDrivers, func(t *testing.T, inner string) {
		f := newFixture(t, inner)
		for _, option := range []string{"cache_verify=1", "cache_mode=shadow"} {
			f.cached = f.open(option)
			execute(t, f.bare, "UPDATE t SET v = 'a' WHERE id = 1")
			f.warm("a", pointRead, 1)
			f.warm("20", "SELECT grp FROM t WHERE grp = 20 LIMIT 1")
			execute(t, f.bare, "UPDATE t SET v = 'x' WHERE id = 1")
			f.expect("x", "hit", pointRead, 1)
			f.expect("x", "miss", pointRead, 1)
			if s := f.stats(); s.Verified != 3 || s.Mismatches != 1 {
				t.Errorf("%s: %+v", option, s)
			}
		}
	})
}

func TestMismatchIsLoggedWithoutValues(t *testing.T) {
	f := newFixture(t, "sqlite")
	inner, err := sqlite.NewConnector(f.dsn)
	if err != nil {
		t.Fatal(err)
	}
	var log bytes.Buffer
	connector, err := cachedsqlite.Wrap(inner, sqlcache.Options{Verify: 1, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	if err != nil {
		t.Fatal(err)
	}
	f.cached = sql.OpenDB(connector)
	defer f.cached.Close()
	const query = "SELECT v FROM t WHERE id = 1 AND v <> 'secret literal' AND v <> ?"
	f.warm("a", query, "secret argument")
	execute(t, f.bare, "UPDATE t SET v = 'secret value'")
	f.expect("secret value", "hit", query, "secret argument")
	if text := log.String(); !strings.Contains(text, "SELECT v FROM t WHERE id = ?") || strings.Contains(text, "secret") {
		t.Errorf("logged %q", text)
	}
}

func TestOversizedResultStreamsThrough(t *testing.T) {
	eachDriver(t, innerDrivers, func(t *testing.T, inner string) {
		f := newFixture(t, inner, "cache_max_entry=4KB")
		execute(t, f.cached, "WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s WHERE n < 2000) INSERT INTO u SELECT n, n FROM s")
		const all = "SELECT id, t_id FROM u ORDER BY id"
		want, _ := queryText(t.Context(), f.bare, all)
		f.expect(want, "miss", all)
		f.expect(want, "oversized-result", all)
		execute(t, f.cached, "DELETE FROM u WHERE id > 1")
		f.warm("1 1", all)
	})
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestMemoryStaysWithinSize(t *testing.T) {
	const size = 4 << 20
	eachDriver(t, []string{"postgres", "sqlite"}, func(t *testing.T, inner string) {
		f := newFixture(t, inner)
		execute(t, f.bare, "UPDATE t SET v = $1 WHERE id = 2", strings.Repeat("x", 2000))
		f.warm("a", pointRead, 1) // so that what is allocated once, lazily, is not counted
		before := liveHeap()
		f.cached = f.open("cache_size=4MB")
		for i := range 6000 {
			for _, query := range []string{fmt.Sprintf("SELECT id, v FROM t WHERE grp > %d ORDER BY id LIMIT 2", -i), pointRead} {
				if _, err := queryText(t.Context(), f.cached, query, []any{i}[:strings.Count(query, "$")]...); err != nil {
					t.Fatal(err)
				}
			}
		}
		s, grown := f.stats(), liveHeap()-before
		t.Logf("%d entries, estimated at %d bytes; the heap grew by %d", s.Entries, s.Bytes, grown)
		if s.Evictions == 0 || s.Entries < 100 || s.Bytes > size || grown > size {
			t.Errorf("the heap grew by %d: %+v", grown, s)
		}
	})
}
