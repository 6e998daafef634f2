package plan

import (
	"slices"

	"github.com/sqlcache-go/sqlcache/odg"
)

// A Target is what the WHERE clause of an UPDATE or DELETE says of the rows
// that it may touch.
type Target struct {
	single []condition // each fixes a column to one value
	list   *condition  // fixes a column to one of several
	// Key is a unique key that WHERE fixes to constants, if any.
	Key []string
	// Listed is set if a list of constants bounds the number of rows.
	Listed bool
}

// NewTarget analyses the clause. The table written is the first of from.
func NewTarget(from []Source, where Expr) *Target {
	var a analysis
	a.query(&Select{From: from, Where: where}, nil)
	a.carry()
	u := a.uses[0]
	t := &Target{Key: u.pinnedKey()}
	for i, c := range u.conditions {
		switch {
		case c.kind == inList && len(c.consts) == 1:
			t.single = append(t.single, c)
		case (c.kind == inList || c.kind == inArray) && !t.Listed:
			t.list, t.Listed = &u.conditions[i], useColumn{u, c.column}.isKey()
		}
	}
	return t
}

// Common returns the values that every row touched has.
func (t *Target) Common(b *Bindings) odg.Row {
	row := make(odg.Row, 0, len(t.single))
	for i := range t.single {
		c := &t.single[i]
		if v := c.column.Type.Operand(c.consts[0].Bind(b)); v.Known() {
			row = append(row, odg.Cell{Column: c.column.Name, Value: v})
		}
	}
	return row
}

// Rows returns rows of which every row touched fits one.
func (t *Target) Rows(b *Bindings) []odg.Row {
	common := t.Common(b)
	if t.list == nil {
		return []odg.Row{common}
	}
	values := t.list.values(b)
	if slices.Contains(values, odg.Value{}) {
		return []odg.Row{common}
	}
	rows := make([]odg.Row, len(values))
	for i, v := range values {
		rows[i] = append(slices.Clip(common), odg.Cell{Column: t.list.column.Name, Value: v})
	}
	return rows
}
