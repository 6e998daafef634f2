package odg

import "unsafe"

const (
	vertexSize = int(unsafe.Sizeof(Vertex[*Use]{}))
	edgeSize   = int(unsafe.Sizeof(edge[*Use]{}))
	linkSize   = int(unsafe.Sizeof(link[*Use]{}))
	// A link's share of a table or of a tree, with their room to spare.
	pointSize, intervalSize = 36, 72
	// indexSize is that of a group, or of an index beneath another, with one column.
	indexSize = 512
)

// Size estimates the bytes that f takes, with the most that its place in a Graph may.
func (f Footprint) Size() int {
	n := vertexSize
	for i := range f {
		n += f[i].size() + f[i].Where.mostGuards()*(linkSize+intervalSize)
	}
	return n
}

// Size estimates the bytes that v and its footprint take, as the graph has filed it.
func (v *Vertex[T]) Size() int {
	n := vertexSize
	for i := range v.edges {
		e := &v.edges[i]
		if n += e.use.size(); len(e.links) > 1 {
			n += len(e.links) * linkSize
		}
		for j := range e.links {
			if c := e.links[j].column; c != nil && c.form == point {
				n += pointSize
			} else if c != nil {
				n += intervalSize
			}
		}
		if e.index.edges == 1 {
			n += indexSize + len(e.index.group.key)
		}
	}
	return n
}

func (u *Use) size() int { return int(unsafe.Sizeof(*u)) + edgeSize + u.Where.size() }

func (p *Predicate) size() int {
	n := cap(p.values)*int(unsafe.Sizeof(Value{})) + cap(p.terms)*int(unsafe.Sizeof(*p))
	for i := range p.values {
		n += len(p.values[i].s)
	}
	for i := range p.terms {
		n += p.terms[i].size()
	}
	return n
}

func (p *Predicate) mostGuards() int {
	n := max(1, len(p.values))
	for i := range p.terms {
		if guards := p.terms[i].mostGuards(); p.op == opAnd {
			n = max(n, guards)
		} else {
			n += guards
		}
	}
	return n
}
