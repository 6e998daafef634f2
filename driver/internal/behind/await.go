package behind

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// How long a statement waits for a write that it depends on.
const (
	demandEvery = 100 * time.Millisecond
	// ownLockPatience and peerLockPatience are for a transaction that may itself
	// be in the flush's way. A peer does not say whether its flush is blocked.
	ownLockPatience  = 200 * time.Millisecond
	peerLockPatience = time.Second
	peerPatience     = 4 * time.Second
	// stallPatience is for a flush of this process that has failed, and workLimit for one that has not.
	stallPatience = 5 * time.Second
)

// errStalled is for a statement that depends on a write which cannot be flushed.
var errStalled = errors.New("sqlcache: the statement was not sent, since it depends on a write-behind UPDATE that cannot be flushed: " +
	"another transaction holds its row, or the database cannot be reached")

// Await returns once the database has every write that was acknowledged before
// the call, and that a step may depend on. A nil step depends on all.
func (q *Queue) Await(ctx context.Context, s Session, step *dialect.Step) error {
	fences := q.store.DeferredFences()
	if len(fences) > 0 && step != nil {
		reach := s.Reach(ctx, *step)
		fences = slices.DeleteFunc(fences, func(f *store.Fence) bool { return !reach.Everything && !f.Bears(reach.Footprint) })
	}
	return q.await(ctx, s, fences)
}

func (q *Queue) await(ctx context.Context, s Session, fences []*store.Fence) error {
	if len(fences) == 0 {
		return nil
	}
	q.counts.waits.Add(1)
	w := wait{counts: &q.counts, session: s, began: time.Now()}
	for _, f := range fences {
		f.Demand()
	}
	ticker := time.NewTicker(demandEvery)
	defer ticker.Stop()
	for _, f := range fences {
		if err := w.until(ctx, f, ticker.C); err != nil {
			return err
		}
	}
	return nil
}

// A wait is one statement's.
type wait struct {
	counts  *counts
	session Session
	began   time.Time
}

// until may go ahead of a write that is waiting for the session's own lock. The write
// then comes after its transaction, just as it would have if it had been sent at once.
func (w *wait) until(ctx context.Context, f *store.Fence, tick <-chan time.Time) error {
	if w.hasWritten(f) {
		w.counts.overtaken.Add(1)
		return nil
	}
	for asked := false; ; f.Demand() {
		select {
		case <-f.Lowered():
			return nil
		default:
		}
		waited := time.Since(w.began)
		if !asked && (f.Remote() && waited >= peerLockPatience || f.Stalled() && waited >= ownLockPatience) {
			if asked = true; w.session.Locks(ctx, f.Notice().Changes) {
				w.counts.overtaken.Add(1)
				return nil
			}
		}
		switch {
		case f.Remote() && (f.Stalled() || waited >= peerPatience):
			f.Stall() // so that the next statement does not wait too
			w.counts.timeouts.Add(1)
			return nil
		case f.Stalled() && waited >= stallPatience, waited >= workLimit:
			w.counts.timeouts.Add(1)
			return errStalled
		}
		select {
		case <-f.Lowered():
			return nil
		case <-tick:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// hasWritten reports whether the session's transaction is known to have locked the fence's one row.
func (w *wait) hasWritten(f *store.Fence) bool {
	own, fenced := w.session.Uncommitted(), f.Notice().Changes
	if own.Empty() || !w.session.InTransaction() || len(fenced) != 1 || len(fenced[0].Old) == 0 {
		return false
	}
	return slices.ContainsFunc(own.Changes(), func(c odg.Change) bool {
		return c.Certain && c.Table == fenced[0].Table &&
			!slices.ContainsFunc(fenced[0].Old, func(cell odg.Cell) bool { return c.Old.Get(cell.Column) != cell.Value })
	})
}
