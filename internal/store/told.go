package store

import (
	"slices"

	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// holdingRooms is how many times PeerRoom is set aside: once for the peers'
// footprints, and the rest for the copies of the store's own that are kept to send them.
const holdingRooms = 3

// PeerRoom returns the bytes that peers' footprints may take.
func (s *Store) PeerRoom() int64 {
	if s.options.Coherence != sqlcache.CoherenceCallbackAll {
		return 0
	}
	return s.options.Size / 16
}

// TakeUntold returns the changes that w has gained since the last call, for peers
// to hear of before the commit. It returns none once that would not be all.
func (w *Write) TakeUntold() []odg.Change {
	if w.Empty() || !w.listed() {
		return nil
	}
	untold := w.changes[w.told:]
	w.told = len(w.changes)
	return untold
}

// Untell has TakeUntold start again, for when the fences that told of w are no longer its own.
func (w *Write) Untell() { w.told = 0 }

// listed reports whether w is no more than its list of changes.
func (w *Write) listed() bool {
	return !slices.ContainsFunc(w.covers, func(c cover) bool { return c.overflowed })
}

// Told returns the fence's write if TakeUntold has returned all that is fenced, and otherwise nil.
func (f *Fence) Told() *Write {
	if w := f.write; w.told > 0 && w.told == len(w.changes) && w.listed() && !f.Widened() {
		return w
	}
	return nil
}
