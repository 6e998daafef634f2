package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"net/url"
	"path/filepath"
	"strings"
	"testing"
	"time"

	tea "charm.land/bubbletea/v2"
	"github.com/charmbracelet/x/ansi"

	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/internal/mysqltest"
	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const (
	oddTable = `"a ""b"" <c>"`
	byName   = "SELECT price FROM items WHERE name = 'hush'"
)

// startShop returns a program that has cached some results, and the flags that reach it each way.
func startShop(t *testing.T) (db *sql.DB, d *pgtest.Database, routes [][]string) {
	d, addr, bus := pgtest.New(t), freePort(t), natstest.Start(t).URL()
	mustExec(t, open(t, "postgres", d.DSN()), "CREATE TABLE items (id int PRIMARY KEY, name text, price int); INSERT INTO items VALUES (1, 'hush', 3);"+
		"CREATE TABLE "+oddTable+" (v text); CREATE VIEW today AS SELECT now()")
	db = open(t, "sqlcache-postgres", d.DSN("cache_size=16MB", "cache_admin="+addr, "cache_admin_token="+password, "cache_nats="+bus, "cache_coherence=ttl"))
	return db, d, [][]string{{"--admin", addr, "--token", password}, {"--nats", bus, "--wait", "300ms"}}
}

func TestInspectingARunningProgram(t *testing.T) {
	db, d, routes := startShop(t)
	entries := func() int64 {
		cache, err := sqlcache.From(db)
		must(t, err)
		return cache.Stats().Entries
	}
	for _, route := range routes {
		ask := func(args ...string) result {
			t.Helper()
			r := execute(t, append(args, route...)...)
			if strings.Contains(r.stdout+r.stderr, "hush") && args[0] != "explain" {
				t.Errorf("%s shows a value: %s", args[0], r.stdout)
			}
			return r
		}
		for range 3 {
			scalar(t, db, byName)
			scalar(t, db, "SELECT count(*) FROM "+oddTable)
			scalar(t, db, "SELECT * FROM today")
		}

		ask("stats", "--by", "statement").wantOutput(t, `66.7% .* SELECT price FROM items WHERE name = \?`, `- .* \d clock +SELECT \* FROM today`)
		ask("stats", "--by", "table", "--limit", "1").wantOutput(t, `TABLE .*\n.*66.7%.*\nand 1 more.*`)
		ask("explain", "SELECT price FROM items WHERE id = $1", "7").wantOutput(t, "cached", `.* rows of public.items where id = 7\. .* changes in price\.`)
		ask("explain", "SELECT * FROM today").wantOutput(t, "not cached: clock", `.*because it depends on the time \(now\(\)\)\.`, "What to change\n.*sqlcache:ttl.*")
		ask("explain", "UPDATE items SET price = 0 WHERE name = 'hush'").wantOutput(t, ` +1 of 1 results of SELECT price FROM items WHERE name = \?`)
		ask("explain", "UPDATE items SET price = 0 WHERE name = 'other'").wantOutput(t, ".* at most\n +nothing")
		ask("explain", "-- name: Wrong :one\nSELECT nocol FROM items").wantOutput(t, ".*database refuses it.*nocol.*")
		ask("explain", "--json", "SELECT * FROM today").wantOutput(t, ` +"reason": "clock",`)
		ask("graph").wantOutput(t, `  t\d -> r\d \[label="price\\nwhere name = \?"\]`, `  t\d \[label="public.\\"a \\"\\"b\\"\\" <c>\\"", shape=cylinder\]`)
		ask("graph", "--format", "mermaid").wantOutput(t, "flowchart LR", `  t\d\[\("public.#34;a #34;#34;b#34;#34; #60;c#62;#34;"\)\]`)
		ask("graph", "--table", "items", "--json").wantOutput(t, ` +"omitted": 1`, ` +"where": "name = \?"`)
		ask("doctor").wantOutput(t, "ok +pooler .*", "ok +nats .*", "ok +tables +2 of 3 can be cached", "warning +tables +today: .* the time")
		ask("top", "--json", "--count", "1", "--interval", "50ms").wantOutput(t, `\{"time":.*"statements":\[\{"name":"SELECT .*\}`)
		ask("stats", "--database", "elsewhere").wantFailure(t, exitFailure, "no handle matches", "sqlcache stats")

		ask("flush", "nowhere").wantFailure(t, exitFailure, "no table", "--by table")
		if entries() != 2 {
			t.Fatalf("%d entries before any flush", entries())
		}
		if ask("flush", "items").wantOutput(t, ".* on "+d.Name()+": flushed"); entries() != 1 {
			t.Errorf("%d entries after flushing one table", entries())
		}
		if ask("flush", "--json").wantOutput(t, ` +"handles": \[`); entries() != 0 {
			t.Errorf("%d entries after flushing all", entries())
		}
	}
	if got := scalar(t, db, byName); got != "3" {
		t.Errorf("explain has run a write: the price is %s", got)
	}
	execute(t, "flush", routes[0][1]).wantFailure(t, exitFailure, "wants its token", "--token")
}

