package main

import (
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/sqlcache-go/sqlcache/cmd/sqlcache/internal/lab"
	"github.com/sqlcache-go/sqlcache/internal/mysqltest"
	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

var wholeLab = flag.Bool("whole-lab", false, "run all of sqlcache lab --quick")

// runLab runs short trials, and returns what was saved.
func runLab(t *testing.T, args ...string) (r result, report *lab.Report, out string) {
	t.Helper()
	t.Setenv(asCommand, "1") // for the workers
	out = filepath.Join(t.TempDir(), "new", "folder")
	r = execute(t, append([]string{"lab", "--quick", "--duration", "20ms", "--out", out}, args...)...)
	saved, err := os.ReadFile(filepath.Join(out, resultsFile))
	if r.status != 0 || err != nil {
		t.Fatalf("status %d, %v: %s%s", r.status, err, r.stdout, r.stderr)
	}
	if strings.Contains(r.stdout+r.stderr+string(saved), password) {
		t.Errorf("the password was given away: %s%s%s", r.stdout, r.stderr, saved)
	}
	if err := json.Unmarshal(saved, &report); err != nil {
		t.Fatal(err)
	}
	return r, report, out
}

// wantSound checks that each scheme ran and had hits, and was stale only if it must be.
func wantSound(t *testing.T, report *lab.Report, skipped ...string) {
	t.Helper()
	for _, r := range report.Results {
		switch {
		case slices.Contains(skipped, r.Scheme):
			if r.Skipped == "" || r.Measures != nil {
				t.Errorf("%s was run", r.Scheme)
			}
		case r.Measures == nil || !r.Verified:
			t.Errorf("got %+v", r)
		case (r.Hits > 0) != (r.Options != ""), r.Messages > 0 && !r.NATS, r.Statements == 0, r.Throughput <= 0, r.Read.Mean <= 0,
			r.Strong && r.Stale > 0, r.Scheme == "ttl 1s" && r.Stale == 0:
			t.Errorf("%s on %s at %s: got %+v", r.Scheme, r.Series, r.Point, r.Measures)
		}
	}
}

func TestLabOnSQLite(t *testing.T) {
	temp := filepath.Join(t.TempDir(), "a #%?b")
	if err := os.Mkdir(temp, 0o700); err != nil {
		t.Fatal(err)
	}
	t.Setenv("TMPDIR", temp)
	r, report, out := runLab(t, "bidding", "--scheme", "bare,ttl 1s,server")
	wantSound(t, report)
	if !strings.Contains(r.stderr, "trial 1 of 6  bare, on bidding\n") || strings.ContainsAny(r.stderr, "\r\x1b") {
		t.Errorf("the progress is %q", r.stderr)
	}
	r.stderr = ""
	r.wantOutput(t, `BATCH +SCHEME +REQUESTS/S +READ .* HIT RATE +STALE +MESSAGES +STATEMENTS .*`, `100 +server .*% +0 +[1-9].*`, `bidding +server.*`,
		`Stale reads, checked against the database: 0 of [\d,]+ under the strong schemes, and [1-9][\d,]* of [\d,]+ under the weak ones.`, `Wrote .* and 1 plot.`)
	if left, _ := filepath.Glob(filepath.Join(filepath.Dir(temp), "*", "sqlcache-lab-*")); left != nil {
		t.Errorf("it left %q", left)
	}

	// The saved JSON is enough to make all again.
	again := t.TempDir()
	replot := execute(t, "lab", "--from", filepath.Join(out, resultsFile), "--out", again)
	if got := strings.ReplaceAll(replot.stdout, again, out); replot.status != 0 || got != r.stdout {
		t.Errorf("status %d: %s%s", replot.status, got, replot.stderr)
	}
	for _, name := range []string{resultsFile, "bidding.png"} {
		first, _ := os.ReadFile(filepath.Join(out, name))
		if second, err := os.ReadFile(filepath.Join(again, name)); err != nil || !slices.Equal(first, second) {
			t.Errorf("%s differs: %v", name, err)
		}
	}
}

func TestWholeLab(t *testing.T) {
	if !*wholeLab {
		t.Skip("it takes over a minute; give -whole-lab")
	}
	began := time.Now()
	_, report, _ := runLab(t, "--duration", quickTrial.String())
	t.Log("it took", time.Since(began))
	wantSound(t, report)
}

const labLeavings = `SELECT concat_ws(' ', (SELECT string_agg(nspname, ' ') FROM pg_namespace WHERE nspname LIKE '%sqlcache%'),
	(SELECT string_agg(datname, ' ') FROM pg_database WHERE datname LIKE 'sqlcache%'))`

func TestLabInAUsersDatabase(t *testing.T) {
	database := pgtest.New(t)
	db := open(t, "postgres", database.DSN())
	// While this lock is held, a write to the table would wait, and so would the making of a trigger.
	tx, err := db.Begin()
	if _, made := db.Exec("CREATE TABLE mine (id int PRIMARY KEY)"); err != nil || made != nil {
		t.Fatal(err, made)
	}
	defer func() { _ = tx.Rollback() }() // it only holds the lock
	if _, err := tx.Exec("LOCK TABLE mine IN EXCLUSIVE MODE"); err != nil {
		t.Fatal(err)
	}
	dsn := database.DSN("password=" + password)
	r, report, _ := runLab(t, "bidding", "--scheme", "validate", "--dsn", dsn, "--json")
	wantSound(t, report)
	if !strings.Contains(report.Database, "in tables of the lab's own") || !json.Valid([]byte(r.stdout)) {
		t.Errorf("ran on %s, and printed %s", report.Database, r.stdout)
	}
	wantRelations(t, db, "mine mine_pkey")
	if left := scalar(t, db, labLeavings); left != "" {
		t.Errorf("it left %s", left)
	}

	// An install that is there is left as it is.
	_ = tx.Rollback() // as above
	execute(t, "install", "--dsn", dsn, "--feed", "triggers", "--exclude", "audit").wantOutput(t)
	const state = "SELECT concat(i, (SELECT array_agg(oid ORDER BY oid) FROM pg_trigger)) FROM _sqlcache.install i"
	before := scalar(t, db, state)
	r, report, _ = runLab(t, "bidding", "--scheme", "validate,ttl 1s", "--dsn", dsn)
	wantSound(t, report, "validate")
	if after := scalar(t, db, state); after != before || !strings.Contains(r.stdout, `validate: not run, since it needs "sqlcache install"`) {
		t.Errorf("the install was %s, and is %s: %s", before, after, r.stdout)
	}
}

func TestLabInADatabaseOfItsOwn(t *testing.T) {
	database := pgtest.New(t)
	bus := natstest.Start(t, func(o *server.Options) { o.Username, o.Password = "app", password })
	url := "nats://app:" + password + "@" + bus.Addr()

	// A program that caches the database is not disturbed, and nor is its serve.
	program := open(t, "sqlcache-postgres", database.DSN("cache_nats="+url, "cache_coherence=server"))
	scalar(t, program, "SELECT count(*)::text FROM pg_class")
	execute(t, "lab", "--dsn", database.DSN(), "--out", t.TempDir()).wantFailure(t, exitFailure, "other programs cache this database", "another database")

	_, report, _ := runLab(t, "bidding", "--scheme", "broadcast,server", "--dsn", database.AdminDSN(), "--nats", url)
	wantSound(t, report, "server")
	db := open(t, "postgres", database.DSN())
	if left := scalar(t, db, labLeavings); left != "" || !strings.Contains(report.Database, "in a database of the lab's own") {
		t.Errorf("ran on %s, and left %q", report.Database, left)
	}
	wantRelations(t, db, "")
}

func TestLabOnMySQL(t *testing.T) {
	database := mysqltest.New(t)
	_, report, _ := runLab(t, "bidding", "--scheme", "validate", "--dsn", database.AdminDSN())
	wantSound(t, report)
	const left = "SELECT count(*) FROM information_schema.schemata WHERE schema_name LIKE 'sqlcache%'"
	if n := scalar(t, open(t, "mysql", database.AdminDSN()), left); n != "0" {
		t.Errorf("it left %s databases", n)
	}
}

func TestLabListsItsExperiments(t *testing.T) {
	execute(t, "lab", "--list").wantOutput(t, `feed +one process .*`, ` +schemes: bare, .*callback-all, validate`, `locking +.*`)
	if help := execute(t).stdout; strings.Contains(help, labWorker) {
		t.Errorf("the help shows the worker: %s", help)
	}
}

func TestLabRefusesBadInput(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	file := func(name, text string) string {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return name
	}
	dsn := "postgres://app:" + password + "@" + freePort(t) + "/shop"
	for _, c := range []struct {
		args        []string
		status      int
		cause, next string
	}{
		{[]string{"hotcol"}, exitUsage, `no experiment "hotcol"`, "hotcold"},
		{[]string{dsn}, exitUsage, "arguments are experiments", "--dsn"},
		{[]string{"feed", "--scheme", "alex"}, exitUsage, `no scheme "alex"`, "--list"},
		{[]string{"--scheme", dsn}, exitUsage, "no scheme", "--list"},
		{[]string{"--duration", "0"}, exitUsage, "--duration 0s", "10ms"},
		{[]string{"--out", ""}, exitUsage, "--out is empty", "folder"},
		{[]string{"--out", file("file", "")}, exitFailure, "cannot write in --out", "another folder"},
		{[]string{"--dsn", ""}, exitUsage, "no database", "postgres://"},
		{[]string{"--dsn", ":memory:"}, exitUsage, "in memory", "leave --dsn out"},
		{[]string{"--dsn", "app:" + password + "@db/shop"}, exitFailure, "not a server's", "postgres://"},
		{[]string{"--dsn", dsn + "?cache_polcy=all"}, exitUsage, "cache_polcy", "cache_policy"},
		{[]string{"--dsn", dsn}, exitFailure, "cannot connect", "check the host"},
		{[]string{"--nats", ""}, exitUsage, "--nats is empty", "nats://"},
		{[]string{"--nats", "nats://app:" + password + "@" + freePort(t)}, exitFailure, "cannot use NATS", "--nats"},
		{[]string{"--from", "absent"}, exitUsage, "cannot open --from", resultsFile},
		{[]string{"--from", file("other", `{"results": 1}`)}, exitUsage, "not the lab's JSON", resultsFile},
		{[]string{"--from", file("comma", `{"format": 1,}`)}, exitUsage, "invalid character '}'", resultsFile},
		{[]string{"--from", file("empty", "")}, exitUsage, "it is empty", resultsFile},
		{[]string{"--from", file("newer", `{"format": 2}`)}, exitUsage, "format 2", resultsFile},
		{[]string{"--from", file("path", `{"format": 1, "results": [{"series": "../x"}]}`)}, exitUsage, "no series", resultsFile},
		{[]string{"--from", "other", "--quick"}, exitUsage, "measures nothing", "--out"},
	} {
		execute(t, append([]string{"lab"}, c.args...)...).wantFailure(t, c.status, c.cause, c.next)
	}
	if _, err := os.Stat("sqlcache-lab"); err == nil {
		t.Error("a run that was refused made its folder")
	}
}

func TestLabFailsIfAStrongSchemeWasStale(t *testing.T) {
	saved := filepath.Join(t.TempDir(), "saved.json")
	const text = `{"format": 1, "results": [{"series": "feed", "point": "2", "scheme": "validate", "strong": true, "stale_reads": 1,
		"problem": "1 reads were stale\u001b[2J"}]}`
	if err := os.WriteFile(saved, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	r := execute(t, "lab", "--from", saved, "--out", t.TempDir())
	r.wantFailure(t, exitFailure, "validate on feed (1 reads were stale", "report this")
	if !strings.Contains(r.stdout, "validate: FAILED") || strings.Contains(r.stdout+r.stderr, "\x1b") {
		t.Errorf("got %q", r.stdout)
	}
}
