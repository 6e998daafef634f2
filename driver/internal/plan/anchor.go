package plan

import (
	"slices"

	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// An anchor is a column of the only row of some table that can matter. Once the
// result shows its value, the tables joined by it matter only where they have the
// same. In
//
//	books b LEFT JOIN authors a ON a.id = b.author_id WHERE b.id = 1
//
// that leaves one author. The column is read, so a change to it drops the result.
type anchor struct {
	pins    []condition // that leave the one row
	shownBy []witness
	// own is set if shownBy[0] is the column itself, and no outer join makes up its NULL.
	own     bool
	targets []anchored
}

type anchored struct {
	use    int
	column string
}

// findAnchors starts from the tables whose key the conditions fix, and goes on
// through those that are joined to them by a key.
func (a *analysis) findAnchors(out *relation) (anchors []anchor) {
	pins := map[*use][]condition{}
	var single []*use
	for _, u := range out.uses {
		if u.pinned() {
			pins[u], single = u.pins(), append(single, u)
		}
	}
	for i := 0; i < len(single); i++ {
		u := single[i]
		for _, col := range u.table.Columns {
			from := useColumn{u, col}
			equal, k := a.equalTo(from), anchor{pins: pins[u]}
			for _, to := range equal {
				if slices.Contains(single, to.use) {
					continue
				}
				if k.targets = append(k.targets, anchored{slices.Index(a.uses, to.use), to.Name}); to.isKey() && slices.Contains(out.uses, to.use) {
					pins[to.use], single = pins[u], append(single, to.use)
				}
			}
			if len(k.targets) == 0 {
				continue
			}
			for j, c := range append([]useColumn{from}, equal...) {
				if output := slices.IndexFunc(out.bindings, func(b binding) bool { return b.is(c) }); output >= 0 {
					k.shownBy, k.own = append(k.shownBy, witness{output, c.Column}), k.own || j == 0 && !u.nullable
				}
			}
			if len(k.shownBy) > 0 {
				anchors = append(anchors, k)
			}
		}
	}
	return anchors
}

// values returns those that a joined row can have: one, or none.
func (k *anchor) values(b *Bindings, r *store.Result) (values []odg.Value, ok bool) {
	// A key that is compared inexactly may equal several rows'.
	if r.Rows == 0 || slices.ContainsFunc(k.pins, func(c condition) bool { return !c.values(b)[0].Known() }) {
		return nil, false
	}
	for _, w := range k.shownBy {
		if v := w.column.Type.Result(r.Row(0)[w.output]); v != odg.Null() {
			return []odg.Value{v}, v.Known()
		}
	}
	return nil, k.own
}
