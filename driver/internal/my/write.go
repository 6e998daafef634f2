package my

import (
	"slices"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A write is an INSERT, REPLACE, UPDATE or DELETE on one table, with its constants left open.
type write struct {
	table   odg.Table
	verb    odg.Verb
	values  [][]assignment // each row of an INSERT, or the one SET of an UPDATE
	target  *plan.Target   // of an UPDATE or DELETE
	changed odg.Columns    // by an UPDATE or an upsert

	returns bool // it gives rows, and no count of them

	// collides is what an INSERT does to a row that has one of its keys, or Any for nothing.
	collides odg.Verb
	keys     []*key
	listed   bool // its rows are those of values
	skips    bool // it is INSERT IGNORE
	// counted is the AUTO_INCREMENT column, if the server's answer gives its
	// value, and counter is its place in RETURNING, or -1.
	counted *column
	counter int

	cascades []cascade
}

type assignment struct {
	column *column
	scalar *scalar
	value  *plan.Const
}

// A cascade deletes the rows that refer to a deleted one.
type cascade struct {
	table    odg.Table
	from, to []string // referenced and referring columns whose values are alike
}

// changes returns a safe superset of what a run with these values does. An
// INSERT's own rows come first, in order.
func (w *write) changes(b *plan.Bindings) []odg.Change {
	if w.verb == odg.Insert {
		return w.insertions(b)
	}
	var set odg.Row
	if w.verb == odg.Update {
		set = assign(w.values[0], b)
	}
	rows := w.target.Rows(b)
	changes := make([]odg.Change, len(rows))
	for i, old := range rows {
		if changes[i] = (odg.Change{Table: w.table, Verb: w.verb, Old: old}); w.verb == odg.Update {
			changes[i].Changed, changes[i].New = w.changed, append(w.unchanged(old), set...)
		}
	}
	return changes
}

func (w *write) unchanged(row odg.Row) odg.Row {
	return slices.DeleteFunc(slices.Clone(row), func(c odg.Cell) bool { return w.changed.Has(c.Column) })
}

func (w *write) insertions(b *plan.Bindings) []odg.Change {
	changes := make([]odg.Change, len(w.values))
	for i, values := range w.values {
		changes[i] = odg.Change{Table: w.table, Verb: odg.Insert, New: assign(values, b)}
	}
	if w.collides == odg.Any {
		return changes
	}
	for _, inserted := range changes[:len(w.values)] {
		for _, k := range w.keys {
			met := slices.DeleteFunc(slices.Clone(inserted.New), func(c odg.Cell) bool { return k.partial || !slices.Contains(k.columns, c.Column) })
			change := odg.Change{Table: w.table, Verb: w.collides, Old: met}
			if w.collides == odg.Update {
				change.New, change.Changed = w.unchanged(met), w.changed
			}
			changes = append(changes, change)
		}
	}
	return changes
}

func assign(values []assignment, b *plan.Bindings) odg.Row {
	row := make(odg.Row, 0, len(values))
	for _, a := range values {
		// In place of these the server may store a default, the time or the next number.
		v := a.scalar.Operand(a.value.Bind(b))
		replaced := v == odg.Null() && (!a.column.nullable || a.column.counts) || v == odg.Int(0) && a.column.counts
		if v.Known() && !replaced {
			row = append(row, odg.Cell{Column: a.column.name, Value: v})
		}
	}
	return row
}

// narrow leaves out of changes what the server's answer rules out. affected is
// -1 if it is not known, and ids are the values that counted was seen to get.
func (w *write) narrow(changes []odg.Change, affected int64, ids []odg.Value) []odg.Change {
	rows := len(w.values)
	switch {
	case affected == 0:
		return nil
	case !w.listed:
		return changes
	case w.collides == odg.Update && rows == 1 && affected == 1: // an update counts as 2, and one that changes nothing as 0 or 1
		changes = changes[:1]
	case w.collides == odg.Update && w.counter >= 0 && !w.skips && !w.changed.Has(w.counted.name):
		// RETURNING gives the row that was met, on whichever key.
	case w.collides != odg.Any || w.skips && rows > 1:
		return changes
	}
	if len(ids) != rows {
		return changes
	}
	for i := range changes {
		c, row := &changes[i], i
		if i >= rows {
			row = (i - rows) / len(w.keys)
			c.Old = w.numbered(c.Old, ids[row])
		}
		c.New = w.numbered(c.New, ids[row])
	}
	return changes
}

func (w *write) numbered(row odg.Row, id odg.Value) odg.Row {
	if !id.Known() || id == odg.Null() || row.Get(w.counted.name).Known() {
		return row
	}
	return append(slices.Clip(row), odg.Cell{Column: w.counted.name, Value: id})
}

// addTo adds changes of w's table, and those that they cascade to.
func (w *write) addTo(to *store.Write, generation uint64, changes []odg.Change) {
	for _, c := range changes {
		if to.Add(generation, c, reason.NoImages); c.Verb != odg.Delete {
			continue
		}
		for _, k := range w.cascades {
			next := odg.Change{Table: k.table, Verb: odg.Delete}
			for i, name := range k.from {
				if v := c.Old.Get(name); v.Known() {
					next.Old = append(next.Old, odg.Cell{Column: k.to[i], Value: v})
				}
			}
			to.Add(generation, next, reason.Cascade)
		}
	}
}
