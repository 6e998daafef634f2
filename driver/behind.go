package driver

import (
	"context"
	"database/sql/driver"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/behind"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/hint"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

var _ behind.Conn = (*deferringConn)(nil)

// A deferringConn is a conn as package behind uses it.
type deferringConn struct {
	dialect.Session
	dialect.Deferrer
	conn *conn
}

func (h *handle) openForFlushing(ctx context.Context) (behind.Conn, error) {
	c, err := h.open(ctx)
	if err != nil {
		return nil, err
	}
	return &c.deferring, nil
}

// quiesce closes the handle's own connections, if they are idle.
func (h *handle) quiesce() {
	h.refresher.quiesce()
	h.behind.Quiesce()
}

func (d *deferringConn) Ask(ctx context.Context, query string, args []driver.NamedValue) ([][]string, error) {
	rows, err := dialect.AskNamed(ctx, d.conn.inner, query, args)
	return rows, d.conn.failed(err)
}

func (d *deferringConn) Exec(ctx context.Context, statement string, args []driver.NamedValue) (int64, error) {
	result, err := d.conn.send(ctx, call{conn: d.conn, text: statement, args: args})
	return rowsAffected(result, err), err
}

func (d *deferringConn) Disconnect() { _ = d.conn.disconnect() } // the marker says what it has committed

func (k *call) step() dialect.Step {
	return dialect.Step{Text: k.text, Args: k.args, Prepared: k.stmt != nil}
}

// mayBeMarked spares most writes a closer look.
func (k *call) mayBeMarked(hints hint.Hints) bool {
	return hints.WriteBehind || strings.Contains(k.text, hint.Prefix)
}

// awaitDeferred has the waiting writes sent that a step depends on.
func (c *conn) awaitDeferred(ctx context.Context, step dialect.Step) error {
	if !store.AnyDeferred() {
		return nil
	}
	return c.awaitStep(ctx, step)
}

func (c *conn) awaitStep(ctx context.Context, step dialect.Step) error {
	if c.streams > 0 { // nothing may be asked on the connection
		return c.handle.behind.Await(ctx, &c.deferring, nil)
	}
	return c.handle.behind.Await(ctx, &c.deferring, &step)
}

// execMarked is exec for a statement that may be marked write-behind.
func (c *conn) execMarked(ctx context.Context, k call, hints hint.Hints) (driver.Result, error) {
	var out behind.Outcome
	var err error
	if c.streams == 0 {
		out, err = c.handle.behind.Defer(ctx, &c.deferring, k.step(), hints.WriteBehind)
	}
	if err != nil || out.Result != nil {
		return out.Result, err
	}
	if out.Reason != "" {
		c.countThrough(ctx, k, out.Refusal)
	}
	if !out.Clear {
		if err := c.awaitDeferred(ctx, k.step()); err != nil {
			return nil, err
		}
	}
	return c.send(ctx, k)
}

func (c *conn) countThrough(ctx context.Context, k call, why dialect.Refusal) {
	c.handle.behind.CountThrough(why, func() string {
		if st, err := c.session.Analyse(ctx, k.text, k.args, k.stmt != nil); err == nil {
			return st.Redacted()
		}
		return ""
	})
}

// noteMarkedQuery counts a write that is marked, and was given to Query.
func (c *conn) noteMarkedQuery(ctx context.Context, k call, hints hint.Hints) {
	if !k.mayBeMarked(hints) {
		return
	}
	if candidate, refusal := c.deferring.Candidate(ctx, k.step(), hints.WriteBehind); candidate != nil || refusal.Reason != "" {
		c.countThrough(ctx, k, dialect.Refusal{Reason: reason.NotKeyed, Detail: "it was given to Query, and not to Exec"})
	}
}
