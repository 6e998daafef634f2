package main

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"
)

// nothing is the floor: a driver that gives every query one answer, made
// beforehand. What it costs is database/sql's own work.
type nothing struct{ answer [][]driver.Value }

var _ driver.QueryerContext = (*nothing)(nil)

type nothingRows struct{ left [][]driver.Value }

var nothingColumns = []string{"id", "name", "price"}

// newNothing answers with the Go types that lib/pq gives.
func newNothing(c *call) *nothing {
	rows := []item{original(c.key)}
	for c.shape == manyRows && len(rows) < shelfSize {
		rows = append(rows, original(c.key+len(rows)))
	}
	if c.want != nil {
		rows[0] = *c.want
	}
	n := &nothing{}
	for _, row := range rows {
		n.answer = append(n.answer, []driver.Value{row.id, row.name, row.price})
	}
	return n
}

func (n *nothing) Connect(context.Context) (driver.Conn, error) { return n, nil }
func (*nothing) Driver() driver.Driver                          { return nil }
func (*nothing) Prepare(string) (driver.Stmt, error)            { return nil, errors.ErrUnsupported }
func (*nothing) Begin() (driver.Tx, error)                      { return nil, errors.ErrUnsupported }
func (*nothing) Close() error                                   { return nil }

func (n *nothing) QueryContext(context.Context, string, []driver.NamedValue) (driver.Rows, error) {
	return &nothingRows{n.answer}, nil
}

func (*nothingRows) Columns() []string { return nothingColumns }
func (*nothingRows) Close() error      { return nil }

func (r *nothingRows) Next(dest []driver.Value) error {
	if len(r.left) == 0 {
		return io.EOF
	}
	copy(dest, r.left[0])
	r.left = r.left[1:]
	return nil
}
