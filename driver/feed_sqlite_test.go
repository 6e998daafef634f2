package driver_test

import (
	"cmp"
	"database/sql"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/feed"
	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A liteFeed is an SQLite file with the trigger feed, a cached handle on it, and
// a bare one that stands for another program.
type liteFeed struct {
	*testing.T
	dsn          string
	cached, bare *sql.DB
}

const liteItems = `CREATE TABLE item (id INTEGER PRIMARY KEY, grp INT, name TEXT UNIQUE, price REAL);
	INSERT INTO item VALUES (1, 10, 'a', 19.99), (2, 20, 'b', 2.5), (3, 20, 'c', 0.1);
	CREATE TABLE other (n INT)`

// newLiteFeed gives nothing a time limit that could hide a lost change.
func newLiteFeed(t *testing.T, schema string, options ...string) *liteFeed {
	t.Helper()
	return openLiteFeed(t, emptyDSN(t, "sqlite"), schema, options...)
}

func openLiteFeed(t *testing.T, dsn, schema string, options ...string) *liteFeed {
	t.Helper()
	f := &liteFeed{T: t, dsn: dsn, bare: openHandle(t, "sqlite", dsn)}
	f.bare.SetMaxOpenConns(1)
	execute(t, f.bare, schema)
	f.install()
	defaults := []string{dsn, "cache_feed=triggers", "cache_size=16MB", "cache_uncovered_ttl=1h", "cache_update=invalidate"}
	f.cached = openHandle(t, "sqlcache-sqlite", strings.Join(append(defaults, options...), "&"))
	f.cached.SetMaxOpenConns(1)
	return f
}

func (f *liteFeed) install(exclude ...string) install.SQLitePlan {
	f.Helper()
	plan, err := install.RunSQLite(f.Context(), f.bare, install.Request{Exclude: exclude})
	if err != nil {
		f.Fatal(err)
	}
	return plan
}

func (f *liteFeed) uninstall() {
	f.Helper()
	if _, err := install.RemoveSQLite(f.Context(), f.bare); err != nil {
		f.Fatal(err)
	}
}

// outside writes, and waits out the lease under which a hit may yet be stale.
func (f *liteFeed) outside(statement string, args ...any) {
	f.Helper()
	execute(f, f.bare, statement, args...)
	time.Sleep(feed.Interval)
}

func (f *liteFeed) text(on executor, query string) string {
	f.Helper()
	text, err := queryText(f.Context(), on, query)
	if err != nil {
		f.Fatal(err)
	}
	return text
}

func (f *liteFeed) stats() sqlcache.Stats { return cacheStats(f, f.cached) }

// read checks the answer, and says whether it was a hit. A busy machine can let
// the lease lapse within a read, which is then made again.
func (f *liteFeed) read(query string) (hit bool) {
	f.Helper()
	for range 20 {
		before := f.stats()
		if got, want := f.text(f.cached, query), f.text(f.bare, query); got != want {
			f.Fatalf("%.200s: got %.200q, want %.200q", query, got, want)
		}
		if after := f.stats(); after.Bypasses["no-feed"] == before.Bypasses["no-feed"] {
			return after.Hits > before.Hits
		}
	}
	return false
}

func (f *liteFeed) warm(queries ...string) {
	f.Helper()
	for _, query := range queries {
		f.read(query)
		f.read(query) // the first may have found the schema changed
	}
	f.wantHits(queries...)
}

func (f *liteFeed) wantHits(queries ...string) {
	f.Helper()
	for _, query := range queries {
		if !f.read(query) {
			f.Fatalf("%.200s was no hit: %+v %+v", query, f.stats(), f.stats().Feed)
		}
	}
}

func (f *liteFeed) wantUncovered(tables ...string) {
	f.Helper()
	if got := f.stats().Feed.Uncovered; !slices.Equal(got, tables) {
		f.Fatalf("uncovered: got %q, want %q", got, tables)
	}
}

func quietLogs(t *testing.T) {
	before := slog.Default()
	slog.SetDefault(slog.New(slog.DiscardHandler))
	t.Cleanup(func() { slog.SetDefault(before) })
}

// A liteCase is a write that must change the answer to stale, and leave kept cached.
type liteCase struct{ name, schema, write, stale, kept string }

func liteCases() []liteCase {
	columns := func(n int) string {
		list := make([]string, n)
		for i := range list {
			list[i] = fmt.Sprintf("c%d DEFAULT 0", i)
		}
		return "CREATE TABLE e (" + strings.Join(list, ", ") + "); INSERT INTO e (c0) VALUES (1), (2)"
	}
	const one, two = "SELECT * FROM item WHERE id = 1", "SELECT * FROM item WHERE id = 2"
	const first, second = "SELECT n FROM e WHERE n = 1", "SELECT n FROM e WHERE n = 2"
	e := func(definition, rows string) string {
		return "CREATE TABLE e " + definition + "; INSERT INTO e VALUES " + rows
	}
	return []liteCase{
		{"update by key", "", "UPDATE item SET grp = 11 WHERE id = 1", one, two},
		{"update by another condition", "", "UPDATE item SET name = name || 'x' WHERE grp = 20", two, "SELECT name FROM item WHERE grp = 10"},
		{"update of a column that is not read", "", "UPDATE item SET grp = 11 WHERE id = 1", one, "SELECT name, price FROM item WHERE id = 1"},
		{"a row enters", "", "UPDATE item SET grp = 30 WHERE id = 1", "SELECT id FROM item WHERE grp = 30", "SELECT id FROM item WHERE grp = 20"},
		{"insert", "", "INSERT INTO item (grp) VALUES (10)", "SELECT count(*) FROM item WHERE grp = 10", "SELECT count(*) FROM item WHERE grp = 20"},
		{"delete", "", "DELETE FROM item WHERE name = 'a'", one, two},
		{"delete of every row", "", "DELETE FROM item", one, "SELECT * FROM item WHERE id = 9"},
		{"a new key", "", "UPDATE item SET id = 9 WHERE id = 1", one, two},
		{"upsert", "", "INSERT INTO item (name) VALUES ('a') ON CONFLICT (name) DO UPDATE SET grp = 0", one, two},
		{"cascade", e("(n, item REFERENCES item ON DELETE CASCADE)", "(1, 1), (2, 2)"), "PRAGMA foreign_keys = on; DELETE FROM item WHERE id = 1", first, second},

		{"REPLACE on the rowid", "", "REPLACE INTO item (id, grp) VALUES (1, 0)", "SELECT id FROM item WHERE grp = 10", two},
		{"REPLACE on a unique column", "", "REPLACE INTO item (name) VALUES ('a')", one, two},
		{"REPLACE of two rows", "", "REPLACE INTO item (id, name) VALUES (3, 'a')", one, two},
		{"UPDATE OR REPLACE", "", "UPDATE OR REPLACE item SET name = 'a' WHERE id = 3", one, two},
		{"UPDATE OR REPLACE of the rowid", "", "UPDATE OR REPLACE item SET oid = 1 WHERE id = 3", "SELECT id FROM item WHERE grp = 10", two},
		{"UPDATE OR REPLACE of its alias", "", "UPDATE OR REPLACE item SET id = 1 WHERE id = 3", "SELECT id FROM item WHERE grp = 10", two},
		{"REPLACE by the index's collation", e("(n, k)", "(1, 'a'), (2, 'b')") + "; CREATE UNIQUE INDEX i ON e (k COLLATE NOCASE)", "REPLACE INTO e VALUES (3, 'A')", first, second},
		{"REPLACE by affinity", e("(n, k TEXT, r REAL, UNIQUE (k, r) ON CONFLICT REPLACE)", "(1, '7', 1), (2, '8', 1)"), "INSERT INTO e VALUES (3, 7, '1')", first, second},
		{"REPLACE on an expression", e("(n, k)", "(1, 'a')") + "; CREATE UNIQUE INDEX i ON e (lower(k))", "REPLACE INTO e VALUES (3, 'A')", first, one},
		{"REPLACE on a partial index", e("(n, k, live)", "(1, 'a', 1), (3, 'a', 0)") + "; CREATE UNIQUE INDEX i ON e (k) WHERE live", "UPDATE OR REPLACE e SET live = 1 WHERE n = 3", first, one},
		{"REPLACE on a generated key", e("(n, k, g AS (k % 10) UNIQUE)", "(1, 1), (3, 3)"), "UPDATE OR REPLACE e SET k = 11 WHERE n = 3", first, one},
		{"REPLACE of a NULL by a default", e("(n, k NOT NULL DEFAULT 'a' UNIQUE)", "(1, 'a')"), "REPLACE INTO e VALUES (3, NULL)", first, one},
		{"a key with a default", e("(n, k NOT NULL DEFAULT 'a' UNIQUE)", "(1, 'a'), (2, 'b')"), "REPLACE INTO e (n) VALUES (3)", first, second},
		{"REPLACE of a row that a trigger has just moved", e("(n, k UNIQUE)", "(1, 'a')") + "; CREATE TRIGGER g BEFORE INSERT ON e BEGIN UPDATE e SET k = NEW.k; END", "REPLACE INTO e VALUES (3, 'z')", first, one},

		{"a trigger writes the row again", e("(n, k)", "(1, 0), (2, 0)") + "; CREATE TRIGGER g AFTER UPDATE OF k ON e BEGIN UPDATE e SET n = 5 WHERE rowid = NEW.rowid; END", "UPDATE e SET k = 1 WHERE n = 1", first, second},
		{"a trigger abandons the rest", e("(n)", "(2)") + "; CREATE TRIGGER g AFTER INSERT ON e BEGIN SELECT RAISE(IGNORE); END", "INSERT INTO e VALUES (1)", first, second},
		{"WITHOUT ROWID", e("(n, a, b COLLATE NOCASE, PRIMARY KEY (b, a)) WITHOUT ROWID", "(1, 1, 'x'), (2, 2, 'x')"), "REPLACE INTO e VALUES (3, 1, 'X')", first, second},
		{"WITHOUT ROWID, and a new key", e("(n, a PRIMARY KEY) WITHOUT ROWID", "(1, 1), (2, 2), (3, 3)"), "UPDATE OR REPLACE e SET a = 1 WHERE n = 3", first, second},
		{"STRICT", e("(n INT, a ANY) STRICT", "(1, '1'), (2, 2)"), "UPDATE e SET a = 1 WHERE n = 1", "SELECT n FROM e WHERE a = 1", second},
		{"a virtual column", e("(n, a, v AS (a * 2), s AS (a * 3) STORED)", "(1, 1), (2, 5)"), "UPDATE e SET a = 2 WHERE n = 1", "SELECT v FROM e WHERE n = 1", "SELECT n FROM e WHERE s = 15"},
		{"a column named rowid", e("(n, rowid, _rowid_)", "(1, 7, 7), (2, 7, 7)"), "UPDATE e SET n = 3 WHERE n = 1", first, second},
		{"no name left for the rowid", e("(n, rowid, _rowid_, oid)", "(1, 7, 7, 7)"), "UPDATE e SET n = 3", first, one},
		{"columns named as the triggers name things", e("(n, r, new UNIQUE, old, image)", "(1, 0, 1, 0, 0), (2, 0, 2, 0, 0)"), "REPLACE INTO e (new) VALUES (1)", first, second},
		{"columns that a trigger cannot name", e("(n, [sqlcache rowid])", "(1, 0)") + "; CREATE TABLE b ([true] UNIQUE)", "INSERT INTO b VALUES (1); UPDATE e SET n = 3", first, one},
		{"a table named new", "CREATE TABLE new (n UNIQUE, new); INSERT INTO new VALUES (1, 1), (2, 2)", "REPLACE INTO new VALUES (1, 5)", "SELECT n FROM new WHERE new = 1", "SELECT n FROM new WHERE new = 2"},
		{"odd names", "CREATE TABLE [É'\"; --\n%s] ([a\"'%d,] UNIQUE, \"\"); INSERT INTO [É'\"; --\n%s] VALUES (1, 1), (2, 2)", "REPLACE INTO [É'\"; --\n%s] VALUES (1, 5)", "SELECT * FROM [É'\"; --\n%s] WHERE [a\"'%d,] = 1", "SELECT * FROM [É'\"; --\n%s] WHERE [a\"'%d,] = 2"},
		{"a wide table", columns(70), "UPDATE e SET c69 = 1 WHERE c0 = 1", "SELECT c69 FROM e WHERE c0 = 1", "SELECT c68 FROM e WHERE c0 = 1"},
		{"the widest table", columns(2000), "UPDATE e SET c1999 = 1 WHERE c0 = 1", "SELECT c1999 FROM e WHERE c0 = 1", one},
		{"a NUL in text", e("(n, a TEXT)", "(1, CAST(x'610062' AS TEXT)), (2, 'b')"), "UPDATE e SET a = CAST(x'610063' AS TEXT) WHERE n = 1", "SELECT a FROM e WHERE n = 1", second},
		{"a change at the end of a long value", e("(n, a)", "(1, printf('%300d', 1))"), "UPDATE e SET a = printf('%300d', 2)", "SELECT a FROM e", first},
		{"a change of type alone", e("(n, a)", "(1, 1)"), "UPDATE e SET a = 1.0", "SELECT typeof(a) FROM e", first},
		{"an empty blob becomes NULL", e("(n, a)", "(1, x'')"), "UPDATE e SET a = NULL", "SELECT n FROM e WHERE a IS NULL", first},
		{"a change of case alone", e("(n, a COLLATE NOCASE)", "(1, 'a')"), "UPDATE e SET a = 'A'", "SELECT a FROM e", first},
		{"a float's last bit", e("(n, a REAL)", "(1, 0.3)"), "UPDATE e SET a = 0.1 + 0.2", "SELECT a FROM e", "SELECT n FROM e WHERE a > 1"},
		{"tiny floats", e("(n, a REAL)", "(1, 1e-300)"), "UPDATE e SET a = 2e-300", "SELECT a FROM e", first},
		{"huge floats", e("(n, a REAL)", "(1, 1e300)"), "UPDATE e SET a = 1e999", "SELECT a FROM e", first},
		{"a float among integers", e("(n, a INT)", "(1, 1.5)"), "UPDATE e SET a = 1.25", "SELECT a FROM e", first},
		{"a float in range", "", "UPDATE item SET price = 3.25 WHERE id = 2", "SELECT id FROM item WHERE price > 3", "SELECT id FROM item WHERE price > 4"},
		{"long column names", "", "PRAGMA short_column_names = off; PRAGMA full_column_names = on; UPDATE item SET grp = 30 WHERE id = 1; PRAGMA short_column_names = on", "SELECT id FROM item WHERE grp = 30", "SELECT n FROM other"},
		{"recursive triggers", "", "PRAGMA recursive_triggers = on; REPLACE INTO item (name) VALUES ('a')", one, two},
	}
}

// liteWriters returns the ways to run statements from outside.
func liteWriters() map[string]func(f *liteFeed, statements string) {
	writers := map[string]func(f *liteFeed, statements string){
		"in this process": func(f *liteFeed, statements string) { f.outside(statements) },
	}
	if shell, err := exec.LookPath("sqlite3"); err == nil { // another version of SQLite, for good measure
		writers["by the shell"] = func(f *liteFeed, statements string) {
			if out, err := exec.Command(shell, "-bail", f.dsn, statements).CombinedOutput(); err != nil {
				f.Fatalf("%v: %s", err, out)
			}
			time.Sleep(feed.Interval)
		}
	}
	return writers
}

func TestSQLiteFeedFollowsValues(t *testing.T) {
	for name, write := range liteWriters() {
		for _, c := range liteCases() {
			if slow := strings.Contains(c.name, "wide"); name == "by the shell" && !*allModes && (slow || !strings.Contains(c.name, "REPLACE of") && !strings.Contains(c.name, "float")) {
				continue
			}
			t.Run(name+"/"+c.name, func(t *testing.T) {
				t.Parallel()
				schema := c.schema + "; " + liteItems
				if c.schema != "" && !strings.Contains(c.write+c.stale+c.kept, "item") {
					schema = c.schema // triggers are slow to parse under the race detector
				}
				f := newLiteFeed(t, schema)
				f.warm(c.stale, c.kept)
				before := f.text(f.bare, c.stale)
				write(f, "PRAGMA trusted_schema = off; "+c.write)
				f.wantHits(c.kept)
				if f.read(c.stale); f.text(f.bare, c.stale) == before {
					t.Error("the write changed nothing")
				}
				f.wantUncovered()
			})
		}
	}
}

func TestSQLiteTriggersNeedNothingThatTheWriterLacks(t *testing.T) {
	// The writer is to lack them, so they are put into the schema's text.
	f := newLiteFeed(t, liteItems+`; CREATE TABLE e (n, a COLLATE rtrim); CREATE TABLE g (n, v AS (abs(n))); INSERT INTO g VALUES (1);
		PRAGMA writable_schema = on;
		UPDATE sqlite_master SET sql = replace(replace(sql, 'rtrim', 'mine'), 'abs', 'mine') WHERE name IN ('e', 'g');
		PRAGMA writable_schema = reset`)
	const query = "SELECT count(*) FROM e"
	f.warm(query)
	f.outside("INSERT INTO e VALUES (1, 'a'); UPDATE e SET n = 2; DELETE FROM g WHERE n = 1")
	f.read(query)
	f.wantUncovered()
}

func TestSQLiteFeedInOtherKindsOfFile(t *testing.T) {
	for name, options := range map[string]string{
		"rollback journal": "_pragma=synchronous(off)",
		"UTF-16":           "_pragma=synchronous(off)&_pragma=encoding('UTF-16be')",
		"shared memory":    "mode=memory&cache=shared",
	} {
		t.Run(name, func(t *testing.T) {
			f := openLiteFeed(t, "file:"+filepath.Join(t.TempDir(), "test.db")+"?"+options, liteItems)
			const stale, kept = "SELECT name, grp FROM item WHERE rowid = 1", "SELECT name FROM item WHERE rowid = 2"
			for _, set := range []string{"name = 'ā'", "grp = 11"} {
				f.warm(stale, kept)
				f.outside("UPDATE item SET " + set + " WHERE id = 1") // with no busy timeout, a lock of ours would fail it
				f.wantHits(kept)
				f.read(stale)
			}
		})
	}
}

const liteWriterDSN = "SQLCACHE_TEST_SQLITE_WRITER"

func TestSQLiteFeedFollowsAnotherProcess(t *testing.T) {
	const writes = 100
	if dsn := os.Getenv(liteWriterDSN); dsn != "" {
		db := openHandle(t, "sqlite", dsn)
		for range writes {
			execute(t, db, "UPDATE item SET grp = grp + 1 WHERE id = 1")
		}
		return
	}
	f := newLiteFeed(t, liteItems)
	const stale, kept = "SELECT grp FROM item WHERE id = 1", "SELECT grp FROM item WHERE id = 2"
	f.warm(stale, kept)
	writer := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	writer.Env = append(os.Environ(), liteWriterDSN+"="+f.dsn, "GORACE=atexit_sleep_ms=0")
	done := make(chan error)
	go func() { done <- writer.Run() }()
	for running := true; running; {
		select {
		case err := <-done:
			if running = false; err != nil {
				t.Fatal(err)
			}
		case <-time.After(time.Millisecond):
			f.text(f.cached, stale)
		}
	}
	time.Sleep(feed.Interval)
	f.wantHits(kept)
	if got := f.text(f.cached, stale); got != fmt.Sprint(10+writes) {
		t.Errorf("got %s after %d increments of 10", got, writes)
	}
}

func TestSQLiteFeedOverrunLosesOnlyValues(t *testing.T) {
	f := newLiteFeed(t, "CREATE TABLE early (n); CREATE TABLE busy (rowid, oid, _rowid_); CREATE TABLE idle (n)")
	queries := []string{"SELECT count(*) FROM early", "SELECT count(*) FROM busy", "SELECT count(*) FROM idle"}
	for _, rows := range []int{4200, 7000} { // more than a pull takes, and more than the log keeps
		f.warm(queries...)
		// The conflict clause is the triggers' too.
		f.outside("INSERT INTO early VALUES (1); WITH s(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s WHERE n < ?) INSERT OR IGNORE INTO busy (oid) SELECT n FROM s", rows)
		f.read(queries[0])
		f.read(queries[1])
		f.wantHits(queries[2])
	}
	if got := f.text(f.bare, "SELECT count(*) < 6000, sum(tbl = 'early') FROM sqlcache_log"); got != "1 0" || f.stats().Feed.Flushes > 0 {
		t.Errorf("the log is short, and has entries for the first table: %s; %+v", got, f.stats().Feed)
	}
}

func TestSQLiteFeedSurvivesAnEmptiedLog(t *testing.T) {
	quietLogs(t)
	f := newLiteFeed(t, liteItems)
	const query = "SELECT grp FROM item WHERE id = 1"
	f.warm(query)
	f.outside("UPDATE item SET grp = 11; DELETE FROM sqlcache_log; INSERT INTO other VALUES (1), (2), (3)")
	f.warm(query)
	f.outside("UPDATE item SET grp = 12; DELETE FROM sqlcache_log")
	f.read(query)
	f.install()
	time.Sleep(300 * time.Millisecond)
	f.warm(query)
}

func TestSQLiteFeedSkipsItsOwnEcho(t *testing.T) {
	f := newLiteFeed(t, liteItems, "cache_update=propagate")
	const own, others = "SELECT grp FROM item WHERE id = 1", "SELECT grp FROM item WHERE id = 2"
	f.warm(own, others)
	second := openHandle(t, "sqlcache-sqlite", f.dsn+"&cache_size=16MB") // it has no feed itself
	execute(t, f.cached, "UPDATE item SET grp = 11 WHERE id = 1")
	execute(t, f.bare, "UPDATE item SET grp = 21 WHERE id = 2")
	execute(t, second, "UPDATE item SET grp = 12 WHERE id = 1")
	time.Sleep(feed.Interval)
	f.wantHits(own)
	f.read(others)
	if s := f.stats(); s.Patches != 2 || s.Feed.Echoes != 2 || s.Feed.Transactions != 3 {
		t.Errorf("%d patches, %+v", s.Patches, s.Feed)
	}
}

// The ids of entries that are rolled back go to the next writer.
func TestSQLiteFeedTakesNoOtherWriteForAnEcho(t *testing.T) {
	const kept, undone = "INSERT INTO other VALUES (1)", "UPDATE item SET grp = 0 WHERE id = 3"
	for name, steps := range map[string][]string{
		"rollback":         {"BEGIN", kept, undone, "ROLLBACK"},
		"savepoint":        {"BEGIN", kept, "SAVEPOINT s", undone, "ROLLBACK TO s", "COMMIT"},
		"script":           {"BEGIN; " + kept + "; SAVEPOINT s; " + undone + "; ROLLBACK TO s; COMMIT"},
		"script within":    {"BEGIN", kept, "SAVEPOINT s; " + undone + "; ROLLBACK TO s", "COMMIT"},
		"failed statement": {"BEGIN", kept, "UPDATE item SET name = 'a' WHERE id = 3", "COMMIT"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newLiteFeed(t, liteItems)
			const query = "SELECT id FROM item WHERE grp = 10"
			f.warm(query)
			for _, step := range steps {
				if _, err := f.cached.Exec(step); err != nil && !strings.Contains(err.Error(), "UNIQUE") {
					t.Fatal(err)
				}
			}
			f.outside("DELETE FROM item WHERE id = 1; INSERT INTO other VALUES (2), (3)")
			f.read(query)
		})
	}
}

