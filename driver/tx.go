package driver

import (
	"context"
	"database/sql/driver"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
)

type tx struct {
	inner   driver.Tx
	session dialect.Session
}

func (c *conn) Begin() (driver.Tx, error) { return c.BeginTx(context.Background(), driver.TxOptions{}) }

func (c *conn) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	if err := c.ready(ctx, dialect.Step{Text: "BEGIN"}); err != nil {
		return nil, err
	}
	run, err := c.session.Begin(ctx, opts)
	if err != nil {
		return nil, err
	}
	inner, err := c.inner.BeginTx(ctx, opts)
	if run.End(-1, err); err != nil {
		return nil, err
	}
	return &tx{inner, c.session}, nil
}

func (t *tx) Commit() error   { return t.finish(true, t.inner.Commit) }
func (t *tx) Rollback() error { return t.finish(false, t.inner.Rollback) }

func (t *tx) finish(commit bool, send func() error) error {
	run, err := t.session.Finish(commit)
	if err != nil {
		_ = t.finish(false, t.inner.Rollback) // database/sql will not; err is the cause
		return err
	}
	defer endOnPanic(&run)
	err = send()
	end(&run, -1, err)
	return err
}