func TestDoctorOnADSN(t *testing.T) {
	d := pgtest.New(t)
	execute(t, "doctor", "--dsn", d.DSN("cache_admin="+freePort(t), "cache_ttl=0")).wantOutput(t, "warning +options .*may never show", "ok +database .*")
	execute(t, "doctor", "--dsn", d.DSN("cache_feed=triggers")).wantFailure(t, exitFailure, "feed is not installed", "sqlcache install")
	execute(t, "doctor", "--dsn", d.DSN("cache_nats=nats://app:"+password+"@"+freePort(t))).wantFailure(t, exitFailure, "NATS cannot be reached", "cache_nats")
	r := execute(t, "doctor", "--json", "--dsn", "postgres://app:"+password+"@"+freePort(t)+"/shop")
	r.wantFailure(t, exitFailure, "cannot connect", "check the DSN")
	var report handlesReport
	if must(t, json.Unmarshal([]byte(r.stdout), &report)); report.Handles[0].Findings[1].Status != admin.Failure {
		t.Errorf("got %+v", report)
	}

	file := filepath.Join(t.TempDir(), "shop.db")
	execute(t, "doctor", "--dsn", file).wantFailure(t, exitFailure, "no SQLite file", "--dsn")
	mustExec(t, open(t, "sqlite", file), "CREATE TABLE t (id int); CREATE VIRTUAL TABLE words USING fts5 (v)")
	execute(t, "doctor", "--dsn", file).wantOutput(t, `warning +tables +"words": .*cannot be followed`)
	execute(t, "explain", "--dsn", file+"?cache_ttl="+url.QueryEscape("5m"), "SELECT id FROM t").wantOutput(t, ".*for at most 5m0s.", ".*every row of t.*")
}

func TestDoctorNamesTablesWhoseWritesEmptyTheCache(t *testing.T) {
	const warning = "a write can empty the whole cache"
	d := pgtest.New(t)
	mustExec(t, open(t, "postgres", d.DSN()), `CREATE TABLE plain (id int); CREATE TABLE wild (id int); CREATE VIEW total AS SELECT count(*) FROM plain;
		CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN EXECUTE TG_ARGV[0]; RETURN NEW; END $$;
		CREATE TRIGGER g AFTER INSERT ON wild FOR EACH ROW EXECUTE FUNCTION f('SELECT 1')`)
	execute(t, "doctor", "--dsn", d.DSN()).wantOutput(t, "warning +tables +wild: "+warning)

	my := mysqltest.New(t)
	narrow := my.Name() + "narrow"
	mustExec(t, open(t, "mysql", my.AdminDSN()), "CREATE TABLE item (id int); CREATE VIEW total AS SELECT count(*) FROM item; CREATE USER "+narrow+"; GRANT SELECT, DELETE ON item TO "+narrow)
	execute(t, "doctor", "--dsn", my.DSNAs(narrow)).wantOutput(t, "warning +tables +`item`: "+warning)
	if r := execute(t, "doctor", "--dsn", my.DSN()); r.status != 0 || strings.Contains(r.stdout, warning) {
		t.Errorf("got %+v", r)
	}
}