func TestSQLiteFeedCoverage(t *testing.T) {
	quietLogs(t)
	for name, change := range map[string]string{
		"a new table":        "DROP TABLE e; CREATE TABLE e (n, k); INSERT INTO e VALUES (1, 1)",
		"a new column":       "ALTER TABLE e ADD more",
		"a new unique index": "CREATE UNIQUE INDEX i ON e (k)",
		"a new trigger":      "CREATE TRIGGER g AFTER UPDATE ON e BEGIN SELECT RAISE(IGNORE); END",
		"a dropped trigger":  "DROP TRIGGER sqlcache_au_e",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const limit = 400 * time.Millisecond
			f := newLiteFeed(t, "CREATE TABLE e (n, k); INSERT INTO e VALUES (1, 1)", fmt.Sprint("cache_uncovered_ttl=", limit))
			const query = "SELECT count(*) FROM e WHERE n = 2"
			f.warm(query)
			f.outside(change)
			f.warm(query)
			f.wantUncovered("e")
			f.outside("UPDATE e SET n = 2")
			time.Sleep(limit)
			f.read(query)

			f.install()
			time.Sleep(feed.Interval)
			f.warm(query)
			f.wantUncovered()
			time.Sleep(limit)
			f.wantHits(query)
			f.outside("UPDATE e SET n = 3")
			f.read(query)
		})
	}
}

