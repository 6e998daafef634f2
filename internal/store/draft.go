package store

import (
	"database/sql/driver"
	"slices"
)

// A Draft is a result that is being read. One serves query after query, so that
// each result is allocated once, and at its own size.
type Draft struct {
	Result
	row []driver.Value
}

// maxDraftValues bounds the room that a Draft keeps between results.
const maxDraftValues = 1024

// Begin starts a result, whose Columns the caller fills in. It returns room for reading a row.
func (d *Draft) Begin(names []string) (row []driver.Value) {
	d.Result = Result{Names: append(d.Names[:0], names...), Columns: slices.Grow(d.Columns[:0], len(names))[:len(names)], values: d.values[:0]}
	d.row = slices.Grow(d.row[:0], len(names))[:len(names)]
	return d.row
}

// Size is that of the result so far.
func (d *Draft) Size() int64 {
	r := d.Result
	r.values = slices.Clip(r.values)
	return r.Size()
}

// End returns the result, which is one of a's statement. a may be nil.
func (d *Draft) End(a *Account) *Result {
	r, room := allocate(len(d.values))
	*r = d.Result
	r.Names, r.Columns = a.heading(d.Names, d.Columns)
	if clear(d.row); len(d.values) > maxDraftValues {
		d.values = nil // r has them
	} else {
		r.values = room
		r.values = append(r.values, d.values...)
		clear(d.values)
	}
	return r
}

// allocate keeps room for a few values beside their result, where a hit finds them without a further wait for memory.
func allocate(values int) (*Result, []driver.Value) {
	const few = 5
	if values == 0 || values > few {
		return new(Result), nil
	}
	both := new(struct {
		Result
		room [few]driver.Value
	})
	return &both.Result, both.room[:0]
}
