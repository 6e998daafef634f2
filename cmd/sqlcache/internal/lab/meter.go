package lab

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"sync/atomic"

	"modernc.org/sqlite"
)

// A meter goes between the cache and the inner driver, and counts all that reaches the database.
type meter struct {
	driver.Connector
	statements atomic.Uint64
	// fetches are the statements whose text is in reads.
	fetches atomic.Uint64
	reads   atomic.Pointer[map[string]bool]
}

func (m *meter) watch(reads []*statement) {
	texts := map[string]bool{}
	for _, read := range reads {
		texts[read.text] = true
	}
	m.reads.Store(&texts)
}

func (m *meter) count(text string, err error) {
	if errors.Is(err, driver.ErrSkip) { // it will be prepared, and counted then
		return
	}
	m.statements.Add(1)
	if reads := m.reads.Load(); reads != nil && (*reads)[text] {
		m.fetches.Add(1)
	}
}

type (
	innerConn interface {
		driver.Conn
		driver.ConnBeginTx
		driver.ConnPrepareContext
		driver.ExecerContext
		driver.QueryerContext
		driver.Pinger
		driver.SessionResetter
		driver.Validator
	}
	innerStmt interface {
		driver.Stmt
		driver.StmtExecContext
		driver.StmtQueryContext
	}
)

func (m *meter) Connect(ctx context.Context) (driver.Conn, error) {
	raw, err := m.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	inner, ok := raw.(innerConn)
	if !ok {
		return nil, errors.Join(fmt.Errorf("cannot count the statements of a %T", raw), raw.Close())
	}
	conn := meteredConn{inner, m}
	switch raw := raw.(type) {
	case sqlite.HookRegisterer:
		return &struct {
			meteredConn
			sqlite.HookRegisterer
		}{conn, raw}, nil
	case driver.NamedValueChecker:
		return &struct {
			meteredConn
			driver.NamedValueChecker
		}{conn, raw}, nil
	default:
		return &conn, nil
	}
}

type meteredConn struct {
	innerConn
	meter *meter
}

func (c meteredConn) ExecContext(ctx context.Context, text string, args []driver.NamedValue) (driver.Result, error) {
	result, err := c.innerConn.ExecContext(ctx, text, args)
	c.meter.count(text, err)
	return result, err
}

func (c meteredConn) QueryContext(ctx context.Context, text string, args []driver.NamedValue) (driver.Rows, error) {
	rows, err := c.innerConn.QueryContext(ctx, text, args)
	c.meter.count(text, err)
	return rows, err
}

func (c meteredConn) PrepareContext(ctx context.Context, text string) (driver.Stmt, error) {
	raw, err := c.innerConn.PrepareContext(ctx, text)
	if inner, ok := raw.(innerStmt); ok && err == nil {
		return meteredStmt{inner, c.meter, text}, nil
	}
	return raw, err
}

func (c meteredConn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	tx, err := c.innerConn.BeginTx(ctx, options)
	if err != nil {
		return nil, err
	}
	c.meter.statements.Add(2) // its end is one too
	return tx, nil
}

type meteredStmt struct {
	innerStmt
	meter *meter
	text  string
}

func (s meteredStmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	s.meter.count(s.text, nil)
	return s.innerStmt.ExecContext(ctx, args)
}

func (s meteredStmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	s.meter.count(s.text, nil)
	return s.innerStmt.QueryContext(ctx, args)
}