func TestSQLiteFeedLeavesSomeTablesAlone(t *testing.T) {
	quietLogs(t)
	f := newLiteFeed(t, liteItems+"; CREATE VIRTUAL TABLE words USING fts5(body); CREATE INDEX plain ON item (grp)")
	if plan := f.install("oth*"); !slices.Equal(plan.Covered, []string{"item"}) || !slices.Equal(plan.Uncovered, []string{"other"}) {
		t.Errorf("covered %q, and not %q", plan.Covered, plan.Uncovered)
	}
	attach := "ATTACH '" + filepath.Join(t.TempDir(), "more.db") + "' AS more"
	execute(t, f.bare, attach+"; CREATE TABLE more.item (n)")
	execute(t, f.cached, attach)
	f.warm("SELECT count(*) FROM item", "SELECT count(*) FROM other", "SELECT count(*) FROM more.item")
	f.wantUncovered("more.item", "other")
	f.read("SELECT count(*) FROM SQLCACHE_LOG")
	if s := f.stats(); s.Bypasses["untracked-table"] != 1 {
		t.Errorf("bypasses: %v", s.Bypasses)
	}
}

func TestSQLiteFeedLetsMigrationsRun(t *testing.T) {
	quietLogs(t)
	for name, migration := range map[string]string{
		"DROP COLUMN":              "ALTER TABLE e DROP a",
		"DROP COLUMN of a key":     "DROP INDEX i; ALTER TABLE e DROP k",
		"RENAME COLUMN":            "ALTER TABLE e RENAME a TO b; ALTER TABLE e RENAME k TO l; ALTER TABLE e RENAME id TO key",
		"RENAME and DROP COLUMN":   "ALTER TABLE e RENAME a TO b; ALTER TABLE e DROP b",
		"RENAME TO":                "ALTER TABLE e RENAME TO old; INSERT INTO old (n) VALUES (5); CREATE TABLE e AS SELECT * FROM old",
		"create, copy and rename":  "CREATE TABLE new (n); INSERT INTO new SELECT n FROM e; DROP TABLE e; ALTER TABLE new RENAME TO e",
		"rename, create and copy":  "PRAGMA legacy_alter_table = on; ALTER TABLE e RENAME TO old; CREATE TABLE e (n); INSERT INTO e SELECT n FROM old; DROP TABLE old",
		"VACUUM, and a new column": "VACUUM; ALTER TABLE e ADD more",
	} {
		for where, write := range liteWriters() {
			if where == "by the shell" && !*allModes && !strings.Contains(name, "DROP") {
				continue
			}
			t.Run(name+"/"+where, func(t *testing.T) {
				t.Parallel()
				f := newLiteFeed(t, "CREATE TABLE e (id INTEGER PRIMARY KEY, n, a, k NOT NULL DEFAULT 0); CREATE UNIQUE INDEX i ON e (k); INSERT INTO e VALUES (1, 1, 1, 1)")
				const query, writes = "SELECT count(*) FROM e WHERE n = 2", "REPLACE INTO e (n) VALUES (1); UPDATE e SET n = n + 1; DELETE FROM e WHERE n > 2"
				f.warm(query)
				write(f, migration+"; "+writes)
				f.warm(query)
				f.wantUncovered("e")
				f.install()
				time.Sleep(feed.Interval)
				f.warm(query)
				f.wantUncovered()
				f.outside("UPDATE e SET n = 7")
				f.read(query)
			})
		}
	}
}

