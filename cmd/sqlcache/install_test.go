package main

import (
	"bytes"
	"database/sql"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

const liteSchema = "SELECT coalesce(group_concat(sql, ';'), '') FROM sqlite_master"

// newShop makes shop.db in a new working directory.
func newShop(t *testing.T) *sql.DB {
	t.Helper()
	t.Chdir(t.TempDir())
	db := open(t, "sqlite", "shop.db?_pragma=synchronous(off)")
	db.SetMaxOpenConns(1)
	mustExec(t, db, "CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT); CREATE TABLE [audit\x1b[2J] (n)")
	return db
}

func TestInstallOnSQLite(t *testing.T) {
	db := newShop(t)
	before := scalar(t, db, liteSchema)
	const dsn = "shop.db?cache_feed=triggers&cache_size=16MB"
	execute(t, "install", "--dsn", dsn+"&_pragma=journal_mode(wal)", "--grant", "app", "--exclude", "x, audit*").wantOutput(t,
		".*--grant is ignored", "the triggers feed is installed; tables covered: 1", `not covered: audit\[2J`)
	scalar(t, open(t, "sqlcache-sqlite", dsn), "SELECT count(*) FROM item")
	execute(t, "install", "--dsn", "file:shop.db", "--feed", "triggers", "--exclude", "x", "--exclude", "audit*").wantOutput(t, ".* up to date; tables covered: 1")

	mustExec(t, db, "CREATE UNIQUE INDEX i ON item (lower(name))")
	execute(t, "install", "--dsn", dsn).wantOutput(t, ".* installed; tables covered: 1", `not covered: audit\[2J`)
	execute(t, "install", "--dsn", dsn, "--exclude", "").wantOutput(t, ".* installed; tables covered: 2", "followed by table, and not by row: item")
	mustExec(t, db, "DROP INDEX i")

	execute(t, "uninstall", "--dsn", "shop.db").wantOutput(t, "the triggers feed is removed")
	execute(t, "uninstall", "--dsn", "shop.db").wantOutput(t, "nothing is installed")
	if after := scalar(t, db, liteSchema); after != before || scalar(t, db, "PRAGMA journal_mode") != "delete" {
		t.Errorf("the file is not as it was: %s", after)
	}
}

func TestPrintedSQLiteScriptsDoWhatTheCommandsDo(t *testing.T) {
	db := newShop(t)
	bare := scalar(t, db, liteSchema)
	for _, command := range []string{"install", "uninstall"} {
		before, _ := os.ReadFile("shop.db")
		printed := execute(t, command, "--dsn", "shop.db", "--feed", "triggers", "--print")
		if after, _ := os.ReadFile("shop.db"); !bytes.Equal(before, after) {
			t.Errorf("%s --print wrote to the file", command)
		}
		mustExec(t, db, printed.stdout)
		mustExec(t, db, "BEGIN;"+printed.stdout+"COMMIT")
		if command == "install" {
			execute(t, "install", "--dsn", "shop.db", "--feed", "triggers").wantOutput(t, ".* up to date; .*")
		}
	}
	if after := scalar(t, db, liteSchema); after != bare {
		t.Errorf("the schema is not as it was: %s", after)
	}

	device, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer device.Close()
	if printSQL(device, "\x1b") == nil || printSQL(device, "é\n") != nil {
		t.Error("a terminal should be sent all but controls")
	}
}

func TestARefusedInstallLeavesSQLiteAsItWas(t *testing.T) {
	db := newShop(t)
	refuse := func(dsn, cause, next string) {
		t.Helper()
		before := scalar(t, db, liteSchema)
		execute(t, "install", "--dsn", dsn, "--feed", "triggers").wantFailure(t, exitFailure, cause, next)
		if after := scalar(t, db, liteSchema); after != before {
			t.Errorf("%s: the schema became %s", cause, after)
		}
	}
	refuse("app:"+password+"@db", "neither an SQLite file", "check the path")
	refuse("file:missing.db?mode=rwc", "neither an SQLite file", "check the path")
	if entries, _ := os.ReadDir("."); len(entries) != 1 {
		t.Errorf("files were made: %v", entries)
	}
	if err := os.WriteFile("notes", []byte(strings.Repeat("text ", 100)), 0o600); err != nil {
		t.Fatal(err)
	}
	refuse("notes", "not an SQLite database", "check the path")
	refuse("file:shop.db?mode=ro", "cannot be written", "without mode=ro")

	mustExec(t, db, "BEGIN IMMEDIATE")
	refuse("shop.db", "locked", "run this again")
	mustExec(t, db, "ROLLBACK")

	// This one fails half way.
	mustExec(t, db, "CREATE TRIGGER sqlcache_ai_item AFTER INSERT ON item BEGIN SELECT 1; END")
	refuse("shop.db", "already exists", "nothing was changed")
	mustExec(t, db, "DROP TRIGGER sqlcache_ai_item; CREATE TABLE sqlcache_log (mine)")
	refuse("shop.db", "not sqlcache's", "rename")
	mustExec(t, db, "DROP TABLE sqlcache_log")

	execute(t, "install", "--dsn", "shop.db", "--feed", "triggers").wantOutput(t)
	mustExec(t, db, "UPDATE sqlcache_install SET version = version + 1")
	refuse("shop.db", "newer sqlcache", "upgrade")
	execute(t, "uninstall", "--dsn", "shop.db").wantFailure(t, exitFailure, "newer sqlcache", "upgrade")
}

func TestMistakesInAnInstall(t *testing.T) {
	dsn := "postgres://app:" + password + "@" + freePort(t) + "/shop"
	for _, c := range []struct{ args, cause, next string }{
		{"install --feed triggers", "no database", "--dsn"},
		{"install --feed triggers --print --dsn=", "no database", "--dsn"},
		{"uninstall", "no database", "--dsn"},
		{"uninstall " + dsn, "no arguments", "--dsn"},
		{"install --exclude x --dsn " + dsn, "no feed", "--feed triggers"},
		{"install --feed " + dsn, "not a feed", "triggers or logical"},
		{"uninstall --feed none --print", "not a feed", "triggers or logical"},
		{"install --feed triggers --print --grant=", "--grant is empty", "role"},
		{"install --feed triggers --print --exclude [", "malformed pattern", "audit_*"},
		{"install --feed triggers --dsn " + dsn + "?cache_fed=x", "cache_fed", "cache_feed"},
		{"install --feed triggers --dsn " + dsn + "%zz", "not a DSN", "postgres://"},
		{"install --feed triggers --dsn mysql://app:" + password + "@db/shop", "another kind", "postgres://"},
		{"install --feed logical --dsn shop.db", "no logical feed", "--feed triggers"},
		{"install --feed triggers --dsn :memory:", "in memory", "give a file"},
	} {
		execute(t, strings.Fields(c.args)...).wantFailure(t, exitUsage, c.cause, c.next)
	}
	execute(t, "install", "--feed", "triggers", "--dsn", dsn).wantFailure(t, exitFailure, "cannot connect", "check the host")
	execute(t, "install", "--print", "--dsn", dsn+"?cache_feed=logical").wantOutput(t, "-- .* logical feed.*")
}

const postgresObjects = `SELECT concat_ws(' ', (SELECT count(*) FROM pg_class), (SELECT count(*) FROM pg_trigger), (SELECT count(*) FROM pg_proc),
	(SELECT count(*) FROM pg_namespace), (SELECT count(*) FROM pg_publication), (SELECT count(*) FROM pg_event_trigger))`

func TestInstallOnPostgres(t *testing.T) {
	server := pgtest.Start(t, "wal_level=logical")
	d := server.New(t)
	admin := open(t, "postgres", d.AdminDSN())
	mustExec(t, admin, "CREATE TABLE item (id int PRIMARY KEY); CREATE TABLE audit (n int)")
	before := scalar(t, admin, postgresObjects)
	wantAsBefore := func() {
		t.Helper()
		if after := scalar(t, admin, postgresObjects); after != before {
			t.Fatalf("the catalog's sizes went from %s to %s", before, after)
		}
	}

	execute(t, "install", "--dsn", d.DSN(), "--feed", "triggers").wantFailure(t, exitFailure, "permission denied", "Run this as a superuser")
	execute(t, "install", "--dsn", d.AdminDSN(), "--feed", "triggers", "--grant", "x'$sqlcache$\x1b").wantFailure(t, exitFailure, `no role "x'$sqlcache$"`, "--grant")
	wantAsBefore()

	for _, feed := range []string{"triggers", "logical", "triggers"} {
		execute(t, "install", "--dsn", d.AdminDSN()+"&cache_feed="+feed, "--grant", "app", "--exclude", "aud*").
			wantOutput(t, "the "+feed+" feed is installed; tables covered: 1")
	}
	execute(t, "uninstall", "--dsn", d.AdminDSN(), "--feed", "logical").wantOutput(t, `\Athe logical feed is removed(\nroles keep REPLICATION.*)?\n\z`)
	host, port, _ := strings.Cut(d.Addr(), ":")
	pairs := "sslmode=disable host=" + host + " port=" + port + " dbname=" + d.Name() + " user=" + scalar(t, admin, "SELECT current_user")
	execute(t, "uninstall", "--dsn", pairs).wantOutput(t, "the triggers feed is removed")
	wantAsBefore()

	mustExec(t, admin, execute(t, "install", "--feed", "triggers", "--print").stdout)
	scalar(t, admin, "SELECT version FROM _sqlcache.install")
	mustExec(t, admin, execute(t, "uninstall", "--print").stdout)
	wantAsBefore()
}

func TestAnInstallThatWaitsForALockCommitsNothingLater(t *testing.T) {
	d := pgtest.New(t)
	admin := open(t, "postgres", d.AdminDSN())
	mustExec(t, admin, "CREATE TABLE item (id int PRIMARY KEY)")
	before := scalar(t, admin, postgresObjects)
	await := func(condition string) {
		t.Helper()
		for deadline := time.Now().Add(20 * time.Second); scalar(t, admin, "SELECT "+condition+" FROM pg_stat_activity WHERE application_name = 'installer'") != "true"; {
			if time.Sleep(5 * time.Millisecond); time.Now().After(deadline) {
				t.Fatal("never: ", condition)
			}
		}
	}
	for _, signal := range []os.Signal{nil, os.Interrupt, os.Kill} {
		writer, err := admin.Begin()
		if err == nil {
			_, err = writer.Exec("LOCK item")
		}
		if err != nil {
			t.Fatal(err)
		}
		args := []string{"install", "--feed", "triggers", "--dsn", d.AdminDSN() + "&application_name=installer&lock_timeout="}
		if signal == nil {
			args[4] += "50"
			execute(t, args...).wantFailure(t, exitFailure, "another transaction", "Run this again")
		} else {
			args[4] += "60000"
			var stderr strings.Builder
			cmd := exec.CommandContext(t.Context(), os.Args[0], args...)
			cmd.Env, cmd.Stderr = append(os.Environ(), asCommand+"=1"), &stderr
			if err := cmd.Start(); err != nil {
				t.Fatal(err)
			}
			await("count(*) FILTER (WHERE wait_event_type = 'Lock') > 0")
			if cmd.Process.Signal(signal) != nil || cmd.Wait() == nil {
				t.Errorf("%v did not make it fail", signal)
			}
			if signal == os.Interrupt {
				result{status: cmd.ProcessState.ExitCode(), stderr: stderr.String()}.wantFailure(t, exitInterrupted, "interrupted", "")
			}
		}
		if err := writer.Rollback(); err != nil {
			t.Fatal(err)
		}
		await("count(*) = 0")
		if after := scalar(t, admin, postgresObjects); after != before {
			t.Fatalf("after %v, the catalog's sizes went from %s to %s", signal, before, after)
		}
	}
}
