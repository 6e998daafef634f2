package main

import (
	"strings"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/mysqltest"
)

const mysqlObjects = `SELECT CONCAT_WS(' ',
	(SELECT count(*) FROM information_schema.tables WHERE table_schema = DATABASE()),
	(SELECT count(*) FROM information_schema.triggers WHERE trigger_schema = DATABASE()),
	(SELECT count(*) FROM information_schema.routines WHERE routine_schema = DATABASE()),
	(SELECT count(*) FROM information_schema.events WHERE event_schema = DATABASE()))`

func TestInstallOnMySQL(t *testing.T) {
	d := mysqltest.New(t)
	db, dsn := open(t, "mysql", d.AdminDSN()), d.DSN("cache_feed=triggers", "cache_size=16MB")
	mustExec(t, db, "CREATE TABLE item (id int PRIMARY KEY, `a``;\\` text); CREATE TABLE audit (n int); CREATE TABLE old (n int) ENGINE = MyISAM")
	before := scalar(t, db, mysqlObjects)

	// The grant fails last of all, after everything else has been made.
	refused := execute(t, "install", "--dsn", d.AdminDSN(), "--feed", "triggers", "--grant", "nobody")
	if after := scalar(t, db, mysqlObjects); refused.status == 0 || after != before || !strings.Contains(refused.stderr, "nothing was changed") {
		t.Errorf("a refused install left %s of %s, and said %s", after, before, refused.stderr)
	}

	execute(t, "install", "--dsn", dsn, "--exclude", "aud*").wantOutput(t, "the triggers feed is installed; tables covered: 1", "not covered: audit .*old .*")
	scalar(t, open(t, "sqlcache-mysql", dsn), "SELECT count(*) FROM item")
	execute(t, "install", "--dsn", dsn).wantOutput(t, ".* up to date; tables covered: 1")

	mustExec(t, db, "ALTER TABLE item ADD n int")
	script := execute(t, "install", "--dsn", dsn, "--exclude", "", "--print").stdout
	for _, statement := range strings.Split(strings.TrimSuffix(strings.TrimPrefix(script, "DELIMITER ;;\n"), ";;\nDELIMITER ;\n"), ";;\n") {
		mustExec(t, db, statement)
	}
	execute(t, "install", "--dsn", dsn).wantOutput(t, ".* up to date; tables covered: 2")

	execute(t, "uninstall", "--dsn", dsn).wantOutput(t, "the triggers feed is removed")
	execute(t, "uninstall", "--dsn", dsn).wantOutput(t, "nothing is installed")
	if after := scalar(t, db, mysqlObjects); after != before {
		t.Errorf("uninstall left %s of %s", after, before)
	}
	if got := execute(t, "install", "--dsn", strings.Replace(dsn, "@", ":hunter2@", 1)); !strings.Contains(got.stderr, "refused the login") {
		t.Errorf("with a wrong password: %s", got.stderr)
	}
}