func TestSQLiteTriggersLeaveNoTrace(t *testing.T) {
	f := newLiteFeed(t, liteItems)
	execute(t, f.bare, "INSERT INTO item (id) VALUES (70), (71); UPDATE item SET grp = 0 WHERE id < 4")
	if got := f.text(f.bare, "SELECT last_insert_rowid(), changes()"); got != "71 3" {
		t.Errorf("last_insert_rowid() and changes() are %s", got)
	}

	const schema = "SELECT type, name, rootpage, coalesce(sql, '') FROM sqlite_master"
	installed := f.text(f.bare, schema) + f.text(f.bare, "PRAGMA schema_version")
	if plan := f.install(); len(plan.Statements) > 0 || f.text(f.bare, schema)+f.text(f.bare, "PRAGMA schema_version") != installed {
		t.Errorf("a second install ran %q", plan.Statements)
	}
	f.uninstall()
	plain := openHandle(t, "sqlite", emptyDSN(t, "sqlite"))
	execute(t, plain, liteItems)
	if got, want := f.text(f.bare, schema), f.text(plain, schema); got != want {
		t.Errorf("uninstall left\n%s\nin place of\n%s", got, want)
	}
}

func TestSQLiteFeedNeedsItsInstall(t *testing.T) {
	quietLogs(t)
	f := newLiteFeed(t, liteItems)
	wantRefusal := func(options, next string) {
		t.Helper()
		db, err := sql.Open("sqlcache-sqlite", f.dsn+"&cache_size=16MB&"+options)
		if err == nil {
			err = cmp.Or(db.Ping(), db.Close())
		}
		if err == nil || !strings.Contains(err.Error(), next) {
			t.Errorf("%s: got %v, want %q", options, err, next)
		}
	}
	const query = "SELECT grp FROM item WHERE id = 1"
	f.warm(query)
	wantRefusal("cache_feed=logical", "cache_feed=triggers")
	f.outside("UPDATE sqlcache_install SET version = version + 1")
	wantRefusal("cache_feed=triggers", "upgrade")
	f.outside("UPDATE sqlcache_install SET version = version - 1")

	f.uninstall()
	wantRefusal("cache_feed=triggers", "sqlcache install --feed triggers")
	wantRefusal("cache_coherence=validate", "sqlcache install --feed triggers")
	f.cached.SetMaxIdleConns(0) // it must still be able to connect
	f.outside("UPDATE item SET grp = 11")
	if f.read(query) || f.stats().Feed.Following || !strings.Contains(f.stats().Feed.Problem, "sqlcache install") {
		t.Errorf("without the install: %+v", f.stats().Feed)
	}
	f.cached.SetMaxIdleConns(1)
	f.install()
	time.Sleep(300 * time.Millisecond) // a failed check is not repeated at once
	f.warm(query)
	f.wantUncovered()
}

