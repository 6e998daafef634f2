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
	index  *index[T]
	links  []link[T]  // nil if its predicate is never true
	only   [1]link[T] // the room for links, unless there are more
}

// A table's edges are grouped by the columns that they involve, so that an
// update passes over the groups that it cannot concern.
type table[T any] struct {
	groups map[string]*group[T]
}

// Add records that result depends on f, which must not be altered afterwards.
func (g *Graph[T]) Add(result T, f Footprint) *Vertex[T] {
	v := newVertex[T](len(f))
	v.result = result
	for i := range f {
		e := &v.edges[i]
		e.use, e.vertex = &f[i], v
		g.groupFor(e.use).add(e)
	}
	return v
}

// newVertex keeps a lone edge beside its vertex: in a large graph, each further
// object that a change must reach is a wait for memory.
func newVertex[T any](edges int) *Vertex[T] {
	if edges != 1 {
		return &Vertex[T]{edges: make([]edge[T], edges)}
	}
	both := new(struct {
		Vertex[T]
		only [1]edge[T]
	})
	both.edges = both.only[:]
	return &both.Vertex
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
	key := appendGroupKey(make([]byte, 0, 256), u, tested)
	gr := t.groups[string(key)]
	if gr == nil {
		gr = &group[T]{key: string(key), reads: u.Reads, tested: ColumnsOf(tested...), ignoresDeletes: u.IgnoresDeletes}
		t.groups[gr.key], gr.group = gr, gr
	}
	return gr
}

func appendGroupKey(key []byte, u *Use, tested []string) []byte {
	for _, name := range tested {
		key = append(append(key, name...), 0)
	}
	key = append(key, 0)
	for _, name := range u.Reads.names {
		key = append(append(key, name...), 0)
	}
	if u.Reads.all {
		key = append(key, '*')
	}
	if u.IgnoresDeletes {
		key = append(key, '-')
	}
	return key
}

// Remove takes v and its edges out of the graph. Doing so twice is harmless.
func (g *Graph[T]) Remove(v *Vertex[T]) {
	for i := range v.edges {
		e := &v.edges[i]
		gr := e.index.group
		if e.remove(); gr.edges > 0 {
			continue
		}
		name := e.use.Table
		tables := g.databases[name.Database]
		if delete(tables[name.Name].groups, gr.key); len(tables[name.Name].groups) == 0 {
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
	affected := make([]*Vertex[T], 0, 8)
	g.candidates(c, func(e *edge[T]) bool {
		if examined++; e.use.affectedBy(c) {
			affected = append(affected, e.vertex)
		}
		return true
	})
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
	if c.Table.Name == "" {
		return len(g.databases[c.Table.Database]) > 0, 0
	}
	affected = !g.candidates(c, func(e *edge[T]) bool {
		examined++
		return !e.use.affectedBy(c)
	})
	return affected, examined
}

func (g *Graph[T]) candidates(c *Change, visit visitor[T]) bool {
	tables := g.databases[c.Table.Database]
	if c.Table.Name != "" {
		return tables[c.Table.Name].candidates(c, visit) && tables[""].candidates(c, visit)
	}
	for _, t := range tables {
		if !t.candidates(&Change{}, visit) {
			return false
		}
	}
	return true
}

func (t *table[T]) candidates(c *Change, visit visitor[T]) bool {
	if t == nil {
		return true
	}
	for _, gr := range t.groups {
		if !gr.candidates(c, visit) {
			return false
		}
	}
	return true
}
