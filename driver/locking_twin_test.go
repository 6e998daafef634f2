package driver_test

import (
	"context"
	"sync"
	"testing"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/option"
)

// startServe runs sqlcache serve until the test ends, or stop is called.
func startServe(t *testing.T, bus *natstest.Server, opts coherence.ServeOptions) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	ready, ended := make(chan struct{}), make(chan error, 1)
	opts.NATS.URL, opts.Ready = bus.URL(), func() { close(ready) }
	go func() { ended <- coherence.Serve(ctx, opts) }()
	select {
	case <-ready:
	case err := <-ended:
		t.Fatal(err)
	}
	stop = sync.OnceFunc(func() {
		if cancel(); <-ended != nil {
			t.Error("Serve failed")
		}
	})
	t.Cleanup(stop)
	return stop
}

// Each pair of databases has the next manager.
func TestTwinUnderLocking(t *testing.T) {
	managers := make(chan string, len(option.Lockings))
	for _, name := range option.Lockings {
		managers <- name
	}
	twinUnder(t, 100, func(t *testing.T) []string {
		bus, manager := natstest.Start(t), <-managers
		managers <- manager
		t.Log("--locking", manager)
		startServe(t, bus, coherence.ServeOptions{Locking: coherence.Locking(manager)})
		return []string{"cache_coherence=locking", "cache_nats=" + bus.URL()}
	})
}
