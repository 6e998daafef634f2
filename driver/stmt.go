package driver

import (
	"context"
	"database/sql/driver"
	"fmt"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/hint"
)

var (
	_ contextStmt              = (*stmt)(nil)
	_ driver.NamedValueChecker = (*stmt)(nil)
)

type contextStmt interface {
	driver.Stmt
	driver.StmtExecContext
	driver.StmtQueryContext
}

type stmt struct {
	conn  *conn
	text  string
	inner contextStmt
	// rewritten is the prepared form of the last rewrite of text, if any.
	rewritten     contextStmt
	rewrittenText string
}

// A convertingStmt is for an inner statement that is a driver.ColumnConverter.
type convertingStmt struct {
	*stmt
	columnConverter
}

type columnConverter interface {
	ColumnConverter(index int) driver.ValueConverter
}

func (c *conn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

func (c *conn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	if err := c.ready(ctx, dialect.Step{Text: query, Preparing: true}); err != nil {
		return nil, err
	}
	stream, err := c.session.Prepare(ctx, query)
	if err != nil {
		return nil, err
	}
	raw, err := c.inner.PrepareContext(ctx, query)
	if err != nil {
		computation(hint.FromContext(ctx)).Spoil()
		return nil, c.failed(err)
	}
	if stream {
		c.streams++
		return &streamStmt{Stmt: raw, conn: c}, nil
	}
	inner, err := withContext(raw)
	if err != nil {
		return nil, err
	}
	c.statements++
	s := &stmt{conn: c, text: query, inner: inner}
	if converter, ok := raw.(columnConverter); ok {
		return convertingStmt{s, converter}, nil
	}
	return s, nil
}

func withContext(raw driver.Stmt) (contextStmt, error) {
	s, ok := raw.(contextStmt)
	if !ok {
		_ = raw.Close() // the error below is the cause
		return nil, fmt.Errorf("sqlcache: the inner statement, a %T, lacks ExecContext or QueryContext", raw)
	}
	return s, nil
}

func (s *stmt) NumInput() int { return s.inner.NumInput() }

// CheckNamedValue falls back on the connection's, which its presence hides.
func (s *stmt) CheckNamedValue(v *driver.NamedValue) error {
	if checker, ok := s.inner.(driver.NamedValueChecker); ok {
		return checker.CheckNamedValue(v)
	}
	return s.conn.CheckNamedValue(v)
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.query(ctx, &call{conn: s.conn, stmt: s, text: s.text, args: args})
}

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.exec(ctx, call{conn: s.conn, stmt: s, text: s.text, args: args})
}

func (s *stmt) Query(args []driver.Value) (driver.Rows, error) {
	return s.QueryContext(context.Background(), ordinals(args))
}

func (s *stmt) Exec(args []driver.Value) (driver.Result, error) {
	return s.ExecContext(context.Background(), ordinals(args))
}

func ordinals(args []driver.Value) []driver.NamedValue {
	named := make([]driver.NamedValue, len(args))
	for i, v := range args {
		named[i] = driver.NamedValue{Ordinal: i + 1, Value: v}
	}
	return named
}

// prepared returns the inner statement for s's text or a rewrite of it.
func (s *stmt) prepared(ctx context.Context, text string) (contextStmt, error) {
	if text == s.text {
		return s.inner, nil
	}
	if s.rewritten == nil || text != s.rewrittenText {
		s.closeRewritten()
		raw, err := s.conn.inner.PrepareContext(ctx, text)
		if err != nil {
			return nil, err
		}
		if s.rewritten, err = withContext(raw); err != nil {
			return nil, err
		}
		s.rewrittenText = text
	}
	return s.rewritten, nil
}

func (s *stmt) closeRewritten() {
	if s.rewritten != nil {
		_ = s.conn.failed(s.rewritten.Close()) // the user's next call meets the same fault
		s.rewritten = nil
	}
}

func (s *stmt) Close() error {
	s.conn.statements--
	s.closeRewritten()
	return s.conn.failed(s.inner.Close())
}

// A streamStmt is a COPY, whose changes the session noted when it was prepared.
// Nothing else may be sent until an Exec without arguments, or Close, ends it.
type streamStmt struct {
	driver.Stmt
	conn  *conn
	ended bool
}

func (s *streamStmt) Exec(args []driver.Value) (driver.Result, error) {
	result, err := s.Stmt.Exec(args) //nolint:staticcheck // lib/pq's COPY has no ExecContext
	if len(args) == 0 {
		s.end()
	}
	return result, s.conn.failed(err)
}

func (s *streamStmt) Close() error {
	s.end()
	return s.conn.failed(s.Stmt.Close())
}

func (s *streamStmt) end() {
	if !s.ended {
		s.ended = true
		s.conn.streams--
	}
}
