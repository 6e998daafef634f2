package plan

import "slices"

// A useColumn is a column of one use of a table. The zero useColumn stands for
// a computed value, whose own inputs have already been marked as read.
type useColumn struct {
	use *use
	Column
}

func (c useColumn) typed() bool { return c.use != nil && c.Type != nil }

func (c useColumn) is(d useColumn) bool { return c.use != nil && c.use == d.use && c.Name == d.Name }

func (c useColumn) markRead() {
	if c.use != nil && !slices.Contains(c.use.reads, c.Name) {
		c.use.reads = append(c.use.reads, c.Name)
	}
}

// A binding is a name by which a column can be reached.
type binding struct {
	qualifier, name string
	useColumn
	qualifiedOnly bool // USING merged it into another
	hidden        bool // * leaves it out
}

// A relation is what a source or a query yields.
type relation struct {
	bindings   []binding
	uses       []*use   // whose rows a condition on these bindings may restrict
	qualifiers []string // of its sources, including those without known columns
	vague      bool     // it may have columns besides bindings
	shuffled   bool     // * may not list bindings in order
	// repeated is the relation before DISTINCT, if nothing else cut its ties.
	repeated *relation
}

func (r *relation) markRead() {
	for _, b := range r.bindings {
		b.markRead()
	}
}

func (r relation) beside(other relation) relation {
	return relation{
		bindings:   slices.Concat(r.bindings, other.bindings),
		uses:       slices.Concat(r.uses, other.uses),
		qualifiers: slices.Concat(r.qualifiers, other.qualifiers),
		vague:      r.vague || other.vague,
		shuffled:   r.shuffled || other.shuffled,
	}
}

// named returns the bindings that an unqualified name or * can reach, or a qualified one.
func (r *relation) named(ref Ref) (found []*binding) {
	for i := range r.bindings {
		b := &r.bindings[i]
		if b.name == ref.Name && (ref.Qualifier == b.qualifier || ref.Qualifier == "" && !b.qualifiedOnly) {
			found = append(found, b)
		}
	}
	return found
}

// A scope is the names that an expression can see.
type scope struct {
	relation
	parent *scope
	// unsure is set if SQL may hide this scope's names from the scopes within it.
	unsure bool
	// early, while FROM is still being read, collects the names that were not
	// found in it. SQLite lets an item of FROM name those that follow.
	early *[]Ref
	// aliases are the select list's names, which some clauses can also see.
	aliases   []Output
	aliasUsed *bool
}

// resolve returns every column that ref may mean, and whether that is for sure just one.
func (s *scope) resolve(ref Ref) (found []useColumn, sure bool) {
	if ref.Distant {
		for ; s != nil; s = s.parent {
			for _, b := range s.named(ref) {
				found = append(found, b.useColumn)
			}
			if s.early != nil {
				*s.early = append(*s.early, ref)
			}
			sure = s.parent == nil && !s.unsure && !s.vague
		}
		return found, sure && len(found) == 1
	}
	sure = true
	for ; s != nil; s = s.parent {
		here := s.named(ref)
		for _, b := range here {
			found = append(found, b.useColumn)
		}
		if len(here) > 0 && !s.unsure && (!here[0].hidden || ref.Qualifier != "" || len(s.qualifiers) == 1) {
			return found, sure && len(found) == 1
		}
		if s.early != nil {
			*s.early = append(*s.early, ref)
		}
		if s.unsure || len(here) > 0 || s.vague && (ref.Qualifier == "" || slices.Contains(s.qualifiers, ref.Qualifier)) {
			sure = false
		}
		if ref.Qualifier == "" && slices.ContainsFunc(s.aliases, func(o Output) bool { return o.Name == ref.Name }) {
			*s.aliasUsed, sure = true, false
		}
	}
	return found, false
}

// exact returns the column that e is, or the zero useColumn.
func (s *scope) exact(e Expr) useColumn {
	switch e := e.(type) {
	case Ref:
		if found, sure := s.resolve(e); sure {
			return found[0]
		}
	case Cast:
		if col := s.exact(e.X); col.typed() && col.Type.Unchanged(e.Type) {
			return col
		}
	}
	return useColumn{}
}

// markRow marks as read every column of each visible source that has this
// qualifier, or of all of the nearest scope's if it is empty.
func (s *scope) markRow(qualifier string) {
	if qualifier == "" {
		s.markRead()
		return
	}
	for ; s != nil; s = s.parent {
		for _, b := range s.bindings {
			if b.qualifier == qualifier {
				b.markRead()
			}
		}
	}
}

// doubted returns s as seen from where its names may or may not be visible.
func (s *scope) doubted() *scope {
	if s == nil {
		return nil
	}
	d := *s
	d.unsure, d.parent = true, s.parent.doubted()
	return &d
}
