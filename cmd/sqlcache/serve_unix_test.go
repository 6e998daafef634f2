//go:build unix

package main

import (
	"bufio"
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func TestServeGivesHitsUntilItIsInterrupted(t *testing.T) {
	bus := natstest.Start(t).URL()
	dsn := filepath.Join(t.TempDir(), "shop.db") + "?cache_coherence=server&cache_nats=" + bus
	db := open(t, "sqlcache-sqlite", dsn)
	must(t, db.Ping())
	cache, err := sqlcache.From(db)
	must(t, err)
	await := func(coherent bool) {
		t.Helper()
		for deadline := time.Now().Add(30 * time.Second); cache.Stats().Cluster.Coherent != coherent; time.Sleep(10 * time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("the program is %+v", cache.Stats().Cluster)
			}
		}
	}

	for signal, args := range map[os.Signal][]string{os.Interrupt: {"serve", "--nats", bus}, syscall.SIGTERM: {"serve", "--dsn", dsn}} {
		var stderr strings.Builder
		cmd := command(t, args...)
		cmd.Stderr, cmd.Env = &stderr, append(cmd.Env, "GORACE=atexit_sleep_ms=0")
		pipe, err := cmd.StdoutPipe()
		must(t, err)
		must(t, cmd.Start())
		stdout := bufio.NewReader(pipe)
		if line, err := stdout.ReadString('\n'); !strings.HasPrefix(line, "serving ") {
			t.Fatalf("it printed %q: %v", line, err)
		}
		await(true)
		must(t, cmd.Process.Signal(signal))
		rest, _ := io.ReadAll(stdout)
		if err := cmd.Wait(); err != nil || len(rest) > 0 || stderr.Len() > 0 {
			t.Errorf("after %v: %v, with %q and %q", signal, err, rest, &stderr)
		}
		await(false)
	}
	execute(t, "stats", "--nats", bus, "--wait", "500ms").wantOutput(t, `.* server .* waiting for sqlcache serve.* run "sqlcache serve --nats URL".*`)
}

func TestServeFollowsTheFeedOfItsDSN(t *testing.T) {
	file, bus := filepath.Join(t.TempDir(), "shop.db"), natstest.Start(t).URL()
	plain := file + "?_pragma=journal_mode(wal)&_pragma=busy_timeout(5000)"
	outsider := open(t, "sqlite", plain)
	_, err := outsider.Exec("CREATE TABLE t (id INTEGER PRIMARY KEY, v TEXT); INSERT INTO t VALUES (1, 'a')")
	must(t, err)
	execute(t, "install", "--dsn", file, "--feed", "triggers").wantOutput(t)

	dsn := plain + "&cache_coherence=server&cache_feed=triggers"
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	stdout, printed := io.Pipe()
	status := make(chan int, 1)
	go func() {
		defer printed.Close()
		status <- run(ctx, []string{"serve", "--nats", bus, "--dsn", dsn}, printed, printed)
	}()
	if line, err := bufio.NewReader(stdout).ReadString('\n'); !strings.Contains(line, "following the feed") {
		t.Fatalf("it printed %q: %v", line, err)
	}

	db := open(t, "sqlcache-sqlite", dsn+"&cache_nats="+bus)
	cache, err := sqlcache.From(db)
	must(t, err)
	awaitHit := func(want string) {
		t.Helper()
		for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(10 * time.Millisecond) {
			var got string
			hits := cache.Stats().Hits
			if must(t, db.QueryRow("SELECT v FROM t WHERE id = 1").Scan(&got)); got == want && cache.Stats().Hits > hits {
				return
			}
			if time.Now().After(deadline) {
				t.Fatalf("read %q, and no hit on %q: %+v", got, want, cache.Stats())
			}
		}
	}
	awaitHit("a")
	_, err = outsider.Exec("UPDATE t SET v = 'b'")
	must(t, err)
	awaitHit("b")
	if interrupt(); <-status != 0 {
		t.Error("the interruption was taken for a failure")
	}
}
