// Package odg is a value-aware object dependence graph. It answers one
// question: which cached results can a change to a table affect?
//
// A read is described by a [Footprint], a write by its [Change] values, in
// which any value may be unknown. A [Graph] indexes footprints, by hash for
// equality and by interval for ranges, so that a change costs what it affects
// and not what is cached. The package knows no SQL.
package odg

// A Graph holds results of type T and the edges from tables to them.
// The zero Graph is empty. It is not safe for concurrent use.
type Graph[T any] struct {
	databases map[string]map[string]*table[T]
}

// A Vertex is a result in a Graph.
type Vertex[T any] struct {
	result T
	edges  []edge[T] // nil once removed
}

// An edge leads from a table to a result, annotated with how it is used.
type edge[T any] struct {
	use    *Use
	vertex *Vertex[T]
	group  *group[T]
	links  []link[T]
}

// A table's edges are grouped by the columns that they involve, so that an
// update passes over the groups that it cannot concern.
type table[T any] struct {
	groups map[string]*group[T]
}

// Add records that result depends on f, which must not be altered afterwards.
func (g *Graph[T]) Add(result T, f Footprint) *Vertex[T] {
	v := &Vertex[T]{result: result, edges: make([]edge[T], len(f))}
	for i := range f {
		e := &v.edges[i]
		e.use, e.vertex, e.group = &f[i], v, g.groupFor(&f[i])
		e.group.add(e)
	}
	return v
}

func (g *Graph[T]) groupFor(u *Use) *group[T] {
	if g.databases == nil {
		g.databases = map[string]map[string]*table[T]{}
	}
	tables := g.databases[u.Table.Database]
	if tables == nil {
		tables = map[string]*table[T]{}
		g.databases[u.Table.Database] = tables
	}
	t := tables[u.Table.Name]
	if t == nil {
		t = &table[T]{groups: map[string]*group[T]{}}
		tables[u.Table.Name] = t
	}
	tested := u.Where.appendColumns(make([]string, 0, 8))
	key := appendGroupKey(make([]byte, 0, 256), u.Reads, tested)
	gr := t.groups[string(key)]
	if gr == nil {
		gr = &group[T]{key: string(key), involved: u.Reads.Union(ColumnsOf(tested...))}
		t.groups[gr.key] = gr
	}
	return gr
}

func appendGroupKey(key []byte, reads Columns, tested []string) []byte {
	for _, name := range tested {
		key = append(append(key, name...), 0)
	}
	key = append(key, 0)
	for _, name := range reads.names {
		key = append(append(key, name...), 0)
	}
	if reads.all {
		key = append(key, '*')
	}
	return key
}

// Remove takes v and its edges out of the graph. Doing so twice is harmless.
func (g *Graph[T]) Remove(v *Vertex[T]) {
	for i := range v.edges {
		e := &v.edges[i]
		if e.group.remove(e); e.group.edges > 0 {
			continue
		}
		name := e.use.Table
		tables := g.databases[name.Database]
		if delete(tables[name.Name].groups, e.group.key); len(tables[name.Name].groups) == 0 {
			delete(tables, name.Name)
		}
		if len(tables) == 0 {
			delete(g.databases, name.Database)
		}
	}
	v.edges = nil
}

// Invalidate removes the results that c affects and passes each to drop, which
// must not use the graph. It returns the number of edges that it examined.
func (g *Graph[T]) Invalidate(c *Change, drop func(T)) (examined int) {
	var affected []*Vertex[T]
	visit := func(e *edge[T]) {
		if examined++; e.use.affectedBy(c) {
			affected = append(affected, e.vertex)
		}
	}
	tables := g.databases[c.Table.Database]
	if c.Table.Name == "" {
		for _, t := range tables {
			t.candidates(&Change{}, visit)
		}
	} else {
		tables[c.Table.Name].candidates(c, visit)
		tables[""].candidates(c, visit)
	}
	for _, v := range affected {
		if v.edges != nil {
			g.Remove(v)
			drop(v.result)
		}
	}
	return examined
}

// Affected reports whether Invalidate would remove anything, and the number of
// edges that it examined to find out.
func (g *Graph[T]) Affected(c *Change) (affected bool, examined int) {
	tables := g.databases[c.Table.Database]
	if c.Table.Name == "" {
		return len(tables) > 0, 0
	}
	visit := func(e *edge[T]) {
		if examined++; !affected {
			affected = e.use.affectedBy(c)
		}
	}
	for _, t := range [...]*table[T]{tables[c.Table.Name], tables[""]} {
		if t == nil {
			continue
		}
		for _, gr := range t.groups {
			if !gr.concerns(c) {
				continue
			}
			// A change with unknown values has every edge for a candidate, and any one will most likely do.
			if gr.sample(visit); !affected {
				gr.candidates(c, visit)
			}
			if affected {
				return true, examined
			}
		}
	}
	return false, examined
}

func (t *table[T]) candidates(c *Change, visit func(*edge[T])) {
	if t == nil {
		return
	}
	for _, gr := range t.groups {
		if gr.concerns(c) {
			gr.candidates(c, visit)
		}
	}
}
