package store

import (
	"context"
	"slices"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
)

// How old a fence may grow while a read waits for it. An older one is probably
// waiting for a lock, which a read of the database would not.
const (
	// patchPatience is for a result that the write is expected to patch.
	patchPatience = 20 * time.Millisecond
	// peerPatience is for a peer's write, which may have returned already, with
	// its release on the way.
	peerPatience = 2 * time.Millisecond
)

// Await is Lookup after a short wait for the fences that are in the way. It
// ignores those raised after it began: their writes are concurrent with this read.
func (s *Store) Await(ctx context.Context, k *Key) (*Entry, reason.Reason) {
	began := Now()
	for {
		e, why, fence := s.lookup(k, nil, began)
		if fence == nil || fence.Deferred() { // which is in no hurry to come down
			return e, why
		}
		if !wait(ctx, fence.lowered, time.Duration(fence.worthAwaiting(s.entries.find(k.hash()))-Now())) {
			return nil, why
		}
	}
}

// worthAwaiting returns until when a read should wait for f, which hides e. e may be nil.
func (f *Fence) worthAwaiting(e *Entry) Instant {
	switch {
	case e != nil && e.patchable:
		return f.raised.Add(patchPatience)
	case f.remote:
		return f.raised.Add(peerPatience)
	case e != nil && f.narrows.Load() && !f.widened.Load() && lacksValues(f.write.all(), e.footprint):
		// Under a stream of such writes, e would otherwise never be seen.
		due, patience := f.raised.Add(time.Duration(f.write.db.narrowing.Load())), min(max(4*e.took, peerPatience), patchPatience)
		if due < Now().Add(patience) {
			return due.Add(patience)
		}
	}
	return 0
}

// Narrows notes that the write is fetching values that its text does not give,
// and so may prove to affect less than is fenced.
func (f *Fence) Narrows() {
	if f != nil {
		f.narrows.Store(true)
	}
}

// noteNarrowing requires d.mu.
func (d *Database) noteNarrowing(f *Fence) {
	if f.narrows.Load() {
		took, usual := int64(min(time.Duration(Now()-f.raised), 2*patchPatience)), d.narrowing.Load()
		d.narrowing.Store(usual + (took-usual)/8)
	}
}

// lacksValues reports whether each change that affects the footprint leaves out a column that it tests.
func lacksValues(changes []odg.Change, footprint odg.Footprint) bool {
	for i := range changes {
		for j := range footprint {
			c := &changes[i]
			unknown := func(name string) bool {
				return c.Verb != odg.Insert && !c.Old.Get(name).Known() || c.Verb != odg.Delete && !c.New.Get(name).Known()
			}
			if footprint[j:j+1].AffectedBy(c) && !slices.ContainsFunc(footprint[j].Where.Columns().Names(), unknown) {
				return false
			}
		}
	}
	return true
}

func wait(ctx context.Context, event <-chan struct{}, d time.Duration) (happened bool) {
	if d <= 0 {
		return false
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-event:
		return true
	case <-timer.C:
	case <-ctx.Done():
	}
	return false
}
