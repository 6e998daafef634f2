package driver

import (
	"context"
	"database/sql/driver"
	"io"
	"reflect"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

var (
	_ dialect.Rows             = (*liveRows)(nil)
	_ driver.RowsNextResultSet = (*liveRows)(nil)
)

// liveRows are the inner driver's rows. The statement is over, and an
// autocommitted write is sure to have committed, only once they are closed.
// Where the inner rows lack a method, these give database/sql's default.
type liveRows struct {
	conn  *conn
	inner driver.Rows
	run   dialect.Run // nil once closed
	err   error       // the first that the inner rows gave

	part *store.Computation // that an error spoils
	head *cachedRows        // rows read ahead, to be returned first

	// Of a rewritten statement:
	added int
	wide  []driver.Value // a row with the added columns
	count int64
	ended bool
}

func newLiveRows(c *conn, inner driver.Rows, run dialect.Run) *liveRows {
	c.streams++
	r := &liveRows{conn: c, inner: inner, run: run}
	if rewrite := run.Rewrite(); rewrite != nil {
		r.added, r.wide = rewrite.Added, make([]driver.Value, len(inner.Columns()))
	}
	return r
}

func (r *liveRows) Columns() []string {
	names := r.inner.Columns()
	return names[:len(names)-r.added]
}

func (r *liveRows) Next(dest []driver.Value) (err error) {
	if r.head != nil {
		if r.head.Next(dest) == nil {
			return nil
		}
		r.head = nil
	}
	if r.added == 0 {
		err = r.inner.Next(dest)
	} else if err = r.inner.Next(r.wide); err == nil {
		r.count++
		r.run.Image(r.wide[len(r.wide)-r.added:])
		copy(dest, r.wide[:len(r.wide)-r.added])
	}
	if r.ended = err != nil; r.ended && r.err == nil && !dialect.IsEnd(err) {
		r.err = err
	}
	return err
}

func (r *liveRows) Close() (err error) {
	if r.run == nil {
		return r.inner.Close()
	}
	count := int64(-1)
	if r.added > 0 {
		// QueryRow closes after one row, but every row's image is needed.
		for !r.ended {
			if next := r.Next(nil); !dialect.IsEnd(next) {
				err = next
			}
		}
		count = r.count
	}
	if closeErr := r.inner.Close(); err == nil {
		err = closeErr
	}
	if r.err == nil {
		r.err = err
	}
	if r.conn.streams--; r.err != nil {
		r.part.Spoil()
	}
	end(&r.run, count, r.err)
	return err
}

// buffer reads ahead, and returns rows to use in r's place. The result is nil
// unless it is complete and may be cached.
func (r *liveRows) buffer(ctx context.Context, account *store.Account) (rows driver.Rows, result *store.Result, oversized bool) {
	c, draft := r.conn, &r.conn.draft
	row, limit := draft.Begin(r.Columns()), c.store.MaxResult()
	r.describe(draft.Columns)
	for r.Next(row) == nil {
		if c.handle.kind.TypesVary && draft.Rows > 0 {
			r.noteScanTypes(&draft.Result, row)
		}
		shareable := draft.Append(row)
		if oversized = shareable && draft.Size() > limit; oversized || !shareable || ctx.Err() != nil {
			r.head = c.newRows(draft.End(account))
			return r, nil, oversized
		}
	}
	result = draft.End(account)
	_ = r.Close() // r.err has it
	replay := c.replay(result)
	if replay.err = r.err; c.handle.kind.CloseDrains {
		replay.closeErr = r.err
	}
	if r.err != nil {
		return replay, nil, false
	}
	return replay, result, false
}

func (r *liveRows) describe(columns []store.Column) {
	for i := range columns {
		col := &columns[i]
		col.ScanType, col.DatabaseType = r.ColumnTypeScanType(i), r.ColumnTypeDatabaseTypeName(i)
		col.Length, col.HasLength = r.ColumnTypeLength(i)
		col.Nullable, col.HasNullable = r.ColumnTypeNullable(i)
		col.Precision, col.Scale, col.HasPrecision = r.ColumnTypePrecisionScale(i)
	}
}

// noteScanTypes records where this row's scan types differ from the last one's.
func (r *liveRows) noteScanTypes(result *store.Result, row []driver.Value) {
	for i, before := range result.Row(result.Rows - 1) {
		if reflect.TypeOf(before) != reflect.TypeOf(row[i]) {
			result.ScanTypes = append(result.ScanTypes, store.ScanType{Row: result.Rows, Column: i, Type: r.ColumnTypeScanType(i)})
		}
	}
}

func (r *liveRows) HasNextResultSet() bool {
	sets, ok := r.inner.(driver.RowsNextResultSet)
	return ok && sets.HasNextResultSet()
}

func (r *liveRows) NextResultSet() error {
	sets, ok := r.inner.(driver.RowsNextResultSet)
	if !ok {
		return io.EOF
	}
	err := sets.NextResultSet()
	if r.err == nil && !dialect.IsEnd(err) {
		r.err = err
	}
	return err
}

func (r *liveRows) ColumnTypeDatabaseTypeName(i int) string {
	if typed, ok := r.inner.(driver.RowsColumnTypeDatabaseTypeName); ok {
		return typed.ColumnTypeDatabaseTypeName(i)
	}
	return ""
}

func (r *liveRows) ColumnTypeLength(i int) (length int64, ok bool) {
	if typed, ok := r.inner.(driver.RowsColumnTypeLength); ok {
		return typed.ColumnTypeLength(i)
	}
	return 0, false
}

func (r *liveRows) ColumnTypeNullable(i int) (nullable, ok bool) {
	if typed, ok := r.inner.(driver.RowsColumnTypeNullable); ok {
		return typed.ColumnTypeNullable(i)
	}
	return false, false
}

func (r *liveRows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	if typed, ok := r.inner.(driver.RowsColumnTypePrecisionScale); ok {
		return typed.ColumnTypePrecisionScale(i)
	}
	return 0, 0, false
}

func (r *liveRows) ColumnTypeScanType(i int) reflect.Type {
	if r.head != nil {
		return r.head.ColumnTypeScanType(i)
	}
	if typed, ok := r.inner.(driver.RowsColumnTypeScanType); ok {
		return typed.ColumnTypeScanType(i)
	}
	return reflect.TypeFor[any]()
}
