package driver

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/hint"
)

// A call is a statement and its arguments, given directly or through a stmt.
type call struct {
	conn *conn
	stmt *stmt // nil if direct
	text string
	args []driver.NamedValue
}

// appendKey is dialect.AppendKey for the call's arguments, and the way they are sent.
func (k *call) appendKey(key []byte) ([]byte, bool) {
	if k.stmt != nil && k.conn.handle.kind.PreparedDiffers {
		key = append(key, 'P')
	}
	return dialect.AppendKey(key, k.args)
}

// query sends the call, or its rewrite if there is one.
func (k *call) query(ctx context.Context, rewrite *dialect.Rewrite) (driver.Rows, error) {
	text := k.text
	if rewrite != nil {
		if text = rewrite.Text; rewrite.Option != nil && k.stmt == nil {
			return k.conn.inner.QueryContext(ctx, text, []driver.NamedValue{{Ordinal: 1, Value: rewrite.Option}})
		}
	}
	if k.stmt == nil {
		return k.conn.inner.QueryContext(ctx, text, k.args)
	}
	prepared, err := k.stmt.prepared(ctx, text)
	if err != nil {
		return nil, err
	}
	return prepared.QueryContext(ctx, k.args)
}

func (k *call) exec(ctx context.Context) (driver.Result, error) {
	if k.stmt == nil {
		return k.conn.inner.ExecContext(ctx, k.text, k.args)
	}
	return k.stmt.inner.ExecContext(ctx, k.args)
}

// exec is the path of every Exec.
func (c *conn) exec(ctx context.Context, k call) (driver.Result, error) {
	hints := hint.FromContext(ctx)
	computation(hints).Spoil() // serving its value would skip this
	if err := c.wake(ctx); err != nil {
		return nil, err
	}
	if k.mayBeMarked(hints) {
		return c.execMarked(ctx, k, hints)
	}
	if err := c.awaitDeferred(ctx, k.step()); err != nil {
		return nil, err
	}
	return c.send(ctx, k)
}

// send runs a statement at once, whatever writes are waiting.
func (c *conn) send(ctx context.Context, k call) (driver.Result, error) {
	st, err := c.session.Analyse(ctx, k.text, k.args, k.stmt != nil)
	if err != nil {
		return nil, err
	}
	result, retry, err := k.run(ctx, st, dialect.Exec)
	if retry {
		result, _, err = k.run(ctx, st, dialect.Verbatim)
	}
	return result, err
}

func (k *call) run(ctx context.Context, st dialect.Statement, how dialect.Call) (_ driver.Result, retry bool, _ error) {
	run, err := st.Start(ctx, how)
	if err != nil {
		return nil, false, err
	}
	defer endOnPanic(&run)
	rewrite := run.Rewrite()
	if rewrite == nil {
		result, err := k.exec(ctx)
		return result, end(&run, rowsAffected(result, err), err), err
	}
	rows, err := k.execForImages(ctx, run, rewrite)
	if retry = end(&run, rows, err); err != nil {
		return nil, retry, err
	}
	return driver.RowsAffected(rows), false, nil
}

func (k *call) execForImages(ctx context.Context, run dialect.Run, rewrite *dialect.Rewrite) (count int64, err error) {
	rows, err := k.query(ctx, rewrite)
	if err != nil {
		return -1, err
	}
	err = dialect.Drain(rows, func(values []driver.Value) {
		if count++; rewrite.Counted {
			count, _ = values[0].(int64)
		}
		run.Image(values[len(values)-rewrite.Added:])
	})
	return count, err
}

func rowsAffected(result driver.Result, err error) int64 {
	if err != nil || result == nil {
		return -1
	}
	n, err := result.RowsAffected()
	if err != nil {
		return -1
	}
	return n
}

// stream sends a query, and returns its rows as the database yields them.
func (c *conn) stream(ctx context.Context, k call, st dialect.Statement, how dialect.Call) (*liveRows, error) {
	run, err := st.Start(ctx, how)
	if err != nil {
		return nil, err
	}
	defer endOnPanic(&run)
	inner, err := k.query(ctx, run.Rewrite())
	if err != nil {
		if end(&run, -1, err) {
			return c.stream(ctx, k, st, dialect.Verbatim)
		}
		return nil, err
	}
	rows := newLiveRows(c, inner, run)
	rows.part = computation(hint.FromContext(ctx))
	run = nil // the rows end it
	return rows, nil
}

// end ends *run, and clears it for endOnPanic.
func end(run *dialect.Run, rows int64, err error) (retry bool) {
	r := *run
	*run = nil
	return r.End(rows, err)
}

var errPanicked = errors.New("sqlcache: the inner driver panicked")

// endOnPanic keeps a panic, say in a caller's Valuer, from leaving a fence up.
func endOnPanic(run *dialect.Run) {
	if *run != nil {
		end(run, -1, errPanicked)
	}
}
