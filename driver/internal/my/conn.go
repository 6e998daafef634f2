package my

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
)

// Adapt returns the connector to give package driver in place of inner.
//
// Given arguments, the inner driver answers ErrSkip, and database/sql prepares
// the statement: a round trip before the cache could be asked. An adapted
// connection does the preparing itself, once the statement has to be sent.
func Adapt(inner driver.Connector) driver.Connector { return connector{inner} }

type connector struct{ driver.Connector }

func (c connector) Connect(ctx context.Context) (driver.Conn, error) {
	raw, err := c.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	inner, ok := raw.(innerConn)
	if !ok {
		_ = raw.Close() // the error below is the cause
		return nil, fmt.Errorf("sqlcache: the inner connection, a %T, lacks methods that go-sql-driver/mysql's has", raw)
	}
	return &conn{innerConn: inner}, nil
}

func (c connector) Close() error {
	if closer, ok := c.Connector.(io.Closer); ok {
		return closer.Close()
	}
	return nil
}

type (
	innerConn interface {
		dialect.Conn
		driver.NamedValueChecker
		driver.Pinger
		driver.SessionResetter
		driver.Validator
	}
	innerStmt interface {
		driver.Stmt
		driver.StmtExecContext
		driver.StmtQueryContext
	}
	innerRows interface {
		driver.RowsColumnTypeDatabaseTypeName
		driver.RowsColumnTypeNullable
		driver.RowsColumnTypePrecisionScale
		driver.RowsColumnTypeScanType
		driver.RowsNextResultSet
	}
)

type conn struct {
	innerConn
	// watcher, if not nil, is shown what the statement under way returns.
	watcher watcher
}

// MayDoze is as in dialect.Kind. A caller's wrapper may do anything in a reset.
func MayDoze(adapted driver.Conn) func() bool {
	if inner := adapted.(*conn).innerConn; fmt.Sprintf("%T", inner) == "*mysql.mysqlConn" {
		return inner.IsValid
	}
	return nil
}

type watcher interface {
	result(driver.Result)
	row([]driver.Value)
}

func (c *conn) PrepareContext(ctx context.Context, text string) (driver.Stmt, error) {
	s, err := c.prepare(ctx, text)
	if err != nil {
		return nil, err
	}
	return s, nil
}

func (c *conn) prepare(ctx context.Context, text string) (*stmt, error) {
	raw, err := c.innerConn.PrepareContext(ctx, text)
	if err != nil {
		return nil, err
	}
	inner, ok := raw.(innerStmt)
	if !ok {
		_ = raw.Close() // the error below is the cause
		return nil, fmt.Errorf("sqlcache: the inner statement, a %T, lacks ExecContext or QueryContext", raw)
	}
	return &stmt{inner, c}, nil
}

// errArguments has the words of the error that database/sql would give.
func errArguments(want, got int) error {
	return fmt.Errorf("sql: expected %d arguments, got %d", want, got)
}

// prepareFor prepares a statement that is to run once.
func (c *conn) prepareFor(ctx context.Context, text string, args []driver.NamedValue) (*stmt, error) {
	s, err := c.prepare(ctx, text)
	if err == nil && s.NumInput() >= 0 && s.NumInput() != len(args) {
		defer s.Close()
		return nil, errArguments(s.NumInput(), len(args))
	}
	return s, err
}

func (c *conn) ExecContext(ctx context.Context, text string, args []driver.NamedValue) (driver.Result, error) {
	result, err := c.innerConn.ExecContext(ctx, text, args)
	if !errors.Is(err, driver.ErrSkip) {
		return c.executed(result, err)
	}
	s, err := c.prepareFor(ctx, text, args)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	return s.ExecContext(ctx, args)
}

func (c *conn) executed(result driver.Result, err error) (driver.Result, error) {
	if err == nil && c.watcher != nil {
		c.watcher.result(result)
	}
	return result, err
}

func (c *conn) QueryContext(ctx context.Context, text string, args []driver.NamedValue) (driver.Rows, error) {
	raw, err := c.innerConn.QueryContext(ctx, text, args)
	if !errors.Is(err, driver.ErrSkip) {
		return c.queried(raw, err, nil)
	}
	s, err := c.prepareFor(ctx, text, args)
	if err != nil {
		return nil, err
	}
	raw, err = s.innerStmt.QueryContext(ctx, args)
	if raw, err = c.queried(raw, err, s); err != nil {
		_ = s.Close() // err is the cause
	}
	return raw, err
}

func (c *conn) queried(raw driver.Rows, err error, own *stmt) (driver.Rows, error) {
	if err != nil || own == nil && c.watcher == nil {
		return raw, err
	}
	inner, ok := raw.(innerRows)
	if !ok {
		_ = raw.Close() // the error below is the cause
		return nil, fmt.Errorf("sqlcache: the inner rows, a %T, lack methods that go-sql-driver/mysql's have", raw)
	}
	return &rows{inner, own, c.watcher}, nil
}

type stmt struct {
	innerStmt
	conn *conn
}

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.executed(s.innerStmt.ExecContext(ctx, args))
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	raw, err := s.innerStmt.QueryContext(ctx, args)
	return s.conn.queried(raw, err, nil)
}

type rows struct {
	innerRows
	own     *stmt // prepared for these alone, or nil
	watcher watcher
}

func (r *rows) Next(dest []driver.Value) error {
	err := r.innerRows.Next(dest)
	if err == nil && r.watcher != nil {
		r.watcher.row(dest)
	}
	return err
}

func (r *rows) Close() error {
	if r.own != nil {
		defer r.own.Close()
	}
	return r.innerRows.Close()
}
