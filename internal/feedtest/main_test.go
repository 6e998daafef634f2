package feedtest

import (
	"context"
	"database/sql"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	_ "github.com/sqlcache-go/sqlcache/driver/pgx"
	_ "github.com/sqlcache-go/sqlcache/driver/postgres"
	_ "github.com/sqlcache-go/sqlcache/driver/sqlite"
	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	// These tests mostly wait. The command line is parsed later, and overrides this.
	if err := flag.Set("test.parallel", "4"); err != nil {
		panic(err)
	}
	os.Exit(pgtest.Main(m, "wal_level=logical", "max_replication_slots=40", "max_wal_senders=40"))
}

// patience bounds the waits for which nothing is promised. It is well short of
// the default cache_ttl, so that no test passes by a result's expiring.
const patience = 20 * time.Second

var fixture = []string{
	"CREATE TABLE t (id int PRIMARY KEY, grp int, v text)",
	"INSERT INTO t VALUES (1, 10, 'a'), (2, 20, 'b'), (3, 20, 'c')",
	"CREATE TABLE u (id int PRIMARY KEY, v text)",
	"INSERT INTO u VALUES (1, 'u')",
}

const (
	row1 = "SELECT v FROM t WHERE id = 1"
	row2 = "SELECT v FROM t WHERE id = 2"
	rowU = "SELECT v FROM u WHERE id = 1"
)

// A site is a database, and another program's connections to it.
type site struct {
	tb       testing.TB
	driver   string
	postgres *pgtest.Database // nil for SQLite
	file     string
	// outside logs in as the tables' owner, and admin as the superuser.
	outside, admin *handle
}

func newSite(tb testing.TB, driver string, setup ...string) *site {
	tb.Helper()
	if driver != "sqlite" {
		return siteOn(tb, driver, pgtest.New(tb), setup...)
	}
	file := "file:" + filepath.Join(tb.TempDir(), "test.db") + "?_pragma=busy_timeout(5000)&_pragma=journal_mode(wal)&_pragma=synchronous(off)"
	s := &site{tb: tb, driver: driver, file: file, outside: open(tb, driver, file)}
	s.outside.exec(strings.Join(append(fixture, setup...), "; "))
	return s
}

func siteOn(tb testing.TB, driver string, db *pgtest.Database, setup ...string) *site {
	tb.Helper()
	s := &site{tb: tb, driver: driver, postgres: db}
	s.outside, s.admin = open(tb, "postgres", db.DSN()), open(tb, "postgres", db.AdminDSN())
	s.outside.exec(strings.Join(append(fixture, setup...), "; "))
	return s
}

// roles keeps two installs from altering one role at once.
var roles = make(chan struct{}, 1)

func (s *site) install(feed sqlcache.Feed) *site {
	s.tb.Helper()
	if s.postgres == nil {
		_, err := install.RunSQLite(s.tb.Context(), s.outside.db, install.Request{Feed: feed})
		check(s.tb, err)
		return s
	}
	roles <- struct{}{}
	defer func() { <-roles }()
	s.admin.exec(install.Postgres(install.Request{Feed: feed, Grant: []string{"app"}}))
	return s
}

func (s *site) dsn(options ...string) string {
	if options = append([]string{"cache_size=16MB"}, options...); s.postgres == nil {
		return s.file + "&" + strings.Join(options, "&")
	}
	return s.postgres.DSN(options...)
}

func (s *site) open(options ...string) *handle {
	s.tb.Helper()
	return open(s.tb, "sqlcache-"+s.driver, s.dsn(options...))
}

// eachFeed gives each feed a different driver, which is all the same to it but for errors and arguments.
func eachFeed(t *testing.T, test func(t *testing.T, driver string, feed sqlcache.Feed)) {
	t.Parallel()
	drivers := []string{"postgres", "pgx"}
	for i, feed := range []sqlcache.Feed{sqlcache.FeedTriggers, sqlcache.FeedLogical} {
		driver := drivers[(i+len(t.Name()))%2]
		t.Run(string(feed)+"/"+driver, func(t *testing.T) {
			t.Parallel()
			test(t, driver, feed)
		})
	}
}

