package plan

import (
	"slices"
	"strconv"

	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

const (
	// maxWitnessed is the most rows whose values are listed in a predicate.
	maxWitnessed = 128
	// maxRestated is that where the list rules out only rows that do not exist.
	maxRestated = 16
)

// A witness is an output that gives a column's value for each row of a table
// that the result shows. A row with any other value is not shown, so that a
// change to its shown columns does not matter, and often its deletion does not.
type witness struct {
	output int
	column Column
}

// findWitness prefers a key, whose value most writes give away. Another column
// may oblige writers to fetch old values, which is worth it only if u's
// conditions leave many rows that the result does not show.
func (a *analysis) findWitness(u *use, out *relation, limited bool) *witness {
	var fallback *witness
	for i, b := range out.bindings {
		if !b.typed() {
			continue
		}
		for _, col := range append([]useColumn{b.useColumn}, a.equalTo(b.useColumn)...) {
			switch {
			case col.use != u:
			case col.isKey():
				return &witness{i, col.Column}
			case fallback == nil && (limited || len(a.uses) > 1):
				fallback = &witness{i, col.Column}
			}
		}
	}
	return fallback
}

// restates reports whether w's column is all that chooses u's rows, as in "id BETWEEN 1 AND 100".
func (w *witness) restates(u *use) bool {
	return w != nil && u.table.Filter.Columns().Empty() &&
		!slices.ContainsFunc(u.reads, func(name string) bool { return name != w.column.Name }) &&
		!slices.ContainsFunc(u.conditions, func(c condition) bool { return !c.only(w.column.Name) })
}

// topN describes ORDER BY column LIMIT n. Once there are n rows, those that
// sort after the last of them do not matter.
type topN struct {
	use int
	witness
	order Order
	limit *Const
}

func (a *analysis) findTopN(q *Select, out *relation, first useColumn) *topN {
	if q.Limit == nil || !first.typed() || !first.Type.Ordered() || first.use.nullable {
		return nil
	}
	output := slices.IndexFunc(out.bindings, func(b binding) bool { return b.is(first) })
	if output < 0 {
		return nil
	}
	order := Order{Desc: q.OrderBy[0].Desc, NullsFirst: q.OrderBy[0].NullsFirst}
	return &topN{slices.Index(a.uses, first.use), witness{output, first.Column}, order, q.Limit}
}

// Narrow returns the footprint f of a run, less what its result shows to be irrelevant.
func (p *Plan) Narrow(f odg.Footprint, b *Bindings, r *store.Result) odg.Footprint {
	if p.width == 0 || p.width != len(r.Names) {
		return f
	}
	narrowed, copied := f, false
	edit := func(i int) *odg.Use {
		if !copied {
			narrowed, copied = slices.Clone(f), true
		}
		return &narrowed[i]
	}
	if bound, ok := p.top.bound(b, r); ok {
		u := edit(p.top.use)
		u.Where = odg.And(u.Where, bound)
	}
	for i := range p.anchors {
		if values, ok := p.anchors[i].values(b, r); ok {
			for _, to := range p.anchors[i].targets {
				u := edit(to.use)
				u.Where = odg.And(u.Where, odg.In(to.column, values...))
			}
		}
	}
	for i := range p.uses {
		if shown, ok := p.uses[i].witness.shown(r, p.uses[i].witnessed); ok {
			u := edit(i)
			u.Reads, u.IgnoresDeletes = p.uses[i].shaping, p.uses[i].removable
			narrowed = append(narrowed, odg.Use{Table: u.Table, Reads: p.uses[i].shown, Where: odg.And(u.Where, shown)})
		}
	}
	return narrowed
}

func (t *topN) bound(b *Bindings, r *store.Result) (bound odg.Predicate, ok bool) {
	if t == nil {
		return bound, false
	}
	var limit int64
	switch v := t.limit.Bind(b).Value.(type) {
	case int64:
		limit = v
	case Number:
		limit, _ = strconv.ParseInt(string(v), 10, 64)
	}
	if limit <= 0 || int64(r.Rows) < limit {
		return bound, false
	}
	name, last := t.column.Name, t.column.Type.Result(r.Row(r.Rows - 1)[t.output])
	if last == odg.Null() {
		return odg.IsNull(name), t.order.NullsFirst
	}
	if bound = odg.Compare(name, odg.Le, last); t.order.Desc {
		bound = odg.Compare(name, odg.Ge, last)
	}
	if t.order.NullsFirst {
		bound = odg.Or(bound, odg.IsNull(name))
	}
	return bound, last.Known()
}

func (w *witness) shown(r *store.Result, most int) (shown odg.Predicate, ok bool) {
	if w == nil || r.Rows > most {
		return shown, false
	}
	values, hasNull := make([]odg.Value, 0, maxWitnessed), false // on the stack
	for i := range r.Rows {
		switch v := w.column.Type.Result(r.Row(i)[w.output]); {
		case !v.Known():
			return shown, false
		case v == odg.Null():
			hasNull = true
		default:
			values = append(values, v)
		}
	}
	if shown = odg.In(w.column.Name, values...); hasNull {
		shown = odg.Or(shown, odg.IsNull(w.column.Name))
	}
	return shown, true
}