func TestShadowModeShowsAMismatch(t *testing.T) {
	file, addr := filepath.Join(t.TempDir(), "shop.db"), freePort(t)
	bare, db := open(t, "sqlite", file), open(t, "sqlcache-sqlite", file+"?cache_mode=shadow&cache_admin="+addr)
	mustExec(t, bare, "CREATE TABLE t AS SELECT 'a' AS v")
	scalar(t, db, "SELECT v FROM t")
	scalar(t, db, "SELECT v FROM t")
	mustExec(t, bare, "UPDATE t SET v = 'b'")
	if got := scalar(t, db, "SELECT v FROM t"); got != "b" {
		t.Errorf("got %q", got)
	}
	execute(t, "stats", addr).wantOutput(t, ".*would have been.", " +mismatches +1", "66.7%, 1 wrong .* SELECT v FROM t")
	execute(t, "doctor", addr).wantOutput(t, "warning +results +1 of 2 .*")
}

func TestOutputFitsANarrowTerminal(t *testing.T) {
	long := strings.Repeat("SELECT 幅 ", 30)
	addr := serve(t, sqlcache.Stats{
		Driver: long, Database: long, Hits: 1 << 40, Cluster: &sqlcache.ClusterStats{Name: long},
		Tables: []sqlcache.TableStats{{Table: long}}, Statements: []sqlcache.StatementStats{{Statement: long + "end"}},
	})
	execute(t, "stats", addr, "--by", "statement").wantOutput(t, ".*"+long+"end")
	for columns, width := range map[string]int{"30": 30, "80": 80} {
		t.Setenv("COLUMNS", columns)
		r := execute(t, "stats", addr)
		r.wantOutput(t, ".*SELECT.*….* end")
		for line := range strings.Lines(r.stdout + execute(t, "stats", addr, "--by", "peer").stdout) {
			if ansi.StringWidth(line) > width || strings.Contains(line, "\x1b") {
				t.Errorf("%d columns: %q", width, line)
			}
		}
	}
}

func TestTopShowsRates(t *testing.T) {
	var hits uint64
	peers := []string{"old"}
	m := &meter{interval: time.Hour, read: func(context.Context) (r admin.Report, _ error) {
		for _, name := range peers {
			r.Caches = append(r.Caches, sqlcache.Stats{Name: name, Hits: hits, Statements: []sqlcache.StatementStats{{Statement: garble, Usage: sqlcache.Usage{Hits: hits}}}})
		}
		return r, nil
	}}
	view := &topView{ctx: t.Context(), meter: m}
	view.Update(tea.WindowSizeMsg{Width: 70, Height: 12})
	for _, perSecond := range []uint64{0, 10, 40, 70} {
		if m.at, hits = time.Now().Add(-time.Hour), hits+3600*perSecond; perSecond == 70 {
			peers = append(peers, "new") // with counts that it did not make in this interval
		}
		view.Update(view.Init()())
	}
	frame := view.render()
	result{stdout: frame}.wantOutput(t, `hits/s +70 +▂▅█`, `70 +▂▅█ +100.0% .* x y`, "tab: by table .*")
	if strings.ContainsAny(frame, controls) || strings.Count(frame, "\n") != 11 {
		t.Errorf("got %q", frame)
	}
	view.Update(tea.KeyPressMsg{Code: tea.KeyLeft})
	result{stdout: view.render()}.wantOutput(t, `70 .* old\n0 .* new`)
	if _, cmd := view.Update(tea.KeyPressMsg{Code: 'q', Text: "q"}); cmd == nil || cmd() != (tea.QuitMsg{}) {
		t.Error("q does not quit")
	}
}
