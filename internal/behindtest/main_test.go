package behindtest

import (
	"bufio"
	"bytes"
	"context"
	"database/sql"
	"encoding/json"
	"flag"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	_ "github.com/sqlcache-go/sqlcache/driver/mysql"
	_ "github.com/sqlcache-go/sqlcache/driver/pgx"
	_ "github.com/sqlcache-go/sqlcache/driver/postgres"
	_ "github.com/sqlcache-go/sqlcache/driver/sqlite"
	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/mysqltest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func TestMain(m *testing.M) {
	if dsn := os.Getenv(childDSN); dsn != "" {
		runChild(os.Getenv(childDriver), dsn)
		return
	}
	os.Exit(mysqltest.Main(func() int { return pgtest.Main(m) }))
}

var (
	everyDriver = flag.Bool("all-drivers", false, "run each test on every driver, and the peers' under every scheme")
	kills       = flag.Int("kills", 3, "how many times a process is killed on each database")
	writes      = flag.Int("writes", 100, "how many writes are generated")
	seed        = flag.Uint64("seed", 1, "of the moments of the kills, and of the generated writes")
	interval    = flag.Duration("interval", 5*time.Second, "between the flushes of 10,000 increments, of which a slow machine would make more")
)

var (
	allDrivers = []string{"postgres", "pgx", "sqlite", "mysql"}
	// dialects has one driver for each.
	dialects = []string{"pgx", "sqlite", "mysql"}
)

const (
	mark      = "/* sqlcache:write-behind */ "
	increment = mark + "UPDATE counter SET n = n + $1 WHERE id = $2"
	readN     = "SELECT n FROM counter WHERE id = $1"
	// never is an interval that no test outlasts.
	never = "cache_write_behind=1h"
)

// A site is a database with counters 1 to 3 at zero, and a folder for journals.
type site struct {
	testing.TB
	driver, dsn string
	journal     string
	bare        *sql.DB
	postgres    *pgtest.Database // nil unless it is one
}

// each runs a test on sites that have the markers. Without -all-drivers, that is
// on SQLite and on one of the other drivers, which differs from test to test.
func each(t *testing.T, drivers []string, test func(*testing.T, *site)) {
	t.Helper()
	eachBare(t, drivers, func(t *testing.T, s *site) {
		s.install()
		test(t, s)
	})
}

// mysqlTurn is held by a test on MySQL, where all of a server's databases share their fences and their roster.
var mysqlTurn sync.Mutex

func eachBare(t *testing.T, drivers []string, test func(*testing.T, *site)) {
	t.Helper()
	t.Parallel()
	servers := slices.DeleteFunc(slices.Clone(drivers), func(driver string) bool { return driver == "sqlite" })
	for _, driver := range drivers {
		if *everyDriver || driver == "sqlite" || driver == servers[len(t.Name())%len(servers)] {
			t.Run(driver, func(t *testing.T) {
				if t.Parallel(); driver == "mysql" {
					mysqlTurn.Lock()
					t.Cleanup(mysqlTurn.Unlock)
				}
				test(t, newSite(t, driver))
			})
		}
	}
}

func newSite(tb testing.TB, driver string) *site {
	tb.Helper()
	s := &site{TB: tb, driver: driver, journal: filepath.Join(tb.TempDir(), "journal")}
	switch driver {
	case "sqlite":
		s.dsn = "file:" + filepath.Join(tb.TempDir(), "test.db") + "?_pragma=busy_timeout(30000)&_pragma=journal_mode(wal)&_pragma=synchronous(off)&_pragma=foreign_keys(1)"
	case "mysql":
		s.dsn = mysqltest.New(tb).DSN("clientFoundRows=true")
	default:
		s.postgres = pgtest.New(tb)
		s.dsn = s.postgres.DSN()
	}
	s.bare = s.connect(driver, s.dsn)
	s.exec(s.bare, `CREATE TABLE counter (id int PRIMARY KEY, slug varchar(9) UNIQUE, n bigint NOT NULL DEFAULT 0 CHECK (n < 1000000),
		m int, f double precision NOT NULL DEFAULT 0, note varchar(40), seen timestamp NULL);
		INSERT INTO counter (id, slug) VALUES (1, 'a'), (2, 'b'), (3, 'c');
		CREATE TABLE other (id int PRIMARY KEY, n bigint); INSERT INTO other VALUES (1, 0)`)
	return s
}

func (s *site) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *site) install() {
	s.Helper()
	s.installFeed("")
}

func (s *site) installFeed(feed sqlcache.Feed) {
	s.Helper()
	r := install.Request{Markers: true, Feed: feed}
	switch s.driver {
	case "sqlite":
		_, err := install.RunSQLite(s.Context(), s.bare, r)
		s.check(err)
	case "mysql":
		db := s.connect("mysql", s.dsn) // the plan changes its session
		conn := s.conn(db)
		plan, err := install.PlanMySQL(s.Context(), conn, r)
		s.check(err)
		s.check(plan.Run(s.Context(), conn))
	default:
		_, err := s.bare.ExecContext(s.Context(), install.Postgres(r))
		s.check(err)
	}
}

