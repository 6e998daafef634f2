//go:build unix

package main

import (
	"database/sql"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

func awaitAnswer(t *testing.T, db *sql.DB, query string) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); scalar(t, db, query) != "true"; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("it never came to be that %s", query)
		}
	}
}

func TestLabThatIsStoppedAmidATrial(t *testing.T) {
	const others = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'lab'"
	for _, signal := range []os.Signal{os.Interrupt, os.Kill} {
		database := pgtest.New(t)
		db := open(t, "postgres", database.DSN())
		var stderr strings.Builder
		cmd := command(t, "lab", "bidding", "--scheme", "validate", "--duration", "5m", "--out", t.TempDir(), "--dsn", database.DSN("application_name=lab"))
		cmd.Env, cmd.Stderr = append(cmd.Env, "TMPDIR="+t.TempDir()), &stderr
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		awaitAnswer(t, db, "SELECT EXISTS ("+others+" AND query LIKE 'UPDATE%')")
		if err := cmd.Process.Signal(signal); err != nil {
			t.Error(err)
		}
		_ = cmd.Wait() // the status is checked below

		// However the lab ends, its workers do.
		awaitAnswer(t, db, "SELECT NOT EXISTS ("+others+")")
		if signal == os.Kill {
			continue
		}
		if status := cmd.ProcessState.ExitCode(); status != exitInterrupted || !strings.HasSuffix(stderr.String(), "bidding\nsqlcache: interrupted\n") {
			t.Errorf("got status %d and %q", status, &stderr)
		}
		wantRelations(t, db, "")
		if left := scalar(t, db, labLeavings); left != "" {
			t.Errorf("it left %s", left)
		}
	}
}
