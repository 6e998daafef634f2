package main

import (
	"context"
	"database/sql"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

var cachedAndFresh = []string{
	`bare +1,000 .*`, `cached +1,000 .*`,
	`hit rate: [1-9]\d\.\d% .*`, `speed-up: \d+\.\dx .*`,
	`Checked [1-9]\d+ more reads against the database; [1-9]\d+ were hits.`, `stale reads: 0`,
	`writes acknowledged by every peer: [1-9]\d of [1-9]\d`, `results patched: \d+ \(refreshed \d+, invalidated \d+\)`,
}

func shortDemo(t *testing.T, args ...string) result {
	t.Helper()
	return execute(t, append([]string{"demo", "--operations", "1000"}, args...)...)
}

func wantRelations(t *testing.T, db *sql.DB, want string) {
	t.Helper()
	got := scalar(t, db, `SELECT coalesce(string_agg(relname, ' ' ORDER BY relname), '')
		FROM pg_class WHERE relnamespace = 'public'::regnamespace`)
	if got != want {
		t.Errorf("the database holds %q, want %q", got, want)
	}
}

// awaitTables waits for a demo to make its last tables, and returns their prefix.
func awaitTables(ctx context.Context, db *sql.DB) (prefix string) {
	for ctx.Err() == nil {
		var name string
		if db.QueryRow(`SELECT tablename FROM pg_tables WHERE tablename LIKE '%cached_users'`).Scan(&name) == nil {
			return strings.TrimSuffix(name, "users")
		}
		time.Sleep(5 * time.Millisecond)
	}
	return ""
}

func TestDemoOnSQLite(t *testing.T) {
	// The name has characters that mean something in a DSN.
	parent := t.TempDir()
	temp := filepath.Join(parent, "a #%?b")
	if err := os.Mkdir(temp, 0o700); err != nil {
		t.Fatal(err)
	}
	t.Setenv("TMPDIR", temp)
	r := shortDemo(t)
	r.wantOutput(t, cachedAndFresh...)
	wantNATSStopped(t, r)
	if err := os.Remove(temp); err != nil {
		t.Errorf("the demo left files: %v", err)
	}
	if left, err := os.ReadDir(parent); err != nil || len(left) > 0 {
		t.Errorf("the demo wrote outside its directory: %v, %v", left, err)
	}
}

func TestDemoOnPostgresTouchesOnlyItsOwnTables(t *testing.T) {
	dsn := pgtest.New(t).DSN()
	db := open(t, "postgres", dsn)
	mustExec(t, db, "CREATE TABLE users AS SELECT 'mine' AS name")
	shortDemo(t, "--dsn", dsn).wantOutput(t, cachedAndFresh...)
	wantRelations(t, db, "users")
	if got := scalar(t, db, "SELECT string_agg(name, ' ') FROM users"); got != "mine" {
		t.Errorf("users holds %q", got)
	}
}

func TestDemoTakesOptionsFromTheDSN(t *testing.T) {
	database := pgtest.New(t)
	shortDemo(t, "--dsn", database.DSN("cache_mode=off")).wantOutput(t,
		`hit rate: 0.0% .*`, `bypassed: \d+ \(mode-off\)`, `results patched: 0 .*`, `stale reads: 0`)
	shortDemo(t, "--dsn", database.DSN("cache_update=propagate", "cache_coherence=broadcast")).wantOutput(t,
		`results patched: [1-9].*`, `stale reads: 0`)
}

func TestDemoFailsOnStaleReads(t *testing.T) {
	dsn := pgtest.New(t).DSN()
	db := open(t, "postgres", dsn)
	ctx, stop := context.WithCancel(t.Context())
	var writer sync.WaitGroup
	writer.Go(func() {
		prefix := awaitTables(ctx, db)
		for ctx.Err() == nil {
			// This fails once the demo has dropped the table.
			_, _ = db.Exec("UPDATE " + prefix + "users SET rating = rating + 1 WHERE id < 20")
			time.Sleep(2 * time.Millisecond)
		}
	})
	r := shortDemo(t, "--dsn", dsn)
	stop()
	writer.Wait()

	r.wantFailure(t, exitFailure, "stale answers", "report this")
	if !strings.Contains(r.stdout, "\nstale reads: ") || strings.Contains(r.stdout, "stale reads: 0") {
		t.Errorf("no stale reads were counted:\n%s", r.stdout)
	}
	wantRelations(t, db, "")
}

func TestDemoExplainsADatabaseThatItCannotUse(t *testing.T) {
	database := pgtest.New(t)
	edit := func(change func(*url.URL)) string {
		u, err := url.Parse(database.DSN())
		if err != nil {
			t.Fatal(err)
		}
		change(u)
		return u.String()
	}
	for _, c := range []struct{ dsn, cause, next string }{
		{edit(func(u *url.URL) { u.Host, u.User = freePort(t), url.UserPassword("app", password) }), "connection refused", "host and port"},
		{edit(func(u *url.URL) { u.User = url.UserPassword("nobody", password) }), "refused the login", "user and password"},
		{edit(func(u *url.URL) { u.Path = "/" + password }), "does not exist", "create it"},
		{edit(func(u *url.URL) { u.RawQuery = "sslmode=require" }), "does not use TLS", "sslmode=disable"},
		{database.DSN("pasword=" + password), "does not know one of the parameters", "spelling"},
		{database.DSN("search_path=nowhere"), "no schema has been selected", "may create tables"},
	} {
		shortDemo(t, "--dsn", c.dsn).wantFailure(t, exitFailure, c.cause, c.next)
	}
}
