package driver

import (
	"database/sql/driver"
	"io"
	"reflect"
	"slices"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

var _ dialect.Rows = (*cachedRows)(nil)

// cachedRows replays a result. It hands out copies of all that a caller could
// alter: Scan passes bytes on as they are, and Rows.Columns its slice.
type cachedRows struct {
	result *store.Result // nil once closed
	next   int
	copies *copier
	// err follows the last row. closeErr is for a caller who stops before that.
	err, closeErr error
}

func (c *conn) replay(result *store.Result) *cachedRows {
	if c.spare.result != nil {
		return c.newRows(result)
	}
	c.spare = cachedRows{result: result, copies: &c.copies}
	return &c.spare
}

func (c *conn) newRows(result *store.Result) *cachedRows {
	return &cachedRows{result: result, copies: &c.copies}
}

// A copier cuts many small copies from one allocation. No part is given out twice.
type copier struct {
	names []string
	bytes []byte
}

func carve[T any](slab *[]T, from []T, slabLen int) []T {
	n := len(from)
	if n == 0 || n > slabLen/4 {
		return slices.Clone(from)
	}
	if n > len(*slab) {
		*slab = make([]T, slabLen)
	}
	part := (*slab)[:n:n]
	*slab = (*slab)[n:]
	copy(part, from)
	return part
}

func (r *cachedRows) Columns() []string { return carve(&r.copies.names, r.result.Names, 64) }

func (r *cachedRows) Next(dest []driver.Value) error {
	if r.next == r.result.Rows {
		if r.closeErr = nil; r.err != nil {
			return r.err
		}
		return io.EOF
	}
	for i, v := range r.result.Row(r.next) {
		if b, ok := v.([]byte); ok {
			v = carve(&r.copies.bytes, b, 512)
		}
		dest[i] = v
	}
	r.next++
	return nil
}

func (r *cachedRows) Close() error {
	r.result = nil
	return r.closeErr
}

func (r *cachedRows) ColumnTypeDatabaseTypeName(i int) string {
	return r.result.Columns[i].DatabaseType
}

func (r *cachedRows) ColumnTypeLength(i int) (length int64, ok bool) {
	return r.result.Columns[i].Length, r.result.Columns[i].HasLength
}

func (r *cachedRows) ColumnTypeNullable(i int) (nullable, ok bool) {
	return r.result.Columns[i].Nullable, r.result.Columns[i].HasNullable
}

func (r *cachedRows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	col := &r.result.Columns[i]
	return col.Precision, col.Scale, col.HasPrecision
}

func (r *cachedRows) ColumnTypeScanType(i int) reflect.Type {
	t := r.result.Columns[i].ScanType
	for _, change := range r.result.ScanTypes {
		if change.Row < r.next && change.Column == i {
			t = change.Type
		}
	}
	return t
}
