package main

import (
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/mysqltest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func TestInstallAddsTheMarkersAndUninstallKeepsThoseInUse(t *testing.T) {
	pg, my := pgtest.New(t), mysqltest.New(t)
	lite := filepath.Join(t.TempDir(), "shop.db") + "?_pragma=synchronous(off)"
	for _, c := range []struct{ driver, admin, app, objects string }{
		{"postgres", pg.AdminDSN(), pg.DSN(), postgresObjects},
		{"mysql", my.AdminDSN(), my.DSN(), mysqlObjects},
		{"sqlite", lite, lite, liteSchema},
	} {
		t.Run(c.driver, func(t *testing.T) {
			const increment = "/* sqlcache:write-behind */ UPDATE item SET n = n + 1 WHERE id = 1"
			bare, dsn := open(t, c.driver, c.app), c.app+"&cache_write_behind=1h&cache_journal="+url.QueryEscape(t.TempDir())
			mustExec(t, bare, "CREATE TABLE item (id int PRIMARY KEY, n int NOT NULL); INSERT INTO item VALUES (1, 0)")
			before := scalar(t, bare, c.objects)
			if got := execute(t, "doctor", "--dsn", dsn); got.status != exitFailure || !strings.Contains(got.stdout, "sqlcache install") {
				t.Errorf("doctor said %s", got.stdout)
			}
			if c.driver == "postgres" { // as the last release left it
				mustExec(t, open(t, c.driver, c.admin), install.Postgres(install.Request{Feed: sqlcache.FeedTriggers}))
			}
			for range 2 {
				execute(t, "install", "--dsn", c.admin).wantOutput(t, install.Marked, "no feed was asked for.*")
			}
			execute(t, "install", "--dsn", c.admin, "--feed", "triggers").wantOutput(t, install.Marked, ".* tables covered: 1")
			execute(t, "doctor", "--dsn", dsn).wantOutput(t, "ok +write-behind +the markers are installed.*")
			execute(t, "explain", "--dsn", dsn, increment).wantOutput(t, ".*It is written behind.*")

			db := open(t, "sqlcache-"+c.driver, dsn)
			mustExec(t, db, increment)
			execute(t, "uninstall", "--dsn", c.admin).wantOutput(t, "the triggers feed is removed", install.StillInUse)
			if early, err := scalar(t, bare, "SELECT n FROM item"), db.Close(); err != nil || early != "0" || scalar(t, bare, "SELECT n FROM item") != "1" {
				t.Errorf("it was %s before Close, which returned %v", early, err)
			}
			execute(t, "uninstall", "--dsn", c.admin).wantOutput(t, install.Unmarked)
			if after := scalar(t, bare, c.objects); after != before {
				t.Errorf("uninstall left %s of %s", after, before)
			}
		})
	}
}
