package odg

// A link is one place of an edge in an index.
type link[T any] struct {
	edge       *edge[T]
	prev, next *link[T]
	column     *columnIndex[T] // nil if the edge has no guards
	interval                   // for a point, low is its hash and its value
}

// A bucket is a doubly linked list.
type bucket[T any] struct {
	head *link[T]
	len  uint32
	hash uint32 // in a pointTable
}

func (b *bucket[T]) add(l *link[T]) {
	if l.next = b.head; b.head != nil {
		b.head.prev = l
	}
	b.head = l
	b.len++
}

func (b *bucket[T]) remove(l *link[T]) {
	if l.next != nil {
		l.next.prev = l.prev
	}
	if l.prev != nil {
		l.prev.next = l.next
	} else {
		b.head = l.next
	}
	l.prev, l.next = nil, nil // or a removed vertex would keep its neighbours alive
	b.len--
}

// A visitor returns false to end the search, as then does each function that was given it.
type visitor[T any] func(*edge[T]) (more bool)

func (b *bucket[T]) each(visit visitor[T]) bool {
	for l := b.head; l != nil; l = l.next {
		if !visit(l.edge) {
			return false
		}
	}
	return true
}
