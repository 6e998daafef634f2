package store

import (
	"bytes"
	"database/sql/driver"
	"reflect"
	"time"
	"unsafe"
)

// A Result is the rows of a query, as the inner driver gave them. Once stored
// it is shared, and never altered.
type Result struct {
	Names   []string
	Columns []Column
	// ScanTypes lists, by ascending row, where a column's scan type changes.
	ScanTypes []ScanType
	Rows      int

	values []driver.Value // row after row
	bytes  int64          // what the values point to
}

// A Column is what the inner driver says of a column's type.
type Column struct {
	ScanType                 reflect.Type
	DatabaseType             string
	Length, Precision, Scale int64
	HasLength, HasPrecision  bool
	Nullable, HasNullable    bool
}

// A ScanType is a column's scan type from one row on.
type ScanType struct {
	Row, Column int
	Type        reflect.Type
}

// Append copies a row into r. It reports false if a value is of a type that
// could not be shared safely, though it appends the row all the same.
func (r *Result) Append(row []driver.Value) (shareable bool) {
	shareable = true
	for _, v := range row {
		if b, ok := v.([]byte); ok {
			v = bytes.Clone(b) // lib/pq reuses its buffer
		}
		size, known := valueSize(v)
		r.values, r.bytes, shareable = append(r.values, v), r.bytes+size, shareable && known
	}
	r.Rows++
	return shareable
}

// valueSize returns the bytes that v points to, or false if its type is not known.
func valueSize(v driver.Value) (size int64, known bool) {
	switch x := v.(type) {
	case nil, bool:
		return 0, true
	case int64, uint64, float64, float32:
		return 8, true
	case time.Time:
		return int64(unsafe.Sizeof(x)), true
	case string:
		return int64(unsafe.Sizeof(x)) + allocated(len(x)), true
	case []byte:
		return int64(unsafe.Sizeof(x)) + allocated(len(x)), true
	default:
		return 0, false
	}
}

// allocated allows for the allocator's rounding up.
func allocated(n int) int64 { return int64(n + n/8 + 8) }

// Row returns row i, which the caller must not alter.
func (r *Result) Row(i int) []driver.Value {
	return r.values[i*len(r.Names) : (i+1)*len(r.Names)]
}

// Patched returns a copy of r in which patch has replaced some values of each row.
func (r *Result) Patched(patch func(row []driver.Value) bool) (*Result, bool) {
	next := &Result{Names: r.Names, Columns: r.Columns, ScanTypes: r.ScanTypes, values: make([]driver.Value, 0, len(r.values))}
	row := make([]driver.Value, len(r.Names))
	for i := range r.Rows {
		if copy(row, r.Row(i)); !patch(row) {
			return nil, false
		}
		next.Append(row)
	}
	return next, true
}

// Size estimates the bytes that r takes.
func (r *Result) Size() int64 {
	if r == nil {
		return 0
	}
	const headingSize = 32 // a name's string, and that of a type
	names := 0
	for _, name := range r.Names {
		names += len(name)
	}
	return r.bytes + int64(unsafe.Sizeof(*r)) + allocated(names) +
		int64(len(r.Columns))*(int64(unsafe.Sizeof(Column{}))+headingSize) +
		int64(cap(r.ScanTypes))*int64(unsafe.Sizeof(ScanType{})) +
		int64(cap(r.values))*int64(unsafe.Sizeof(driver.Value(nil)))
}
