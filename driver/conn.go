package driver

import (
	"context"
	"database/sql/driver"
	"fmt"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

var (
	_ dialect.Conn             = (*conn)(nil)
	_ driver.Pinger            = (*conn)(nil)
	_ driver.NamedValueChecker = (*conn)(nil)
)

// A conn is used by one goroutine at a time, as database/sql promises.
type conn struct {
	handle  *handle
	store   *store.Store
	options *sqlcache.Options
	inner   dialect.Conn
	checker driver.NamedValueChecker // inner, or nil
	session dialect.Session
	hits    *store.HitCounter

	streams int        // inner rows and COPYs that are still open
	key     []byte     // scratch space for a key's arguments
	spare   cachedRows // reused by hits, unless it is open
	closed  bool
}

// newConn offers SessionResetter and Validator only if raw does, since their
// mere presence changes what the pool does.
func newConn(ctx context.Context, h *handle, raw driver.Conn) (driver.Conn, error) {
	inner, ok := raw.(dialect.Conn)
	if !ok {
		return nil, fmt.Errorf("sqlcache: the inner connection, a %T, lacks BeginTx, PrepareContext, ExecContext or QueryContext", raw)
	}
	session, err := h.dialect.Open(ctx, inner)
	if err != nil {
		return nil, err
	}
	c := &conn{handle: h, store: h.store, options: h.store.Options(), inner: inner, session: session, hits: h.store.HitCounter()}
	c.checker, _ = raw.(driver.NamedValueChecker)

	innerResetter, resets := raw.(driver.SessionResetter)
	validator, validates := raw.(driver.Validator)
	r := resetter{innerResetter, session}
	switch {
	case resets && validates:
		return &resettingValidatingConn{resettingConn{c, r}, validator}, nil
	case resets:
		return &resettingConn{c, r}, nil
	case validates:
		return &validatingConn{c, validator}, nil
	default:
		return c, nil
	}
}

type (
	resettingConn struct {
		*conn
		resetter
	}
	validatingConn struct {
		*conn
		driver.Validator
	}
	resettingValidatingConn struct {
		resettingConn
		driver.Validator
	}
)

type resetter struct {
	innerResetter driver.SessionResetter
	resetSession  dialect.Session
}

func (r *resetter) ResetSession(ctx context.Context) error {
	err := r.innerResetter.ResetSession(ctx)
	r.resetSession.Reset()
	return err
}

func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	return c.query(ctx, call{conn: c, text: query, args: args})
}

func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	return c.exec(ctx, call{conn: c, text: query, args: args})
}

func (c *conn) CheckNamedValue(v *driver.NamedValue) error {
	if c.checker == nil {
		return driver.ErrSkip
	}
	return c.checker.CheckNamedValue(v)
}

func (c *conn) Ping(ctx context.Context) error {
	if pinger, ok := c.inner.(driver.Pinger); ok {
		return c.failed(pinger.Ping(ctx))
	}
	return nil
}

// failed tells the session of an error that no Run saw, and returns it.
func (c *conn) failed(err error) error {
	if err != nil {
		c.session.Failed(err)
	}
	return err
}

func (c *conn) Close() error {
	err := c.inner.Close()
	if !c.closed {
		c.closed = true
		c.session.Close()
		c.handle.release()
	}
	return err
}
