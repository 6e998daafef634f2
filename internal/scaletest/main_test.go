package scaletest

import (
	"context"
	"database/sql"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"runtime/metrics"
	"strings"
	"testing"

	_ "github.com/sqlcache-go/sqlcache/driver/pgx"
	_ "github.com/sqlcache-go/sqlcache/driver/postgres"
	_ "github.com/sqlcache-go/sqlcache/driver/sqlite"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const (
	megabyte = 1 << 20
	// heapBound is the most that the live heap may be, as a multiple of cache_size.
	heapBound = 1.25
)

var moreOptions = flag.String("options", "", "more options for the cached DSNs, each led by &")

// The bare drivers. Each cached one is "sqlcache-" and the same name.
var innerDrivers = []string{"sqlite", "postgres", "pgx"}

// TestMain takes no turn among the PostgreSQL tests, which a long run would hold up.
func TestMain(m *testing.M) {
	if os.Getenv(peerVariable) == "" {
		os.Exit(m.Run())
	}
	if err := soakPeer(os.Getenv(peerVariable), os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "peer:", err)
		os.Exit(1)
	}
}

// A site is a database with a table of items, whose ids and prices count from 0, and an empty one of many columns.
type site struct{ inner, dsn string }

func newSite(tb testing.TB, inner string, rows int) site {
	tb.Helper()
	s := site{inner: inner}
	if inner == "sqlite" {
		s.dsn = "file:" + filepath.Join(tb.TempDir(), "test.db") +
			"?_pragma=busy_timeout(30000)&_pragma=journal_mode(wal)&_pragma=synchronous(off)&_pragma=temp_store(memory)&_txlock=immediate"
	} else {
		s.dsn = pgtest.Start(tb, "fsync=off").New(tb).DSN()
	}
	db := s.open(tb, "", "")
	defer db.Close()
	execute(tb, db, "CREATE TABLE items (id integer PRIMARY KEY, name text, price integer, shelf integer, note text)")
	execute(tb, db, fmt.Sprintf(`WITH RECURSIVE series(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM series WHERE n < %d)
		INSERT INTO items SELECT n, 'item ' || n, n, n %% 100, 'a note' FROM series`, rows-1))
	execute(tb, db, "CREATE TABLE wide ("+strings.ReplaceAll(numbers("c", 0, 24), ",", " integer,")+" integer)")
	execute(tb, db, "ANALYZE items")
	return s
}

// open takes "sqlcache-" for a prefix, or "" for the bare driver.
func (s site) open(tb testing.TB, prefix, options string) *sql.DB {
	tb.Helper()
	if prefix != "" {
		options += *moreOptions
	}
	db, err := sql.Open(prefix+s.inner, s.dsn+options)
	if err != nil {
		tb.Fatal(err)
	}
	return db
}

func execute(tb testing.TB, db *sql.DB, statement string, args ...any) {
	tb.Helper()
	if _, err := db.Exec(statement, args...); err != nil {
		tb.Fatalf("%.200s: %v", statement, err)
	}
}

// A query is a statement with its arguments.
type query struct {
	text string
	args []any
}

func ask(text string, args ...any) query { return query{text, args} }

// reuse reads the result twice, since a statement whose results are never read
// again is not cached for long.
func (q query) reuse(db *sql.DB) error {
	for range 2 {
		rows, err := db.QueryContext(context.Background(), q.text, q.args...)
		if err == nil {
			err = rows.Close()
		}
		if err != nil {
			return fmt.Errorf("%.200s: %w", q.text, err)
		}
	}
	return nil
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func stats(tb testing.TB, db *sql.DB) sqlcache.Stats {
	tb.Helper()
	cache, err := sqlcache.From(db)
	check(tb, err)
	return cache.Stats()
}

// liveHeap collects twice, since pools and weak tables let go only at the second.
func liveHeap() int64 {
	runtime.GC()
	runtime.GC()
	return lastLiveHeap()
}

func lastLiveHeap() int64 {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	return int64(sample[0].Value.Uint64())
}
