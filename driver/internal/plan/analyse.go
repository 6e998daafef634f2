package plan

import (
	"slices"

	"github.com/sqlcache-go/sqlcache/odg"
)

// A use is one appearance of a table in a query.
type use struct {
	table *Table
	// reads are the columns used other than by conditions and as plain outputs
	// of the outermost query.
	reads []string
	// conditions each hold of every row that has any bearing on the result.
	conditions []condition
	// nullable is set once an outer join may have made up NULLs in its place.
	nullable bool
}

// An equality says that a row of to's table matters only where that column equals from.
type equality struct{ from, to useColumn }

type analysis struct {
	uses       []*use
	equalities []equality
	joined     []*use // by an equality, whether or not values can be carried across it
	parsesTime bool   // some text that is not a constant is converted to a time
	open       bool   // a subquery may pick any of several rows
}

// query analyses q. It leaves the outputs that are plain columns unread, for
// the caller to mark, and returns the first column that q is sorted by.
func (a *analysis) query(q *Select, parent *scope) (out relation, first useColumn) {
	var early []Ref
	s := &scope{parent: parent, aliasUsed: new(bool), early: &early}
	for i, arm := range q.Arms {
		r := a.nested(arm, parent)
		if r.markRead(); i == 0 {
			out = r.computed()
		}
	}
	for _, src := range q.From {
		s.relation = s.beside(a.source(src, s))
	}
	if s.early = nil; len(q.Arms) == 0 {
		out = a.outputs(q.Outputs, s)
	}
	s.aliases = q.Outputs
	for _, ref := range early {
		a.mark(ref, s)
	}
	a.restrict(q.Where, s, s.uses)
	a.markAll(q.Others, s)
	for i, o := range q.OrderBy {
		if col := a.order(o, &out, s); i == 0 {
			first = col
		}
	}
	if q.Grouped || *s.aliasUsed {
		out.markRead()
	}
	if out.uses = s.uses; !q.Grouped && len(q.Arms) == 0 {
		return out, first
	}
	grouped := out.computed()
	if q.Distinct && len(q.Arms) == 0 {
		grouped.repeated = new(out)
	}
	return grouped, useColumn{}
}

// nested analyses a subquery.
func (a *analysis) nested(q *Select, parent *scope) relation {
	r, _ := a.query(q, parent)
	for _, b := range r.bindings {
		// The database may have given such a column a name of its own making.
		if b.name == "" || len(r.named(Ref{Name: b.name})) > 1 {
			b.markRead()
		}
	}
	if q.Limited {
		// An outer condition applies after the limit, so it cannot restrict the tables.
		a.open = true
		r.markRead()
		return r.computed()
	}
	return r
}

// computed returns r with the ties between its columns and their tables cut.
func (r relation) computed() relation {
	r.uses, r.repeated, r.bindings = nil, nil, slices.Clone(r.bindings)
	for i := range r.bindings {
		r.bindings[i].useColumn = useColumn{Column: r.bindings[i].Column}
	}
	return r
}

func (a *analysis) outputs(list []Output, s *scope) (out relation) {
	for _, o := range list {
		var col useColumn
		switch e := o.Expr.(type) {
		case Star:
			out.expand(e, s)
			continue
		case Spread:
			out.shuffled = true
		case Ref:
			if exact := s.exact(e); slices.Contains(s.uses, exact.use) {
				col = exact
			}
		}
		if col.use == nil {
			a.mark(o.Expr, s)
		}
		out.bindings = append(out.bindings, binding{name: o.Name, useColumn: col})
		out.vague = out.vague || o.Name == ""
	}
	return out
}

func (r *relation) expand(star Star, s *scope) {
	if star.Qualifier != "" && !slices.Contains(s.qualifiers, star.Qualifier) {
		s.markRow(star.Qualifier)
		r.vague, r.shuffled = true, true
		return
	}
	r.vague, r.shuffled = r.vague || s.vague, r.shuffled || s.shuffled
	for _, b := range s.bindings {
		if b.hidden || star.Qualifier != "" && star.Qualifier != b.qualifier {
			continue
		}
		if s.shuffled {
			b.markRead()
		}
		if star.Qualifier != "" || !b.qualifiedOnly {
			r.bindings = append(r.bindings, binding{name: b.name, useColumn: b.useColumn})
		}
	}
}

// order marks what o sorts by, and returns it if it is a plain column.
func (a *analysis) order(o Order, out *relation, s *scope) useColumn {
	ref, isRef := o.Expr.(Ref)
	var col useColumn
	switch named := out.named(ref); {
	case o.Position > 0 && o.Position <= len(out.bindings) && !out.shuffled:
		col = out.bindings[o.Position-1].useColumn
	case isRef && ref.Qualifier != "", isRef && len(named) == 0 && !out.vague:
		col = s.exact(ref)
	case isRef && len(named) == 1:
		col = named[0].useColumn
	case isRef:
		for _, b := range named {
			b.markRead()
		}
	default:
		out.markRead() // it may name any output, by alias or position
	}
	a.mark(o.Expr, s)
	col.markRead()
	return col
}