func (s *site) markers() string {
	if s.postgres != nil {
		return "_sqlcache_journal.markers"
	}
	return "sqlcache_journals"
}

func (s *site) connect(driver, dsn string) *sql.DB {
	s.Helper()
	db, err := sql.Open(driver, dsn)
	s.check(err)
	s.Cleanup(func() { _ = db.Close() })
	return db
}

func (s *site) conn(db *sql.DB) *sql.Conn {
	s.Helper()
	conn, err := db.Conn(s.Context())
	s.check(err)
	s.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (s *site) begin(db *sql.DB, level sql.IsolationLevel) *sql.Tx {
	s.Helper()
	tx, err := db.BeginTx(s.Context(), &sql.TxOptions{Isolation: level})
	s.check(err)
	s.Cleanup(func() { _ = tx.Rollback() })
	return tx
}

func (s *site) journalled(options ...string) string {
	return strings.Join(append([]string{s.dsn, "cache_journal=" + url.QueryEscape(s.journal)}, options...), "&")
}

// open returns a handle with the site's journal, and plain one without.
func (s *site) open(options ...string) *sql.DB {
	s.Helper()
	return s.connect("sqlcache-"+s.driver, s.journalled(options...))
}

func (s *site) plain(options ...string) *sql.DB {
	s.Helper()
	return s.connect("sqlcache-"+s.driver, strings.Join(append([]string{s.dsn}, options...), "&"))
}

// An executor is a *sql.DB, *sql.Conn or *sql.Tx.
type executor interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
}

var placeholder = regexp.MustCompile(`\$\d`)

// spell takes placeholders that are in order.
func spell(driver, statement string) string {
	if driver == "mysql" {
		return placeholder.ReplaceAllString(statement, "?")
	}
	return statement
}

// exec returns the rows affected.
func (s *site) exec(on executor, statement string, args ...any) int64 {
	s.Helper()
	result, err := on.ExecContext(s.Context(), spell(s.driver, statement), args...)
	if err != nil {
		s.Fatalf("%s: %v", statement, err)
	}
	rows, _ := result.RowsAffected()
	return rows
}

// postpone runs a marked statement, and checks that db has deferred it.
func (s *site) postpone(db *sql.DB, statement string, args ...any) {
	s.Helper()
	before := s.stats(db)
	if rows, after := s.exec(db, statement, args...), s.stats(db); rows != 1 || after.Deferred != before.Deferred+1 {
		s.Fatalf("%s affected %d rows, and was not deferred: %+v", statement, rows, after)
	}
}

func (s *site) text(on executor, query string, args ...any) string {
	s.Helper()
	var value sql.NullString
	if err := on.QueryRowContext(s.Context(), spell(s.driver, query), args...).Scan(&value); err != nil {
		s.Fatalf("%s: %v", query, err)
	}
	return value.String
}

func (s *site) want(on executor, want any, query string, args ...any) {
	s.Helper()
	if got := s.text(on, query, args...); got != fmt.Sprint(want) {
		s.Fatalf("%s %v gave %q, want %v", query, args, got, want)
	}
}

func (s *site) cache(db *sql.DB) *sqlcache.Cache {
	s.Helper()
	cache, err := sqlcache.From(db)
	s.check(err)
	return cache
}

func (s *site) stats(db *sql.DB) sqlcache.WriteBehindStats {
	s.Helper()
	if stats := s.cache(db).Stats().WriteBehind; stats != nil {
		return *stats
	}
	return sqlcache.WriteBehindStats{}
}

// hit reads until it has had a hit.
func (s *site) hit(db *sql.DB, want any, query string, args ...any) {
	s.Helper()
	before := s.cache(db).Stats().Hits
	s.eventually("a hit on "+query, func() bool {
		s.want(db, want, query, args...)
		return s.cache(db).Stats().Hits > before
	})
}

func (s *site) eventually(what string, holds func() bool) {
	s.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.Fatal("never: ", what)
		}
	}
}

type refusal struct {
	Statement, Error string
	Args             []string
}

func (s *site) refusals() (all []refusal) {
	s.Helper()
	data, _ := os.ReadFile(filepath.Join(s.journal, "refused.jsonl"))
	for lines := bufio.NewScanner(bytes.NewReader(data)); lines.Scan(); {
		var r refusal
		s.check(json.Unmarshal(lines.Bytes(), &r))
		all = append(all, r)
	}
	return all
}

func (s *site) journals() []string {
	paths, _ := filepath.Glob(filepath.Join(s.journal, "*.journal"))
	return paths
}
