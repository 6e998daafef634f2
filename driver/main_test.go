package driver_test

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	_ "github.com/sqlcache-go/sqlcache/driver/pgx"
	_ "github.com/sqlcache-go/sqlcache/driver/postgres"
	_ "github.com/sqlcache-go/sqlcache/driver/sqlite"
	"github.com/sqlcache-go/sqlcache/internal/mysqltest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func TestMain(m *testing.M) { os.Exit(mysqltest.Main(func() int { return pgtest.Main(m) })) }

// The bare drivers. Each cached one is "sqlcache-" and the same name.
var (
	postgresDrivers = []string{"postgres", "pgx"}
	innerDrivers    = []string{"postgres", "pgx", "sqlite"}
)

var policies = []string{"value", "column", "table", "all"}

// emptyDSN returns a new database's DSN, to which more options can be joined with "&".
func emptyDSN(tb testing.TB, inner string) string {
	tb.Helper()
	if inner == "sqlite" {
		return "file:" + filepath.Join(tb.TempDir(), "test.db") +
			"?_pragma=busy_timeout(30000)&_pragma=journal_mode(wal)&_pragma=synchronous(off)&_txlock=immediate"
	}
	return pgtest.New(tb).DSN()
}

func openHandle(tb testing.TB, driver, dsn string) *sql.DB {
	tb.Helper()
	db, err := sql.Open(driver, dsn)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = db.Close() })
	return db
}

// An executor is a *sql.DB, *sql.Conn or *sql.Tx.
type executor interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

func execute(tb testing.TB, on executor, statement string, args ...any) {
	tb.Helper()
	if _, err := on.ExecContext(tb.Context(), statement, args...); err != nil {
		tb.Fatalf("%s: %v", statement, err)
	}
}

// queryText returns a query's rows in the form "1 a; 2 b".
func queryText(ctx context.Context, on executor, query string, args ...any) (string, error) {
	rows, err := on.QueryContext(ctx, query, args...)
	if err != nil {
		return "", err
	}
	defer func() { _ = rows.Close() }()
	names, err := rows.Columns()
	if err != nil {
		return "", err
	}
	values, targets := make([]string, len(names)), make([]any, len(names))
	for i := range values {
		targets[i] = &values[i]
	}
	var lines []string
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			return "", fmt.Errorf("%s: %w", query, err)
		}
		lines = append(lines, strings.Join(values, " "))
	}
	return strings.Join(lines, "; "), rows.Err()
}

func cacheStats(tb testing.TB, db *sql.DB) sqlcache.Stats {
	tb.Helper()
	cache, err := sqlcache.From(db)
	if err != nil {
		tb.Fatal(err)
	}
	return cache.Stats()
}