// restrict applies a WHERE or ON clause, which can reject rows of targets.
func (a *analysis) restrict(e Expr, s *scope, targets []*use) {
	switch e := e.(type) {
	case nil:
		return
	case And:
		for _, term := range e {
			a.restrict(term, s, targets)
		}
		return
	case Compare:
		if e.Op == odg.Eq {
			a.equate(s.exact(e.Left), s.exact(e.Right), targets)
		}
	}
	r, evaluated := a.restriction(e, s), false
	for _, u := range targets {
		if !r.tests(u) {
			continue
		}
		c, whole := r.on(u)
		// A row that fails the condition still stops an outer join from making
		// up NULLs, so it matters if NULLs would pass.
		if passes, _ := c.ofNulls(); passes && u.nullable {
			continue
		}
		u.conditions = append(u.conditions, c)
		evaluated = evaluated || whole
	}
	if !evaluated {
		a.mark(e, s)
	}
}

func (a *analysis) equate(x, y useColumn, targets []*use) {
	a.joined = append(a.joined, x.use, y.use)
	if !x.typed() || !y.typed() || x.Type.Class() != y.Type.Class() {
		return
	}
	for _, e := range []equality{{x, y}, {y, x}} {
		if slices.Contains(targets, e.to.use) {
			a.equalities = append(a.equalities, e)
		}
	}
}

// carry copies conditions across equalities: if only rows with t.id = 1 matter,
// and u is joined by u.t_id = t.id, only rows with u.t_id = 1 do.
func (a *analysis) carry() {
	own := make([][]condition, len(a.uses))
	for i, u := range a.uses {
		own[i] = slices.Clip(u.conditions)
	}
	for i, u := range a.uses {
		for _, col := range u.table.Columns {
			for j := range own[i] {
				if !own[i][j].only(col.Name) {
					continue
				}
				for _, to := range a.equalTo(useColumn{u, col}) {
					to.use.conditions = append(to.use.conditions, own[i][j].moved(to.Column))
				}
			}
		}
	}
}

// equalTo returns the columns that equalities lead to from start.
func (a *analysis) equalTo(start useColumn) []useColumn {
	reached := []useColumn{start}
	for i := 0; i < len(reached); i++ {
		for _, e := range a.equalities {
			if e.from.is(reached[i]) && !slices.ContainsFunc(reached, e.to.is) {
				reached = append(reached, e.to)
			}
		}
	}
	return reached[1:]
}

func (a *analysis) markAll(list []Expr, s *scope) {
	for _, e := range list {
		a.mark(e, s)
	}
}

// mark counts every column in e as read, and analyses its subqueries.
func (a *analysis) mark(e Expr, s *scope) {
	switch e := e.(type) {
	case Ref:
		found, sure := s.resolve(e)
		for _, col := range found {
			col.markRead()
		}
		switch {
		case sure:
		case e.Qualifier == "":
			s.markRow(e.Name) // a source's name stands for its row
		case len(found) == 0:
			s.markRow(e.Qualifier) // PostgreSQL reads t.f as f(t)
		}
	case Star:
		s.markRow(e.Qualifier)
	case Subquery:
		if r := a.nested(e.Select, s); !e.Exists {
			r.markRead()
		}
	case ToTime:
		a.parsesTime = a.parsesTime || mayBeText(e.X, s)
		a.mark(e.X, s)
	default:
		a.markAll(operands(e), s)
	}
}

func operands(e Expr) []Expr {
	switch e := e.(type) {
	case Compare:
		return []Expr{e.Left, e.Right}
	case In:
		return append([]Expr{e.X}, e.List...)
	case IsNull:
		return []Expr{e.X}
	case Not:
		return []Expr{e.X}
	case Spread:
		return []Expr{e.X}
	case Cast:
		return []Expr{e.X}
	case ToTime:
		return []Expr{e.X}
	case And:
		return e
	case Or:
		return e
	case Opaque:
		return e
	default:
		return nil
	}
}

// mayBeText reports whether e takes in a column that is not known to be other than text.
func mayBeText(e Expr, s *scope) bool {
	switch e := e.(type) {
	case Ref:
		found, sure := s.resolve(e)
		return !sure || found[0].Type == nil || found[0].Type.Textual()
	case Star, Subquery:
		return true
	default:
		return slices.ContainsFunc(operands(e), func(x Expr) bool { return mayBeText(x, s) })
	}
}