// A handle is a *sql.DB whose errors fail the test.
type handle struct {
	tb testing.TB
	db *sql.DB
}

func open(tb testing.TB, driver, dsn string) *handle {
	tb.Helper()
	db, err := sql.Open(driver, dsn)
	check(tb, err)
	tb.Cleanup(func() { _ = db.Close() })
	return &handle{tb, db}
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func (h *handle) exec(statement string, args ...any) {
	h.tb.Helper()
	if _, err := h.db.ExecContext(context.Background(), statement, args...); err != nil {
		h.tb.Fatalf("%.200s: %v", statement, err)
	}
}

// text returns a query's one column, with its rows separated by spaces.
func (h *handle) text(query string, args ...any) (string, error) {
	rows, err := h.db.QueryContext(context.Background(), query, args...)
	if err != nil {
		return "", err
	}
	defer rows.Close()
	var values []string
	for rows.Next() {
		var v sql.NullString
		if err := rows.Scan(&v); err != nil {
			return "", err
		}
		values = append(values, v.String)
	}
	return strings.Join(values, " "), rows.Err()
}

func (h *handle) query(query string, args ...any) string {
	h.tb.Helper()
	text, err := h.text(query, args...)
	if err != nil {
		h.tb.Fatalf("%s: %v", query, err)
	}
	return text
}

func (h *handle) stats() sqlcache.Stats {
	h.tb.Helper()
	cache, err := sqlcache.From(h.db)
	check(h.tb, err)
	return cache.Stats()
}

func (h *handle) describe() string {
	s := h.stats()
	return fmt.Sprintf("%d hits, %d misses, %d discarded, %d invalidations, bypasses %v, wide %v, feed %+v",
		s.Hits, s.Misses, s.DiscardedFills, s.Invalidations, s.Bypasses, s.WideInvalidations, s.Feed)
}

func (h *handle) read(query string) (text string, hit bool) {
	h.tb.Helper()
	before := h.stats().Hits
	text = h.query(query)
	return text, h.stats().Hits > before
}

func (h *handle) expect(want, query string) {
	h.tb.Helper()
	if got := h.query(query); got != want {
		h.tb.Fatalf("%s: got %q, want %q; %s", query, got, want, h.describe())
	}
}

// expectHit allows for a lease that has lapsed on a busy machine, which drops nothing.
func (h *handle) expectHit(want, query string) {
	h.tb.Helper()
	eventually(h.tb, "the cache to be consulted", func() bool {
		misses := h.stats().Misses
		got, hit := h.read(query)
		if got != want || h.stats().Misses > misses {
			h.tb.Fatalf("%s: got %q (hit: %t), want a hit with %q; %s", query, got, hit, want, h.describe())
		}
		return hit
	})
}

// warm waits for a query to be a hit with the given answer.
func (h *handle) warm(want, query string) {
	h.tb.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(2 * time.Millisecond) {
		got, hit := h.read(query)
		if got == want && hit {
			return
		}
		if time.Now().After(deadline) {
			h.tb.Fatalf("%s: got %q (hit: %t), want a hit with %q; %s", query, got, hit, want, h.describe())
		}
	}
}

// settle waits until h has heard of all that has been committed so far.
func (s *site) settle(handles ...*handle) {
	s.tb.Helper()
	for _, h := range handles {
		h.warm(s.outside.query(rowU), rowU)
	}
	mark := time.Now().String()
	s.outside.exec("UPDATE u SET v = $1 WHERE id = 1", mark)
	for _, h := range handles {
		h.warm(mark, rowU)
	}
}

func eventually(tb testing.TB, what string, holds func() bool) {
	tb.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatal("out of time waiting for ", what)
		}
	}
}

// expectError fails unless err's text has each of the parts.
func expectError(tb testing.TB, err error, parts ...string) {
	tb.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			tb.Fatalf("got the error %v, want one with %q", err, part)
		}
	}
}
