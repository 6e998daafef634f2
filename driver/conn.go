package driver

import (
	"context"
	"database/sql/driver"
	"fmt"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/option"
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
	resetter  driver.SessionResetter   // likewise
	validator driver.Validator         // likewise
	mayDoze   func() bool              // as from Kind.MayDoze
	session   dialect.Session
	recaller  dialect.Recaller // session, or nil
	locks     *lockingSession  // within session, or nil
	slot      store.Slot
	deferring deferringConn
	// validates is set if no hit may be served without asking the database.
	validates bool

	streams    int         // inner rows and COPYs that are still open
	key        []byte      // scratch space for a key's arguments
	spare      cachedRows  // reused by hits, unless it is open
	draft      store.Draft // reused by misses
	copies     copier
	account    *store.Account // of the last query that was no hit, and so likely of the next
	statements int            // that are prepared
	dozing     bool           // a reset has been put off
	closed     bool
}

// open makes a connection that holds no claim on the handle.
func (h *handle) open(ctx context.Context) (*conn, error) {
	c := &conn{handle: h, store: h.store, options: h.store.Options(), slot: h.store.NextSlot()}
	c.validates = c.options.Coherence == sqlcache.CoherenceValidate
	if err := c.dial(ctx); err != nil {
		return nil, err
	}
	return c, nil
}

// dial gives c a new inner connection, or leaves it as it was.
func (c *conn) dial(ctx context.Context) error {
	h := c.handle
	raw, err := h.inner.Connect(ctx)
	if err != nil {
		return err
	}
	var session dialect.Session
	inner, _ := raw.(dialect.Conn)
	if inner == nil {
		err = fmt.Errorf("sqlcache: the inner connection, a %T, lacks BeginTx, PrepareContext, ExecContext or QueryContext", raw)
	} else {
		h.share(inner)
		session, err = h.dialect.Open(ctx, inner)
	}
	if err != nil {
		_ = raw.Close() // err is the cause
		return err
	}
	c.inner, c.session = inner, c.adopt(session)
	c.checker, _ = raw.(driver.NamedValueChecker)
	c.resetter, _ = raw.(driver.SessionResetter)
	c.validator, _ = raw.(driver.Validator)
	if h.kind.MayDoze != nil {
		c.mayDoze = h.kind.MayDoze(inner)
	}
	c.recaller, _ = session.(dialect.Recaller)
	c.deferring = deferringConn{c.session, session.(dialect.Deferrer), c}
	return nil
}

// ready comes before a step that may reach the database.
func (c *conn) ready(ctx context.Context, step dialect.Step) error {
	if err := c.wake(ctx); err != nil {
		return err
	}
	return c.awaitDeferred(ctx, step)
}

func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	return c.query(ctx, &call{conn: c, text: query, args: args})
}

func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	return c.exec(ctx, call{conn: c, text: query, args: args})
}

func (c *conn) CheckNamedValue(v *driver.NamedValue) error {
	if c.handle.plainArguments {
		switch value := v.Value.(type) {
		case int:
			v.Value = int64(value)
			return nil
		case int64, string, float64, bool:
			return nil
		}
	}
	if c.checker == nil {
		return driver.ErrSkip
	}
	return c.checker.CheckNamedValue(v)
}

func (c *conn) Ping(ctx context.Context) error {
	if err := c.wake(ctx); err != nil {
		return err
	}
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

// adopt wraps a session in the schemes that the handle has chosen. Each is a
// Session around another, so that a scheme which is not chosen costs nothing.
func (c *conn) adopt(session dialect.Session) dialect.Session {
	if _, peers := session.Peers(); peers.TakesLocks() {
		c.locks = &lockingSession{Session: session, locker: peers.Locker()}
		session = c.locks
	}
	if option.CallsBack(c.options) {
		session = &callingSession{Session: session}
	}
	return session
}
