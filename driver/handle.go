package driver

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/behind"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A handle is one cache and its dialect. It lives until its connector and all
// its connections are closed: DB.Close does not wait for those in use.
type handle struct {
	*cachingDriver
	name      string // its host, process and serial number
	inner     driver.Connector
	store     *store.Store
	dialect   dialect.Dialect
	bus       *coherence.Bus // nil without NATS
	shared    sync.Once
	refresher refresher
	behind    *behind.Queue
	visits    visits
	admin     io.Closer // nil without cache_admin
	onClose   func()
	// plainArguments is as in Kind, and known to hold: no caller's wrapper lies beneath.
	plainArguments bool

	claimsMu sync.Mutex // guards claims
	claims   int
}

var handles atomic.Int64

func newHandle(d *cachingDriver, inner driver.Connector, dsn *string, opts sqlcache.Options) (*handle, error) {
	if d.kind.Check != nil {
		if err := d.kind.Check(&opts); err != nil {
			return nil, err
		}
	}
	s, err := store.New(opts)
	if err != nil {
		return nil, err
	}
	host, _ := os.Hostname() // the name is only for people
	h := &handle{cachingDriver: d, name: fmt.Sprintf("%s:%d#%d", host, os.Getpid(), handles.Add(1)), inner: inner, store: s, claims: 1}
	h.plainArguments = d.kind.PlainArguments && dsn != nil
	if option.UsesNATS(&opts) {
		if h.bus, err = coherence.Open(s, h.name); err != nil {
			s.Close()
			return nil, err
		}
	}
	h.behind = behind.New(s, h.openForFlushing, d.kind.RefreshIdle)
	h.dialect = d.kind.New(dialect.Handle{Store: s, Bus: h.bus, Inner: inner, DSN: dsn, Quiesce: h.quiesce})
	h.refresher.init(h)
	h.visits.ctx, h.visits.cancel = context.WithCancel(context.Background())
	h.bus.Start(h.CacheAnswer)
	h.behind.Start()
	if opts.Admin != "" {
		if h.admin, err = admin.Serve(opts.Admin, opts.AdminToken, h.CacheAnswer); err != nil {
			h.admin = nil
			h.release()
			return nil, fmt.Errorf("sqlcache: cache_admin: %w", err)
		}
	}
	return h, nil
}

// CacheStats serves sqlcache.Cache.Stats.
func (h *handle) CacheStats() sqlcache.Stats {
	stats := h.store.Stats()
	stats.Driver, stats.Database, stats.Cluster = h.kind.Name, h.dialect.Database(), h.bus.Stats()
	stats.Name, stats.Feed = h.name, h.dialect.Feed()
	stats.Locks, stats.Replicas = h.bus.LockStats(), h.bus.ReplicaStats()
	stats.WriteBehind = h.behind.Stats()
	return stats
}

func (h *handle) retain() bool {
	h.claimsMu.Lock()
	defer h.claimsMu.Unlock()
	if h.claims > 0 {
		h.claims++
	}
	return h.claims > 0
}

func (h *handle) release() {
	h.claimsMu.Lock()
	h.claims--
	last := h.claims == 0
	h.claimsMu.Unlock()
	if !last {
		return
	}
	if h.onClose != nil {
		h.onClose()
	}
	_ = h.behind.Close() // it has logged why
	// On a dead network, lib/pq does not return from a query that is cancelled.
	const patience = 5 * time.Second
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		if h.visits.cancel(); h.admin != nil {
			_ = h.admin.Close() // nothing is lost with the listener
		}
		h.visits.await()
		h.refresher.close()
		h.dialect.Close()
		h.bus.Close()
		h.store.Close()
	}()
	select {
	case <-closed:
	case <-time.After(patience):
	}
}

func (h *handle) connect(ctx context.Context) (driver.Conn, error) {
	if !h.retain() {
		return nil, errors.New("sqlcache: the connector is closed")
	}
	c, err := h.open(ctx)
	if err == nil {
		if err = h.behind.Ready(ctx); err != nil {
			_ = c.disconnect() // err is the cause
		}
	}
	if err != nil {
		h.release()
		return nil, err
	}
	return c.exported(), nil
}
