package odg

import "hash/maphash"

var pointSeed = maphash.MakeSeed()

func (v *Value) hash() uint32 {
	h := maphash.Comparable(pointSeed, v.n) + uint64(v.kind)
	if v.s != "" {
		h ^= maphash.String(pointSeed, v.s)
	}
	return uint32(h)
}

// A pointTable finds buckets by hash, with linear probing. Unlike a map it
// reaches one in a single read of memory, and shrinks as it empties.
type pointTable[T any] struct {
	buckets []bucket[T] // a power of two in number, and at least a quarter of them empty
	used    int
}

// find returns the place of the hash's bucket, or else the empty one where it would go.
func (t *pointTable[T]) find(hash uint32) int {
	mask := len(t.buckets) - 1
	i := int(hash) & mask
	for t.buckets[i].head != nil && t.buckets[i].hash != hash {
		i = (i + 1) & mask
	}
	return i
}

func (t *pointTable[T]) get(hash uint32) bucket[T] {
	if t.used == 0 {
		return bucket[T]{}
	}
	return t.buckets[t.find(hash)]
}

func (t *pointTable[T]) add(l *link[T]) {
	if 4*(t.used+1) > 3*len(t.buckets) {
		t.resize(max(2, 2*len(t.buckets)))
	}
	hash := uint32(l.low.rank)
	b := &t.buckets[t.find(hash)]
	if b.add(l); b.len == 1 {
		b.hash = hash
		t.used++
	}
}

func (t *pointTable[T]) remove(l *link[T]) {
	gap := t.find(uint32(l.low.rank))
	if t.buckets[gap].remove(l); t.buckets[gap].len > 0 {
		return
	}
	// Each later bucket of the run moves back, unless that would put it before its own place.
	mask := len(t.buckets) - 1
	for i := (gap + 1) & mask; t.buckets[i].head != nil; i = (i + 1) & mask {
		if (i-int(t.buckets[i].hash))&mask >= (i-gap)&mask {
			t.buckets[gap], t.buckets[i], gap = t.buckets[i], bucket[T]{}, i
		}
	}
	if t.used--; t.used < len(t.buckets)/4-1 {
		t.resize(len(t.buckets) / 2)
	}
}

func (t *pointTable[T]) resize(size int) {
	old := t.buckets
	t.buckets = make([]bucket[T], size)
	for _, b := range old {
		if b.head != nil {
			t.buckets[t.find(b.hash)] = b
		}
	}
}

// at visits the edges filed under v.
func (t *pointTable[T]) at(v *Value, hash uint32, visit visitor[T]) bool {
	for l := t.get(hash).head; l != nil; l = l.next {
		if *l.low.value == *v && !visit(l.edge) {
			return false
		}
	}
	return true
}

func (t *pointTable[T]) each(visit visitor[T]) bool {
	for i := range t.buckets {
		if !t.buckets[i].each(visit) {
			return false
		}
	}
	return true
}
