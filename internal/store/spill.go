package store

import (
	"cmp"
	"errors"
	"sync/atomic"

	"github.com/sqlcache-go/sqlcache/internal/disk"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A spill is where an entry's rows are, in a store with a disk. Only they move:
// the entry stays in the index and the graph, so that all which keeps a result in
// memory from being served keeps one on disk from it too.
type spill struct {
	rows   atomic.Pointer[Result] // nil while they are on disk alone; set under Store.mu
	record disk.Record            // guarded by Store.mu
	packed bool                   // likewise; the record has passed to a packed
}

// Rows returns the result of an entry that a lookup has just given. It returns
// nil if the disk has lost it, and the entry is then gone.
func (s *Store) Rows(e *Entry) *Result {
	if e.result != nil {
		return e.result
	}
	return s.tier.load(e)
}

// resident returns e's rows if they are in memory.
func (e *Entry) resident() *Result {
	if e.spill != nil {
		return e.spill.rows.Load()
	}
	return e.result
}

// MaxResult returns the size of the largest result that s takes. With a disk,
// cache_max_entry only says which of them memory may keep.
func (s *Store) MaxResult() int64 {
	const usual = 4 << 20
	if s.tier == nil {
		return s.options.MaxEntry
	}
	return max(s.options.MaxEntry, min(usual, s.options.Size/4, s.options.DiskSize/2))
}

// adopt requires Store.mu, and that no reader can have found e yet.
func (t *tier) adopt(e *Entry) {
	if t == nil {
		return
	}
	if old := t.attic.byHash[e.key.hash]; old != nil {
		t.attic.drop(t.store, old)
	}
	if e.spill != nil {
		t.spilled++
	}
	if e.result == nil {
		return
	}
	size := e.result.Size()
	e.spill = &spill{}
	e.spill.rows.Store(e.result)
	if e.result, t.rowBytes = nil, t.rowBytes+size; size > t.store.options.MaxEntry {
		t.refused[e] = struct{}{}
	}
}

// release requires Store.mu.
func (t *tier) release(e *Entry) {
	if e.spill == nil {
		return
	}
	rows := e.spill.rows.Load()
	if t.rowBytes -= rows.Size(); rows == nil {
		t.spilled--
	}
	delete(t.refused, e)
	if !e.spill.packed {
		e.spill.record.Release()
	}
}

// move requires Store.mu. It puts a valid entry's rows in memory, or with nil takes them out.
func (t *tier) move(e *Entry, rows *Result) {
	growth := rows.Size() - e.spill.rows.Swap(rows).Size()
	e.cost, e.account.bytes = e.cost+growth, e.account.bytes+growth
	t.rowBytes, t.store.bytes = t.rowBytes+growth, t.store.bytes+growth
	t.spilled -= int64(cmp.Compare(growth, 0))
	delete(t.refused, e)
}

func (t *tier) load(e *Entry) *Result {
	if rows := e.resident(); rows != nil {
		return rows
	}
	s := t.store
	s.mu.Lock()
	record := e.spill.record
	s.mu.Unlock()
	var rows *Result
	encoded, err := record.Read()
	if err == nil {
		rows, err = DecodeResult(encoded)
	}
	if err != nil {
		if !errors.Is(err, disk.ErrLost) {
			t.fail(err)
		}
		s.evicted(e)
		t.signal()
		return nil
	}
	t.hits.Add(1)
	// One request may be part of a scan. The record stays, so that leaving memory again is free.
	if size := rows.Size(); e.requests.Load() > 1 && size <= s.options.MaxEntry {
		s.mu.Lock()
		if !e.invalid.Load() && e.resident() == nil && s.bytes+size <= s.budget() {
			t.move(e, rows)
		}
		s.mu.Unlock()
		t.admit()
	}
	return rows
}

// unpack returns the entry that is packed under a hash, or that another caller has just unpacked.
func (t *tier) unpack(hash uint64) *Entry {
	s := t.store
	s.mu.Lock()
	unpacked := t.attic.unpack(s, hash)
	if unpacked != nil {
		unpacked.requests.Store(1) // or it could be packed again before it is read
	}
	e := s.entries.find(hash)
	s.mu.Unlock()
	if unpacked != nil && t.admit() {
		t.awaitRoom()
	}
	return e
}

// invalidate requires Store.mu. It returns how many packed entries the changes affected.
func (t *tier) invalidate(changes []odg.Change, cause reason.Reason) (dropped int) {
	if t != nil {
		t.attic.invalidate(t.store, changes, func(a *Account) {
			a.countInvalidation(cause)
			dropped++
		})
	}
	return dropped
}

// packedEntries requires Store.mu.
func (t *tier) packedEntries() int64 {
	if t == nil {
		return 0
	}
	return int64(len(t.attic.byHash))
}

// stats requires Store.mu.
func (t *tier) stats() *sqlcache.DiskStats {
	if t == nil {
		return nil
	}
	stats := &sqlcache.DiskStats{
		Hits: t.hits.Load(), Writes: t.writes.Load(), Errors: t.errors.Load(),
		Entries: t.spilled + t.packedEntries(), Bytes: t.folder.Bytes(), MaxBytes: t.store.options.DiskSize,
	}
	if problem := t.problem.Load(); problem != nil {
		stats.Problem = *problem
	}
	return stats
}
