package main

import (
	"database/sql"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

func TestMain(m *testing.M) {
	// The program starts its readers from its own executable, which here is the test's.
	if os.Getenv(asReader) != "" {
		main()
		return
	}
	os.Exit(pgtest.Main(m))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, driver, dsn string) *sql.DB {
	t.Helper()
	db, err := sql.Open(driver, dsn)
	must(t, err)
	t.Cleanup(func() { db.Close() })
	return db
}

func wantHitsAndNothingStale(t *testing.T, driver string) {
	t.Helper()
	t.Setenv("NATS_URL", natstest.Start(t).URL())
	var out strings.Builder
	must(t, run(t.Context(), &out))

	const reader = `reader, pid (\d+): 1000 reads, [1-9]\d* hits, \d+ results patched\n`
	m := regexp.MustCompile(`^writer, pid (\d+): 100 writes through ` + driver + `\n` + reader + reader + `stale reads: 0\n$`).FindStringSubmatch(out.String())
	if m == nil || m[1] == m[2] || m[1] == m[3] || m[2] == m[3] {
		t.Errorf("want three processes, hits and no stale read; got\n%s", &out)
	}
}

func TestOnSQLite(t *testing.T) {
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	t.Setenv("DATABASE_URL", "")
	wantHitsAndNothingStale(t, "sqlcache-sqlite")
	if left, err := os.ReadDir(temp); err != nil || len(left) > 0 {
		t.Errorf("files are left: %v, %v", left, err)
	}
}

func TestOnPostgres(t *testing.T) {
	dsn := pgtest.New(t).DSN()
	t.Setenv("DATABASE_URL", dsn)
	wantHitsAndNothingStale(t, "sqlcache-postgres")
	var left int
	must(t, open(t, "postgres", dsn).QueryRow("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'").Scan(&left))
	if left > 0 {
		t.Errorf("%d tables are left", left)
	}
}

func TestAReaderCountsAWriteThatBypassedSqlcacheAsStale(t *testing.T) {
	file := filepath.Join(t.TempDir(), "shop.db") + "?_pragma=busy_timeout(5000)"
	bare := open(t, "sqlite", file)
	_, err := bare.Exec("CREATE TABLE t (id INTEGER PRIMARY KEY, price INTEGER); INSERT INTO t VALUES (1, 0)")
	must(t, err)
	r, err := startReader(config{"sqlcache-sqlite", file + "&cache_nats=" + natstest.Start(t).URL(), "t"})
	must(t, err)
	defer func() { must(t, r.stop()) }()

	for price := 1; price <= writes && r.Stale == 0; price++ {
		_, err := bare.Exec("UPDATE t SET price = ?", price)
		must(t, err)
		must(t, r.ask(price))
	}
	if r.Stale == 0 || r.Stale == r.Reads {
		t.Errorf("got %+v; want fresh reads and then stale ones", r.tally)
	}
}

func TestItSaysWhatToSet(t *testing.T) {
	for _, c := range []struct{ nats, database, want string }{
		{"", "", "nats-server"},
		{"unused", "user=app password=s3cr3t", "not a postgres:// URL"},
	} {
		t.Setenv("NATS_URL", c.nats)
		t.Setenv("DATABASE_URL", c.database)
		if got := fmt.Sprint(run(t.Context(), io.Discard)); !strings.Contains(got, c.want) || strings.Contains(got, "s3cr3t") {
			t.Errorf("got %q, want %q and no password", got, c.want)
		}
	}
}
