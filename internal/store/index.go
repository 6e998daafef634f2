package store

import (
	"math/bits"
	"sync/atomic"
)

// An index finds the valid entries by hash. Readers take no lock; writers hold
// Store.mu. It starts small, so that a few results are found within a few pages.
// A reader that meets it growing may fail to find an entry, which costs a miss.
type index struct {
	table     atomic.Pointer[chains]
	len, most int64
}

type chains []atomic.Pointer[Entry]

const leastChains, indexGrowth = 4096, 8

// init makes x empty, and able to grow to suit the given number of entries.
func (x *index) init(entries int64) {
	x.most = 1 << bits.Len64(uint64(entries-1))
	x.table.Store(new(make(chains, min(leastChains, x.most))))
}

func (x *index) chains() chains { return *x.table.Load() }

func (c chains) of(hash uint64) *atomic.Pointer[Entry] { return &c[hash&uint64(len(c)-1)] }

func (c chains) push(e *Entry) {
	head := c.of(e.key.hash)
	e.next.Store(head.Load())
	head.Store(e)
}

func (x *index) chain(hash uint64) *atomic.Pointer[Entry] { return x.chains().of(hash) }

func (x *index) find(hash uint64) *Entry {
	e := x.chain(hash).Load()
	for e != nil && e.key.hash != hash {
		e = e.next.Load()
	}
	return e
}

func (x *index) all(yield func(*Entry) bool) {
	chains := x.chains()
	for i := range chains {
		for e := chains[i].Load(); e != nil; e = e.next.Load() {
			if !yield(e) {
				return
			}
		}
	}
}

func (x *index) add(e *Entry) {
	if size := int64(len(x.chains())); x.len >= size/2 && size < x.most {
		x.grow(min(size*indexGrowth, x.most))
	}
	x.chains().push(e)
	x.len++
}

func (x *index) grow(size int64) {
	old, grown := x.chains(), make(chains, size)
	for i := range old {
		for e := old[i].Load(); e != nil; {
			next := e.next.Load()
			grown.push(e)
			e = next
		}
	}
	x.table.Store(&grown)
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
