//go:build unix

package main

import (
	"bufio"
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
