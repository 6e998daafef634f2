package store

import (
	"math/bits"
	"sync/atomic"
)

// An index finds the valid entries by hash. Readers take no lock; writers hold
// Store.mu. It never grows, as the store's size bounds the number of entries.
type index struct {
	chains []atomic.Pointer[Entry]
	len    int64
}

func newIndex(entries int64) index {
	return index{chains: make([]atomic.Pointer[Entry], 1<<bits.Len64(uint64(entries-1)))}
}

func (x *index) chain(hash uint64) *atomic.Pointer[Entry] {
	return &x.chains[hash&uint64(len(x.chains)-1)]
}

func (x *index) find(hash uint64) *Entry {
	e := x.chain(hash).Load()
	for e != nil && e.key.hash != hash {
		e = e.next.Load()
	}
	return e
}

func (x *index) all(yield func(*Entry) bool) {
	for i := range x.chains {
		for e := x.chains[i].Load(); e != nil; e = e.next.Load() {
			if !yield(e) {
				return
			}
		}
	}
}

func (x *index) add(e *Entry) {
	head := x.chain(e.key.hash)
	e.next.Store(head.Load())
	head.Store(e)
	x.len++
}

// remove leaves e.next as it is, for a reader that has got as far as e.
func (x *index) remove(e *Entry) {
	link := x.chain(e.key.hash)
	for link.Load() != e {
		link = &link.Load().next
	}
	link.Store(e.next.Load())
	x.len--
}
