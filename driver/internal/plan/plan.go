package plan

import (
	"cmp"
	"slices"

	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A Plan is the footprint of a query, with its constants left open. It is immutable.
type Plan struct {
	uses    []plannedUse
	top     *topN
	anchors []anchor
	// width is the number of outputs, or 0 if their positions are not known.
	width int
	bulk  store.Bulk

	// ParsesTime is set if the query turns text from a table into a time.
	ParsesTime bool
	// Open is set if a LIMIT lets the database choose which rows to return.
	Open bool
	// Product is set if it pairs the rows of tables that no equality joins.
	Product bool
}

type plannedUse struct {
	table      *Table
	conditions []condition
	reads      odg.Columns // all that it reads
	// shown are read only as outputs of the query, and shaping are the others.
	shown, shaping odg.Columns
	witness        *witness
	witnessed      int // the most rows whose values it lists
	// removable is set if deleting a row that is not shown leaves the result as it is.
	removable bool
	patchable *patchable
}

// New analyses q.
func New(q *Select) *Plan {
	var a analysis
	out, first := a.query(q, nil)
	a.carry()

	p := &Plan{ParsesTime: a.parsesTime, Open: a.open || q.Limited && !totalOrder(q, &a, first)}
	p.Product = a.isProduct(out.uses)
	if !out.shuffled {
		p.width = len(out.bindings)
	}
	for _, u := range a.uses {
		var shown []string
		for _, b := range out.bindings {
			if b.use == u && !slices.Contains(u.reads, b.Name) {
				shown = append(shown, b.Name)
			}
		}
		pu := plannedUse{table: u.table, conditions: u.conditions, shown: odg.ColumnsOf(shown...), shaping: odg.ColumnsOf(u.reads...)}
		pu.reads = pu.shaping.Union(pu.shown)
		pu.removable = !u.nullable && !q.Skips
		if slices.Contains(out.uses, u) && !u.pinned() && (len(shown) > 0 || pu.removable && len(a.uses) > 1) {
			pu.witness = a.findWitness(u, &out, q.Limited)
			if pu.witnessed = maxWitnessed; len(a.uses) == 1 && !q.Limited && !q.Skips && pu.witness.restates(u) {
				pu.witnessed = maxRestated
			}
		}
		pu.patchable = a.findPatchable(u, &pu, &out)
		p.uses = append(p.uses, pu)
	}
	p.top, p.anchors = a.findTopN(q, &out, first), a.findAnchors(cmp.Or(out.repeated, &out))
	p.bulk.Bytes = p.Size()
	for i := range p.uses {
		p.bulk.Bytes += constantsSize(p.uses[i].conditions)
	}
	return p
}

// totalOrder reports whether q, which reads one table, can have no ties.
func totalOrder(q *Select, a *analysis, first useColumn) bool {
	if len(a.uses) != 1 || q.Grouped || len(q.From) != 1 || q.From[0].Table == nil {
		return false
	}
	return a.uses[0].pinned() || first.use != nil && first.isKey()
}

func (a *analysis) isProduct(uses []*use) bool {
	loose := 0
	for _, u := range uses {
		if !u.pinned() && !slices.Contains(a.joined, u) {
			loose++
		}
	}
	return loose > 1
}

func (c useColumn) isKey() bool {
	return slices.ContainsFunc(c.use.table.Keys, func(key []string) bool { return len(key) == 1 && key[0] == c.Name })
}

// pinned reports whether u's conditions admit at most one row.
func (u *use) pinned() bool { return u.pinnedKey() != nil }

func (u *use) pinnedKey() []string {
	free := func(name string) bool {
		return !slices.ContainsFunc(u.conditions, func(c condition) bool { return c.pins(name) })
	}
	for _, key := range u.table.Keys {
		if !slices.ContainsFunc(key, free) {
			return key
		}
	}
	return nil
}

// pins returns the conditions that fix u's key, if any do.
func (u *use) pins() (pins []condition) {
	for _, name := range u.pinnedKey() {
		pins = append(pins, u.conditions[slices.IndexFunc(u.conditions, func(c condition) bool { return c.pins(name) })])
	}
	return pins
}

// Footprint returns what a run with these bindings depends on.
func (p *Plan) Footprint(b *Bindings) odg.Footprint {
	var room [4]odg.Predicate
	f := make(odg.Footprint, len(p.uses))
	for i := range p.uses {
		u := &p.uses[i]
		f[i] = odg.Use{Table: u.table.Name, Reads: u.reads, Where: odg.And(append(appendBound(room[:0], u.conditions, b), u.table.Filter)...)}
	}
	return f
}

// ComparesText reports whether the constant in slot is compared with a column of text.
func (p *Plan) ComparesText(slot Slot) bool {
	var compares func(c condition) bool
	compares = func(c condition) bool {
		return slices.ContainsFunc(c.terms, compares) || c.column.Type != nil && c.column.Type.Textual() &&
			slices.ContainsFunc(c.consts, func(k *Const) bool {
				return k.Slot != nil && *k.Slot == slot && !k.Shared && (k.Cast == "" || c.column.Type.Unchanged(k.Cast))
			})
	}
	return slices.ContainsFunc(p.uses, func(u plannedUse) bool { return slices.ContainsFunc(u.conditions, compares) })
}

// Size estimates the bytes that p takes, its constants aside.
func (p *Plan) Size() int {
	const useSize, conditionSize, columnSize = 256, 128, 32
	n := useSize * (1 + len(p.anchors))
	for i := range p.uses {
		n += useSize + conditionSize*len(p.uses[i].conditions) + columnSize*len(p.uses[i].table.Columns)
	}
	return n
}

// constantsSize estimates what Size leaves out.
func constantsSize(conditions []condition) (n int) {
	const constSize, termSize = 96, 128
	for i := range conditions {
		n += constSize*len(conditions[i].consts) + termSize*len(conditions[i].terms) + constantsSize(conditions[i].terms)
	}
	return n
}
