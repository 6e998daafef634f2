package lite

import (
	"slices"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A decoder turns one table's images into rows.
type decoder struct {
	layout *install.Layout
	// columns line up with an image's values. The others are in no image.
	columns []plan.Column
	others  []string
	utf8    bool
}

// newDecoder returns nil if the table is not covered, or nothing has read it.
func newDecoder(in *schema, table string) *decoder {
	rel := in.loaded(table)
	if rel == nil || rel.table == nil {
		return nil
	}
	layout := rel.layout.Load()
	if layout == nil || *layout == nil {
		return nil
	}
	d := &decoder{layout: *layout, utf8: in.utf8}
	if d.layout.Rowid {
		d.columns = append(d.columns, plan.Column{Name: rowid, Type: rowidType})
	}
	names := d.layout.Columns
	for _, col := range rel.table.Columns {
		if len(names) > 0 && names[0] == col.Name {
			d.columns, names = append(d.columns, col), names[1:]
		} else {
			d.others = append(d.others, col.Name)
		}
	}
	if len(names) > 0 {
		return nil // the schema changed between the two readings
	}
	return d
}

// same reports whether two values of one column are certainly the same.
func (d *decoder) same(a, b any) bool {
	switch a := a.(type) {
	case install.Unknown:
		return false
	case string:
		return d.utf8 && identical(a, b)
	case float64:
		return a != 0 && identical(a, b) // an image loses the sign of zero
	default:
		return identical(a, b)
	}
}

func (d *decoder) sameKey(before, after []any) bool {
	return !slices.ContainsFunc(d.layout.Key, func(i int) bool { return !d.same(before[i], after[i]) })
}

func (d *decoder) changed(before, after []any) odg.Columns {
	names := slices.Clone(d.others)
	for i, col := range d.columns {
		if !d.same(before[i], after[i]) {
			names = append(names, col.Name)
		}
	}
	return odg.ColumnsOf(names...)
}

// changesOf takes an old image for a deletion and a new one for an insertion,
// unless they are neighbours and of one row. Without values, it goes by table.
func changesOf(db *store.Database, in *schema, entries []entry, values bool) (changes []odg.Change) {
	decoders, whole := map[string]*decoder{}, map[string]bool{}
	var before []any // the row of the last change, if its statement may go on to store it anew
	for _, e := range entries {
		if whole[e.table] {
			before = nil
			continue
		}
		d, known := decoders[e.table]
		if !known && values {
			d = newDecoder(in, e.table)
			decoders[e.table] = d
		}
		table := db.Table(e.table)
		if d == nil || e.kind != install.Gone && e.kind != install.Old && e.kind != install.New {
			changes, before, whole[e.table] = append(changes, odg.Change{Table: table}), nil, true
			continue
		}
		rows := d.layout.Decode(e.image)
		if rows == nil {
			rows = [][]any{nil}
		}
		for _, image := range rows {
			var row odg.Row
			if image != nil {
				row = appendCells(nil, d.columns, image)
			}
			switch last := len(changes) - 1; {
			case e.kind == install.Gone:
				changes = append(changes, odg.Change{Table: table, Verb: odg.Delete, Old: row})
			case e.kind == install.Old:
				changes, before = append(changes, odg.Change{Table: table, Verb: odg.Delete, Old: row}), image
				continue
			case before != nil && image != nil && changes[last].Table == table && d.sameKey(before, image):
				changes[last].Verb, changes[last].New, changes[last].Changed = odg.Update, row, d.changed(before, image)
			default:
				changes = append(changes, odg.Change{Table: table, Verb: odg.Insert, New: row})
			}
			before = nil
		}
	}
	return changes
}
