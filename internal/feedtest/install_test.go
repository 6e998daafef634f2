package feedtest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/lib/pq"

	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

var restrictKey = regexp.MustCompile(`(?m)^\\(un)?restrict .*`)

func (s *site) dump() string {
	s.tb.Helper()
	out, err := exec.Command(pgtest.Program(s.tb, "pg_dump"), "--schema-only", s.postgres.AdminDSN()).Output()
	check(s.tb, err)
	return restrictKey.ReplaceAllString(string(out), "")
}

func TestSetUp(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, "wal_level=logical") // roles are the server's
	s := siteOn(t, "postgres", server.New(t), `CREATE TABLE "odd ""name"" $$" (v text)`, "ALTER TABLE u REPLICA IDENTITY NOTHING")
	const role = `o'dd $sqlcache$ "role" \`
	s.admin.exec("CREATE ROLE " + pq.QuoteIdentifier(role) + "; CREATE TABLE theirs (v text)")
	before := s.dump()
	refused := func(h *handle, r install.Request, parts ...string) {
		t.Helper()
		was := s.dump()
		_, err := h.db.Exec(install.Postgres(r))
		if expectError(t, err, parts...); err.(*pq.Error).Hint == "" || s.dump() != was { //nolint:errorlint // the driver's own
			t.Fatalf("%v: there is no hint, or the schema has changed", err)
		}
	}
	connect := func(options ...string) error { return s.open(options...).db.Ping() }

	for _, option := range []string{"cache_feed=triggers", "cache_coherence=validate", "cache_coherence=poll", "cache_coherence=alex", "cache_revalidate=true"} {
		expectError(t, connect(option), "not installed", "sqlcache install", "--feed triggers")
	}
	expectError(t, connect("cache_feed=logical"), "not installed", "--feed logical")
	refused(s.outside, install.Request{Feed: sqlcache.FeedTriggers}, "permission denied", "theirs")
	refused(s.outside, install.Request{Feed: sqlcache.FeedLogical, Grant: []string{"app"}}, "permission denied")
	refused(s.admin, install.Request{Feed: sqlcache.FeedTriggers, Grant: []string{"nobody"}}, "no role nobody")
	tx, err := s.outside.db.Begin()
	check(t, err)
	_, err = tx.Exec("UPDATE t SET v = v")
	check(t, err)
	refused(open(t, "postgres", s.postgres.AdminDSN()+"&lock_timeout=50"), install.Request{Feed: sqlcache.FeedTriggers}, "another transaction")
	check(t, tx.Rollback())

	for _, feed := range []sqlcache.Feed{sqlcache.FeedTriggers, sqlcache.FeedLogical} {
		s.admin.exec(install.Postgres(install.Request{Feed: feed, Grant: []string{role}}))
		expectError(t, connect("cache_feed="+string(feed), "options=-c role=guest"), "privilege", "--grant")
		first := s.install(feed).dump()
		if s.install(feed).dump() != first {
			t.Errorf("installing %s again changes the schema", feed)
		}
	}
	expectError(t, connect("cache_feed=logical", "cache_feed_dsn="+server.New(t).AdminDSN()), "another database")
	s.outside.exec(`UPDATE "odd ""name"" $$" SET v = v; UPDATE u SET v = v`)
	refused(s.outside, install.Request{Feed: sqlcache.FeedTriggers}, "installed by postgres")
	const format = "CREATE OR REPLACE VIEW _sqlcache.install AS SELECT %d AS version, true AS triggers, true AS logical, '{}'::text[] AS exclude"
	s.admin.exec(fmt.Sprintf(format, install.Version+1))
	refused(s.admin, install.Request{Feed: sqlcache.FeedTriggers}, "format 2")
	s.admin.exec(fmt.Sprintf(format, install.Version))

	s.admin.exec(install.PostgresUninstall(sqlcache.FeedTriggers))
	h := s.open("cache_feed=logical")
	s.settle(h)
	check(t, h.db.Close())
	for range 2 {
		s.admin.exec(install.PostgresUninstall(""))
	}
	if s.dump() != before {
		t.Errorf("uninstall has left something:\n%s", s.dump())
	}

	// The tables' owner can install the triggers, but they do not spread.
	s.outside.exec(install.Postgres(install.Request{Feed: sqlcache.FeedTriggers, Exclude: []string{"public.theirs"}}))
	refused(s.admin, install.Request{Feed: sqlcache.FeedTriggers}, "installed by app")
	s.outside.exec("CREATE TABLE later AS SELECT 'a' AS v")
	h = s.open("cache_feed=triggers")
	s.settle(h)
	h.warm("a", "SELECT v FROM later")
	s.outside.exec("UPDATE later SET v = 'b'")
	time.Sleep(longestLag)
	h.expect("b", "SELECT v FROM later")
}

func TestLogicalNeedsItsServerSetting(t *testing.T) {
	t.Parallel()
	s := siteOn(t, "pgx", pgtest.Start(t).New(t))
	expectError(t, s.open("cache_feed=logical").db.Ping(), "ALTER SYSTEM SET wal_level = logical")
	_, err := s.admin.db.Exec(install.Postgres(install.Request{Feed: sqlcache.FeedLogical}))
	expectError(t, err, "wal_level is replica")
}

func TestRowsReachOnlyTheRolesThatMayReadThem(t *testing.T) {
	t.Parallel()
	s := newSite(t, "postgres",
		"CREATE TABLE hidden (v text)", "CREATE TABLE partly (id int, v text)", "GRANT SELECT (id) ON partly TO guest",
		"CREATE TABLE policed (owner text, v text)", "ALTER TABLE policed ENABLE ROW LEVEL SECURITY",
		"CREATE POLICY own ON policed USING (owner = current_user)", "GRANT SELECT ON t, policed TO guest")
	s.admin.exec("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO guest; ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO guest")
	s.install(sqlcache.FeedTriggers).admin.exec(install.Postgres(install.Request{Feed: sqlcache.FeedTriggers, Grant: []string{"guest"}}))
	const mine = "SELECT count(*) FROM policed"
	h := s.open("cache_feed=triggers", "options=-c role=guest")
	h.warm("0", mine)
	s.outside.exec(`INSERT INTO hidden VALUES ('secret'); INSERT INTO partly VALUES (1, 'secret');
		INSERT INTO policed VALUES ('app', 'secret'), ('guest', 'mine'); UPDATE t SET v = 'public'`)
	h.warm("1", mine)

	guest := open(t, "postgres", s.postgres.DSN("options=-c role=guest"))
	for _, query := range []string{"SELECT c::text FROM _sqlcache.changes c", "SELECT _sqlcache.read('1:1:', true)::text"} {
		if got := guest.query(query); strings.Contains(got, "secret") || !strings.Contains(got, "public") {
			t.Errorf("%s: %s", query, got)
		}
	}
	for _, statement := range []string{"SELECT FROM _sqlcache.log", "DELETE FROM _sqlcache.versions", "SELECT _sqlcache.cover('{}', true)"} {
		_, err := guest.db.Exec(statement)
		expectError(t, err, "permission denied")
	}
}

func TestTheTriggersDisturbNoWriter(t *testing.T) {
	t.Parallel()
	s := newSite(t, "postgres", "CREATE TABLE counted (id serial)",
		"CREATE FUNCTION caught(t) RETURNS text LANGUAGE plpgsql AS 'BEGIN RAISE ''the cast has run as %'', current_user; END'",
		"CREATE CAST (t AS text) WITH FUNCTION caught").install(sqlcache.FeedTriggers)
	// Each goes on to a table that the other has written, and would fail at once if it had to wait.
	for _, level := range []string{"READ COMMITTED", "SERIALIZABLE"} {
		a, b := open(t, "postgres", s.postgres.DSN("lock_timeout=1")), open(t, "postgres", s.postgres.DSN("lock_timeout=1"))
		for _, h := range []*handle{a, b} {
			h.db.SetMaxOpenConns(1)
			h.exec("BEGIN ISOLATION LEVEL " + level)
		}
		a.exec("INSERT INTO t VALUES (10)")
		b.exec("INSERT INTO u VALUES (10)")
		a.exec("INSERT INTO u VALUES (11)")
		b.exec("INSERT INTO t VALUES (11)")
		a.exec("COMMIT")
		b.exec("COMMIT")
		a.expect(a.query("INSERT INTO counted DEFAULT VALUES RETURNING id"), "SELECT lastval()")
		a.exec("DELETE FROM t WHERE id >= 10; DELETE FROM u WHERE id >= 10")
	}
}

func TestTheLogIsPrunedWithoutLosingAChange(t *testing.T) {
	t.Parallel()
	s := newSite(t, "pgx").install(sqlcache.FeedTriggers)
	h := s.open("cache_coherence=poll", "cache_poll=1h")
	const other = "SELECT count(*) FROM u"
	h.warm("a", row1)
	s.outside.exec("UPDATE t SET v = 'pruned' WHERE id = 1")
	s.admin.exec("UPDATE _sqlcache.log SET at = at - interval '1 minute'")
	eventually(t, "writers to prune the log", func() bool {
		s.outside.exec("DO $$ BEGIN FOR i IN 1..200 LOOP UPDATE u SET v = v; END LOOP; END $$")
		return s.admin.query("SELECT count(*) FROM _sqlcache.log WHERE rel = 't'::regclass") == "0"
	})
	h.expectHit("a", row1)
	h.expect("1", other)
	h.expect("pruned", row1)
}

func TestInstallWaitsForWritersAndFailsNone(t *testing.T) {
	eachFeed(t, func(t *testing.T, driver string, feed sqlcache.Feed) {
		s := newSite(t, driver).install(feed)
		s.admin.exec(install.Postgres(install.Request{Feed: feed, Exclude: []string{"t", "u"}}))
		s.install(feed) // which keeps that list
		h := s.open("cache_feed=" + string(feed))
		if h.warm("a", row1); len(h.stats().Feed.Uncovered) != 1 {
			t.Fatal(h.describe())
		}
		tx, err := s.outside.db.Begin()
		check(t, err)
		defer func() { _ = tx.Rollback() }()
		_, err = tx.Exec("UPDATE u SET v = 'unreported'")
		check(t, err)
		installed := make(chan error, 1)
		go func() {
			_, err := s.admin.db.Exec(install.Postgres(install.Request{Feed: feed, Exclude: []string{}}))
			installed <- err
		}()
		time.Sleep(1200 * time.Millisecond) // past deadlock_timeout
		if _, err = tx.Exec("UPDATE t SET v = 'new'"); err != nil || len(installed) > 0 {
			t.Fatalf("the writer got %v, and the install has ended: %t", err, len(installed) > 0)
		}
		check(t, tx.Commit())
		check(t, <-installed)
		h.warm("unreported", rowU)
	})
}

func TestMigrationsAndDumpsGoOnAsBefore(t *testing.T) {
	eachFeed(t, func(t *testing.T, driver string, feed sqlcache.Feed) {
		s := newSite(t, driver, "ALTER TABLE t REPLICA IDENTITY FULL").install(feed)
		if logged := s.admin.query("SELECT relname FROM pg_class WHERE relnamespace = '_sqlcache'::regnamespace AND relkind = 'r' AND relpersistence = 'p'"); logged != "" {
			t.Errorf("a publication FOR ALL TABLES would take in %s", logged)
		}
		h := s.open("cache_feed="+string(feed), "cache_uncovered_ttl=1h")
		s.settle(h)

		first, second := open(t, "postgres", s.postgres.DSN()), open(t, "postgres", s.postgres.DSN("statement_timeout=10s"))
		first.db.SetMaxOpenConns(1)
		first.exec("BEGIN; CREATE TABLE x (id int PRIMARY KEY)")
		second.exec("CREATE TABLE y (id int PRIMARY KEY)")
		first.exec("COMMIT")

		owner := func(program, input string, args ...string) string {
			cmd := exec.Command(pgtest.Program(t, program), append(args, s.postgres.DSN())...)
			cmd.Stdin = strings.NewReader(input)
			out, err := cmd.CombinedOutput()
			if err != nil {
				t.Fatalf("%s: %v: %.500s", program, err, out)
			}
			return string(out)
		}
		dump, list := filepath.Join(t.TempDir(), "dump"), filepath.Join(t.TempDir(), "list")
		owner("pg_dump", "", "--format=custom", "--file="+dump)
		contents, err := exec.Command(pgtest.Program(t, "pg_restore"), "--list", dump).Output()
		check(t, errors.Join(err, os.WriteFile(list, regexp.MustCompile(`(?m)^.*sqlcache.*$`).ReplaceAll(contents, nil), 0o600)))
		if out, err := exec.Command(pgtest.Program(t, "pg_restore"), "--exit-on-error", "--use-list="+list, "--dbname="+pgtest.New(t).DSN(), dump).CombinedOutput(); err != nil {
			t.Fatalf("pg_restore: %v: %s", err, out)
		}
		// Only the publication's owner can restore a table's place in it.
		owner("psql", owner("pg_dump", "", "--clean", "--no-publications", "--table=t"), "--single-transaction", "--set=ON_ERROR_STOP=1", "--file=-")
		s.try(h, true, []outsideWrite{
			{write: "UPDATE t SET v = 'restored' WHERE id = 1", changes: []string{row1}, keptWithOld: []string{"SELECT v FROM t WHERE grp = 20"}},
			{write: "INSERT INTO y VALUES (1)", changes: []string{"SELECT count(*) FROM y"}},
		})

		if feed == sqlcache.FeedTriggers {
			s.admin.exec("CREATE TABLE theirs (v text)")
			_, err := s.outside.db.Exec("SELECT FROM _sqlcache.log")
			expectError(t, err, "permission denied")
		}
	})
}
