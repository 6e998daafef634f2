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
	handle    *handle
	store     *store.Store
	options   *sqlcache.Options
	inner     dialect.Conn
	checker   driver.NamedValueChecker // inner, or nil
	session   dialect.Session
	recaller  dialect.Recaller // session, or nil
	locks     *lockingSession  // within session, or nil
	slot      store.Slot
	deferring deferringConn
	// validates is set if no hit may be served without asking the database.
	validates bool

	streams int        // inner rows and COPYs that are still open
	key     []byte     // scratch space for a key's arguments
	spare   cachedRows // reused by hits, unless it is open
	closed  bool
}

// open makes a connection that holds no claim on the handle.
func (h *handle) open(ctx context.Context) (*conn, error) {
	raw, err := h.inner.Connect(ctx)
	if err != nil {
		return nil, err
	}
	c := &conn{handle: h, store: h.store, options: h.store.Options(), slot: h.store.NextSlot()}
	c.validates = c.options.Coherence == sqlcache.CoherenceValidate
	c.checker, _ = raw.(driver.NamedValueChecker)
	if c.inner, _ = raw.(dialect.Conn); c.inner == nil {
		err = fmt.Errorf("sqlcache: the inner connection, a %T, lacks BeginTx, PrepareContext, ExecContext or QueryContext", raw)
	} else {
		h.share(c.inner)
		c.session, err = h.dialect.Open(ctx, c.inner)
	}
	if err != nil {
		_ = raw.Close() // err is the cause
		return nil, err
	}
	c.recaller, _ = c.session.(dialect.Recaller)
	deferrer := c.session.(dialect.Deferrer)
	c.session = c.adopt(c.session)
	c.deferring = deferringConn{c.session, deferrer, c}
	return c, nil
}

// exported offers SessionResetter and Validator only if the inner connection
// does, since their mere presence changes what the pool does.
func (c *conn) exported() driver.Conn {
	innerResetter, resets := c.inner.(driver.SessionResetter)
	validator, validates := c.inner.(driver.Validator)
	r := resetter{innerResetter, c.session}
	switch {
	case resets && validates:
		return &resettingValidatingConn{resettingConn{c, r}, validator}
	case resets:
		return &resettingConn{c, r}
	case validates:
		return &validatingConn{c, validator}
	default:
		return c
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
	if c.closed {
		return c.inner.Close()
	}
	c.closed = true
	defer c.handle.release()
	return c.disconnect()
}

func (c *conn) disconnect() error {
	defer c.session.Close()
	return c.inner.Close()
}
