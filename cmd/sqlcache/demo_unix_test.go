//go:build unix

package main

import (
	"context"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

func command(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), os.Args[0], args...)
	cmd.Env = append(os.Environ(), asCommand+"=1")
	return cmd
}

func TestInterruptedDemoRemovesItsTables(t *testing.T) {
	dsn := pgtest.New(t).DSN()
	db := open(t, "postgres", dsn)
	var stderr strings.Builder
	cmd := command(t, "demo", "--operations", "1000000", "--dsn", dsn)
	cmd.Stderr = &stderr
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	running, exited := context.WithCancel(t.Context())
	go func() {
		defer exited()
		_ = cmd.Wait() // the status is checked below
	}()

	awaitTables(running, db)
	if err := cmd.Process.Signal(os.Interrupt); err != nil {
		t.Error(err)
	}
	<-running.Done()
	if status := cmd.ProcessState.ExitCode(); status != exitInterrupted || stderr.String() != "sqlcache: interrupted\n" {
		t.Errorf("got status %d and %q", status, &stderr)
	}
	wantRelations(t, db, "")
}

func TestDemoRemovesItsTablesWhenItsReaderLeaves(t *testing.T) {
	dsn := pgtest.New(t).DSN()
	cmd := command(t, "demo", "--operations", "1000", "--dsn", dsn)
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	// Leave between the heading and the outcome, while there are tables.
	var heading []byte
	for b := make([]byte, 1); !strings.HasSuffix(string(heading), "\n\n"); heading = append(heading, b...) {
		if _, err := stdout.Read(b); err != nil {
			t.Fatal(err)
		}
	}
	stdout.Close()
	if err := cmd.Wait(); !cmd.ProcessState.Exited() {
		t.Errorf("the demo was killed: %v", err)
	}
	wantRelations(t, open(t, "postgres", dsn), "")
}
