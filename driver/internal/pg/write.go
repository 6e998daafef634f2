package pg

import (
	"slices"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A write is an INSERT, UPDATE or DELETE on a table, with its constants left open.
type write struct {
	table odg.Table
	verb  odg.Verb
	types map[string]*scalar // of the columns whose values can be known
	// member says which table of its family every row is in, if that is sure.
	member odg.Row

	values  [][]assignment // each row of an INSERT, or the one SET of an UPDATE
	target  *plan.Target   // of an UPDATE or DELETE
	changed odg.Columns    // by an UPDATE or an upsert
	upsert  bool
	arbiter []string // the key on which an upsert meets a row
	// restated are those of arbiter that it sets to the value that met the row.
	restated []string
	rows     int // the most that it can write, or 0 if not known

	cascades []cascade

	// For rewriting it:
	alias, from string // quoted: how it names its table, and the table in a FROM
	lockable    bool   // it can be joined to its old row
}

type assignment struct {
	column *scalar
	value  *plan.Const
}

// A cascade is what a foreign key's action does to the rows that refer to a written one.
type cascade struct {
	on       odg.Verb
	change   odg.Change
	from, to []string // referenced and referring columns whose values are alike
}

// changes returns a safe superset of what a run with these values does.
func (w *write) changes(b *plan.Bindings) []odg.Change {
	if w.verb == odg.Insert {
		return w.insertions(b)
	}
	var set odg.Row
	if w.verb == odg.Update {
		set = assign(nil, w.values[0], b)
	}
	rows := w.target.Rows(b)
	changes := make([]odg.Change, len(rows))
	for i, old := range rows {
		old = append(old, w.member...)
		if changes[i] = (odg.Change{Table: w.table, Verb: w.verb, Old: old}); w.verb == odg.Update {
			changes[i].Changed, changes[i].New = w.changed, append(w.unchanged(old), set...)
		}
	}
	return changes
}

// alters reports whether a column's old and new values may be unequal.
func (w *write) alters(column string) bool {
	return w.changed.Has(column) && !slices.Contains(w.restated, column)
}

func (w *write) unchanged(row odg.Row) odg.Row {
	return slices.DeleteFunc(slices.Clone(row), func(c odg.Cell) bool { return w.alters(c.Column) })
}

func (w *write) insertions(b *plan.Bindings) []odg.Change {
	changes := make([]odg.Change, 0, len(w.values))
	for _, values := range w.values {
		row := assign(slices.Clip(w.member), values, b)
		changes = append(changes, odg.Change{Table: w.table, Verb: odg.Insert, New: row})
		if w.upsert {
			met := slices.DeleteFunc(slices.Clone(row), func(c odg.Cell) bool { return !slices.Contains(w.arbiter, c.Column) })
			changes = append(changes, odg.Change{Table: w.table, Verb: odg.Update, Old: met, New: w.unchanged(met), Changed: w.changed})
		}
	}
	return changes
}

func assign(row odg.Row, values []assignment, b *plan.Bindings) odg.Row {
	row = slices.Grow(row, len(values))
	for _, a := range values {
		if v := a.column.stored(a.value.Bind(b)); v.Known() {
			row = append(row, odg.Cell{Column: a.column.Name, Value: v})
		}
	}
	return row
}

// addTo adds changes of w's table, and those that they cascade to.
func (w *write) addTo(to *store.Write, generation uint64, changes []odg.Change, why reason.Reason) {
	for _, c := range changes {
		to.Add(generation, c, why)
		for _, k := range w.cascades {
			if k.on != c.Verb {
				continue
			}
			for i, name := range k.from {
				if v := c.Old.Get(name); v.Known() {
					k.change.Old = append(k.change.Old, odg.Cell{Column: k.to[i], Value: v})
				}
			}
			to.Add(generation, k.change, reason.Cascade)
		}
	}
}
