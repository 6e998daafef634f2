package plan

import (
	"database/sql/driver"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// maxPatchedRows bounds the copying that a patch does.
const maxPatchedRows = 1024

// A patchable use shows columns that nothing else in the query depends on, and
// the result says which of its rows shows which of the table's. An update of
// those columns alone changes those values and nothing more.
type patchable struct {
	table   *Table
	columns odg.Columns
	outputs []witness // where each of columns is shown
	// Either the conditions fix a key, or an output shows one.
	pins []condition
	key  *witness
}

func (a *analysis) findPatchable(u *use, pu *plannedUse, out *relation) *patchable {
	others := slices.ContainsFunc(a.uses, func(v *use) bool { return v != u && v.table.Name == u.table.Name })
	if others || u.nullable || !u.table.Filter.Columns().Empty() {
		return nil
	}
	p := &patchable{table: u.table, pins: u.pins()}
	if p.pins == nil {
		if p.key = pu.witness; p.key == nil || !(useColumn{u, p.key.column}).isKey() {
			return nil
		}
	}
	var names []string
	for i, b := range out.bindings {
		tested := slices.ContainsFunc(u.conditions, func(c condition) bool { return c.tests(b.Name) })
		if b.use == u && b.typed() && pu.shown.Has(b.Name) && !tested && (p.key == nil || p.key.column.Name != b.Name) {
			p.outputs, names = append(p.outputs, witness{i, b.Column}), append(names, b.Name)
		}
	}
	if p.columns = odg.ColumnsOf(names...); len(names) == 0 {
		return nil
	}
	return p
}

// A Patcher patches the result of one run.
type Patcher struct {
	plan *Plan
	keys []odg.Row // by use, where the conditions fix one
}

// Patcher returns the patcher for a run with these bindings and this result.
func (p *Plan) Patcher(b *Bindings, r *store.Result) Patcher {
	if p.width == 0 || p.width != len(r.Names) || r.Rows > maxPatchedRows ||
		!slices.ContainsFunc(p.uses, func(u plannedUse) bool { return u.patchable != nil }) {
		return Patcher{}
	}
	keys := make([]odg.Row, len(p.uses))
	for i := range p.uses {
		if u := p.uses[i].patchable; u != nil {
			for _, pin := range u.pins {
				v := pin.values(b)[0]
				if s, ok := v.Text(); ok && v == odg.Text(s) { // it may be cut from a far larger string
					v = odg.Text(strings.Clone(s))
				}
				keys[i] = append(keys[i], odg.Cell{Column: pin.column.Name, Value: v})
			}
		}
	}
	return Patcher{p, keys}
}

// Bulk is as in store.Recipe.
func (p Patcher) Bulk() *store.Bulk {
	if p.plan == nil {
		return nil
	}
	return &p.plan.bulk
}

func (p Patcher) find(table odg.Table) int {
	if p.plan == nil {
		return -1
	}
	return slices.IndexFunc(p.plan.uses, func(u plannedUse) bool { return u.patchable != nil && u.table.Name == table })
}

// Patchable is as in store.Recipe.
func (p Patcher) Patchable(table odg.Table) odg.Columns {
	if i := p.find(table); i >= 0 {
		return p.plan.uses[i].patchable.columns
	}
	return odg.Columns{}
}

// Patch is as in store.Recipe.
func (p Patcher) Patch(r *store.Result, c *odg.Change) (*store.Result, bool) {
	i := p.find(c.Table)
	if i < 0 || c.Verb != odg.Update || !p.plan.uses[i].changesOnlyPatchable(c) {
		return nil, false
	}
	u := p.plan.uses[i].patchable
	for _, cell := range p.keys[i] {
		if !cell.Value.Known() || cell.Value == odg.Null() || c.Old.Get(cell.Column) != cell.Value {
			return nil, false
		}
	}
	return r.Patched(func(row []driver.Value) bool {
		if u.key != nil {
			shown, written := u.key.column.Type.Result(row[u.key.output]), c.Old.Get(u.key.column.Name)
			if !shown.Known() || !written.Known() || written == odg.Null() { // a key may repeat NULL
				return false
			}
			if shown != written {
				return true
			}
		}
		for _, o := range u.outputs {
			if c.Changed.Has(o.column.Name) {
				var ok bool
				if row[o.output], ok = o.column.Type.Rebuild(c.New.Get(o.column.Name), row[o.output]); !ok {
					return false
				}
			}
		}
		return true
	})
}

func (u *plannedUse) changesOnlyPatchable(c *odg.Change) bool {
	changed := c.Changed.Names()
	return changed != nil && !slices.ContainsFunc(changed, func(name string) bool {
		tested := slices.ContainsFunc(u.conditions, func(c condition) bool { return c.tests(name) })
		isKey := u.patchable.key != nil && u.patchable.key.column.Name == name
		return !u.patchable.columns.Has(name) && (u.reads.Has(name) || tested || isKey)
	})
}
