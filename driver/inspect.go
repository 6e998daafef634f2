package driver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"

	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// CacheRaw serves sqlcache.Raw.
func (c *conn) CacheRaw(f func(driverConn any) error) error {
	if err := c.wake(context.Background()); err != nil {
		return err
	}
	if err := c.handle.behind.Await(context.Background(), &c.deferring, nil); err != nil {
		return err
	}
	return c.session.Raw(func() error { return f(c.inner) })
}

// CacheInvalidate serves sqlcache.Cache.Invalidate.
func (c *conn) CacheInvalidate(ctx context.Context, tables []string) error {
	if err := c.wake(ctx); err != nil {
		return err
	}
	return c.session.Invalidate(ctx, tables)
}

// CacheDetails serves sqlcache.Cache.Details.
func (h *handle) CacheDetails() sqlcache.Stats {
	stats := h.CacheStats()
	stats.Tables, stats.Statements = h.store.Breakdown()
	return stats
}

// CacheGraph serves sqlcache.Cache.Graph.
func (h *handle) CacheGraph(limit int) sqlcache.Graph { return h.store.Graph(limit) }

// visits are the CLI's requests that are being answered. They hold no claim on
// the handle, whose closing cuts them short.
type visits struct {
	ctx    context.Context
	cancel context.CancelFunc
	mu     sync.RWMutex // read-locked by each
}

func (v *visits) await() {
	v.mu.Lock()
	defer v.mu.Unlock()
}

// CacheAnswer is an admin.Answerer.
func (h *handle) CacheAnswer(ctx context.Context, q admin.Request) (r admin.Reply, ok bool) {
	h.visits.mu.RLock()
	defer h.visits.mu.RUnlock()
	r = admin.Reply{Name: h.name, Driver: h.kind.Name, Database: h.dialect.Database()}
	if h.visits.ctx.Err() != nil || !q.Selects(r) {
		return r, false
	}
	ctx, cancel := context.WithTimeout(ctx, admin.Patience)
	defer cancel()
	defer context.AfterFunc(h.visits.ctx, cancel)()

	var err error
	switch q.Verb {
	case admin.Stats:
		r.Stats = new(h.CacheStats())
	case admin.Details:
		r.Stats = new(h.CacheDetails())
	case admin.Graph:
		r.Graph = new(h.CacheGraph(q.Limit))
	case admin.Doctor:
		r.Findings = h.examine(ctx)
	case admin.Flush:
		err = h.visit(ctx, func(c *conn) error { return c.CacheInvalidate(ctx, q.Tables) })
	case admin.Explain:
		args := make([]any, len(q.Args))
		for i, arg := range q.Args {
			args[i] = arg
		}
		err = h.visit(ctx, func(c *conn) error {
			e, err := c.CacheExplain(ctx, q.SQL, args)
			if r.Explanation = &e; e.Cacheable {
				// Only a read is safe to prepare: a COPY or a pragma would take effect.
				if prepared, refusal := c.inner.PrepareContext(ctx, q.SQL); refusal != nil {
					e.Advice = append(e.Advice, "The database refuses it as it stands: "+refusal.Error())
				} else {
					_ = prepared.Close() // the connection is about to go
				}
			}
			return err
		})
	default:
		err = errors.New("the program's sqlcache is too old for this command")
	}
	if r.Database = h.dialect.Database(); err != nil {
		return admin.Reply{Name: r.Name, Driver: r.Driver, Database: r.Database, Error: strings.TrimPrefix(err.Error(), "sqlcache: ")}, true
	}
	return r, true
}

// visit calls f on a connection that is not the pool's.
func (h *handle) visit(ctx context.Context, f func(*conn) error) error {
	c, err := h.open(ctx)
	if err != nil {
		return h.cannotConnect(err)
	}
	defer func() { _ = c.disconnect() }() // it has written nothing
	return f(c)
}

// cannotConnect quotes no error that may quote the DSN: in one that is badly
// escaped, even the host can be a piece of the password.
func (h *handle) cannotConnect(err error) error {
	cause := err.Error()
	_, malformed := h.inner.(failingConnector)
	switch _, ofNetwork := errors.AsType[net.Error](err); {
	case strings.HasPrefix(cause, "sqlcache: "):
		return err
	case malformed || strings.Contains(cause, "://") || strings.Contains(cause, "password="):
		cause = "the DSN is malformed"
	case ofNetwork:
		cause = "the server is not running there, or cannot be reached"
	}
	return fmt.Errorf("cannot connect to the database (%s): check the DSN", cause)
}