// BenchmarkSQLiteTriggers gives their cost to a program that does not use the cache.
func BenchmarkSQLiteTriggers(b *testing.B) {
	const rows = 1000
	for _, w := range []struct{ name, text string }{
		{"update", "UPDATE item SET grp = grp + 1 WHERE id = ? % 1000"},
		{"insert", "INSERT INTO item (grp, name, price) VALUES (?1, 'new ' || ?1, 19.99)"},
		{"update-1000-rows", "UPDATE item SET grp = ?"},
	} {
		for _, how := range []string{"prepared", "direct"} {
			for _, triggers := range []string{"off", "on"} {
				b.Run(w.name+"/"+how+"/triggers="+triggers, func(b *testing.B) {
					db := openHandle(b, "sqlite", emptyDSN(b, "sqlite"))
					execute(b, db, liteItems+`; DELETE FROM item;
						WITH s(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM s WHERE n + 1 < ?) INSERT INTO item SELECT n, n, 'item ' || n, 19.99 FROM s`, rows)
					if triggers == "on" {
						if _, err := install.RunSQLite(b.Context(), db, install.Request{}); err != nil {
							b.Fatal(err)
						}
					}
					stmt, err := db.Prepare(w.text)
					if err != nil {
						b.Fatal(err)
					}
					defer stmt.Close()
					for i := 0; b.Loop() && err == nil; i++ {
						if how == "prepared" {
							_, err = stmt.Exec(i)
						} else {
							_, err = db.Exec(w.text, i)
						}
					}
					if err != nil {
						b.Fatal(err)
					}
				})
			}
		}
	}
}

// A result may have been fetched between the two, so they are no update that changes nothing.
func TestSQLiteFeedKeepsADeleteAndAnInsertApart(t *testing.T) {
	f := newLiteFeed(t, "CREATE TABLE t (id INTEGER PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'a')", "cache_coherence=validate")
	const count = "SELECT count(*) FROM t WHERE id = 1"
	for range 2 {
		must(queryText(t.Context(), f.cached, count))
	}
	f.outside("DELETE FROM t")
	f.outside("INSERT INTO t VALUES (1, 'a')")
	must(queryText(t.Context(), f.cached, count))
	if stats := cacheStats(t, f.cached); stats.Hits != 1 || stats.Invalidations != 1 {
		t.Errorf("%d hits and %d invalidations, want one of each", stats.Hits, stats.Invalidations)
	}
}
