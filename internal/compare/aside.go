package main

import (
	"slices"

	"github.com/dgraph-io/ristretto/v2"
)

// A cacheAside is what a team would write in sqlcache's place: typed values in
// ristretto, read before the database and deleted after a write. It has the
// pattern's race, in which a slow read stores a row that a write has replaced.
type cacheAside struct {
	cache *ristretto.Cache[uint64, []item]
}

func newCacheAside() (*cacheAside, error) {
	cache, err := ristretto.NewCache(&ristretto.Config[uint64, []item]{NumCounters: 1e6, MaxCost: 256 << 20, BufferItems: 64})
	return &cacheAside{cache}, err
}

func asideKey(s shape, key int) uint64 { return uint64(key)<<8 | uint64(s) }

func (a *cacheAside) read(w *worker, c *call) ([]item, error) {
	key := asideKey(c.shape, c.key)
	if rows, ok := a.cache.Get(key); ok {
		return rows, nil
	}
	w.fetched++
	rows, err := w.fetch(w.side.db, c)
	if err == nil {
		const itemBytes = 48
		a.cache.Set(key, slices.Clone(rows), int64(len(rows))*itemBytes)
	}
	return rows, err
}

// wrote deletes the results that show the item. No cell writes a row of a cached range.
func (a *cacheAside) wrote(id int) {
	a.cache.Del(asideKey(oneRow, id))
	a.cache.Del(asideKey(shelfSums, id/shelfSize))
}
