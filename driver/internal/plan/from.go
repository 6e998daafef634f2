package plan

import "slices"

// source analyses an item of FROM. left holds the items before it.
func (a *analysis) source(src Source, left *scope) relation {
	var r relation
	switch {
	case src.Table != nil:
		r = a.table(src)
	case src.Select != nil && src.Lateral:
		r = a.nested(src.Select, left)
	case src.Select != nil:
		// A view or a WITH query was written for another scope than this one.
		r = a.nested(src.Select, left.parent.doubted())
	case src.Join != nil:
		if r = a.join(src.Join, left); src.Alias == "" {
			return r
		}
		// Dialects differ on whether the alias hides the names within.
		r.markRead()
		r = r.computed()
		r.bindings, r.vague, r.shuffled = nil, true, true
		r.qualifiers = append(r.qualifiers, src.Alias)
		return r
	default:
		r = relation{vague: true, shuffled: true}
		a.markAll(src.Others, left)
	}
	return r.renamed(src)
}

func (a *analysis) table(src Source) relation {
	u := &use{table: src.Table}
	a.uses = append(a.uses, u)
	r := relation{uses: []*use{u}}
	for _, col := range src.Table.Columns {
		r.bindings = append(r.bindings, binding{name: col.Name, useColumn: useColumn{u, col}})
	}
	for name, col := range src.Table.Hidden {
		r.bindings = append(r.bindings, binding{name: name, useColumn: useColumn{u, col}, hidden: true})
	}
	if len(src.Others) > 0 {
		a.markAll(src.Others, &scope{relation: r.renamed(Source{Alias: src.OwnName})})
	}
	return r
}

func (r relation) renamed(src Source) relation {
	r.qualifiers, r.bindings = []string{src.Alias}, slices.Clone(r.bindings)
	if len(src.Renames) > 0 && r.shuffled {
		r.markRead()
		r.bindings, r.vague = nil, true
	}
	for i := range r.bindings {
		if r.bindings[i].qualifier = src.Alias; i < len(src.Renames) {
			r.bindings[i].name = src.Renames[i]
		}
	}
	return r
}

func (a *analysis) join(j *Join, before *scope) relation {
	left := a.source(j.Left, before)
	right := a.source(j.Right, &scope{relation: before.beside(left), parent: before.parent, early: before.early})

	// ON rejects rows of a side only if the join does not keep them anyway.
	var targets []*use
	if !j.KeepLeft {
		targets = append(targets, left.uses...)
	}
	if !j.KeepRight {
		targets = append(targets, right.uses...)
	}
	a.merge(j, &left, &right, targets)
	joined := left.beside(right)

	// SQLite lets ON see every item of FROM, and PostgreSQL only those joined,
	// so a name that is not found among these is in doubt.
	outer := &scope{relation: before.relation, parent: before.parent, unsure: true, early: before.early}
	a.restrict(j.On, &scope{relation: joined, parent: outer}, targets)

	for _, u := range left.uses {
		u.nullable = u.nullable || j.KeepRight
	}
	for _, u := range right.uses {
		u.nullable = u.nullable || j.KeepLeft
	}
	return joined
}

// merge applies USING or NATURAL.
func (a *analysis) merge(j *Join, left, right *relation, targets []*use) {
	names := j.Using
	if j.Natural {
		for _, b := range slices.Concat(left.bindings, right.bindings) {
			ref := Ref{Name: b.name}
			common := (left.vague || len(left.named(ref)) > 0) && (right.vague || len(right.named(ref)) > 0)
			if common && !b.hidden && !slices.Contains(names, b.name) {
				names = append(names, b.name)
			}
		}
	}
	for _, name := range names {
		left.shuffled = true
		l, r := left.named(Ref{Name: name}), right.named(Ref{Name: name})
		for _, b := range slices.Concat(l, r) {
			b.markRead()
		}
		if len(l) == 1 && len(r) == 1 {
			a.equate(l[0].useColumn, r[0].useColumn, targets)
			if !j.KeepRight && l[0].typed() && r[0].typed() && l[0].Type.Class() == r[0].Type.Class() {
				r[0].qualifiedOnly = true // the merged column is the left one
				continue
			}
		}
		left.bindings = append(left.bindings, binding{name: name}) // makes the name ambiguous
	}
}
