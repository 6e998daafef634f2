package store

import "sync"

// memosPerStore is how many Memos a store's size allows for.
const memosPerStore = 2

func (s *Store) memoBudget() int64 { return s.options.Size / 16 }

// A Memo remembers the analyses of statements, within a share of the store's
// size. When the young half is full it becomes the old half, and what was not
// asked for meanwhile is forgotten. Unlike in ristretto, a Put shows at once.
type Memo[K comparable, V any] struct {
	store *Store

	mu                   sync.RWMutex // guards the fields below
	young, old           map[K]memoItem[V]
	youngBytes, oldBytes int64
}

type memoItem[V any] struct {
	value V
	cost  int64
}

// NewMemo returns an empty Memo. A store has room for two.
func NewMemo[K comparable, V any](s *Store) *Memo[K, V] {
	return &Memo[K, V]{store: s, young: map[K]memoItem[V]{}}
}

// Get returns the value put under key, or the zero V.
func (m *Memo[K, V]) Get(key K) V {
	m.mu.RLock()
	item, young := m.young[key]
	old := false
	if !young {
		item, old = m.old[key]
	}
	m.mu.RUnlock()
	if old {
		m.put(key, item)
	}
	return item.value
}

// Put remembers a value that takes about size bytes, key included.
func (m *Memo[K, V]) Put(key K, value V, size int) {
	const slotSize = 128
	m.put(key, memoItem[V]{value, int64(size + slotSize)})
}

func (m *Memo[K, V]) put(key K, item memoItem[V]) {
	half := m.store.memoBudget() / 2
	if item.cost > half {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	before := m.youngBytes + m.oldBytes
	if m.youngBytes+item.cost > half {
		m.old, m.oldBytes = m.young, m.youngBytes
		m.young, m.youngBytes = map[K]memoItem[V]{}, 0
	}
	m.youngBytes += item.cost - m.young[key].cost
	m.young[key] = item
	m.store.memos.Add(m.youngBytes + m.oldBytes - before)
}
