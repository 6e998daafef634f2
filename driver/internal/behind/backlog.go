package behind

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/journal"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// A backlog is one journal's writes that the database has yet to commit.
type backlog struct {
	journal *journal.Journal
	grammar *dialect.Grammar
	adopted bool

	// Only the queue's goroutine uses these.
	unreported   []refusal // not yet in the file of refusals
	reportFailed bool      // so that some may be there after all

	mu     sync.Mutex // guards the fields below, and those of waitings and guards
	writes []*waiting // in order; without those being flushed
	count  int        // with those
	bytes  int64      // likewise
	// guards are those that a new write may join. A flush takes its own out, so
	// that a reader who waits for them is not kept waiting by later writes.
	guards map[guardKey]*guard
	closed bool
}

// A waiting is a write in a backlog.
type waiting struct {
	*journal.Write
	guard *guard
	size  int64
	// settled is set once it is applied, or refused for the given cause.
	settled bool
	cause   error
}

func bySeq(a, b *waiting) int { return cmp.Compare(a.Seq, b.Seq) }

// A guard is a deferred fence. It is up from before the first of its writes is
// acknowledged until the last is committed.
type guard struct {
	key   guardKey
	fence *store.Fence // nil until the peers have heard of it
	ready chan struct{}
	peers *store.Lease // nil if it has none
}

type guardKey struct {
	table, columns string
	row            string // empty for any
}

const (
	errClosed problem = "the handle is closed"
	errFull   problem = "too many writes are waiting"
)

// A claim is what a write needs in order to enter a backlog.
type claim struct {
	key   guardKey
	rows  int   // how many guards there may be before one stands for any row
	room  int64 // for all the writes
	peers *store.Lease
	// raise raises and announces the fence of the key's row, or else of any.
	raise func(anyRow bool) (*store.Fence, error)
}

// add appends a write to the journal, under a guard. It is not yet synced.
func (b *backlog) add(ctx context.Context, w *journal.Write, c claim) (_ *waiting, first bool, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	wide := guardKey{table: c.key.table, columns: c.key.columns}
	for {
		g := cmp.Or(b.guards[c.key], b.guards[wide])
		if err := b.admits(c.room); err != nil {
			return nil, false, err
		}
		if g != nil && g.fence == nil {
			if err := b.await(ctx, g); err != nil {
				return nil, false, err
			}
			continue
		}
		fresh := g == nil
		if fresh {
			if g = (&guard{key: c.key, ready: make(chan struct{}), peers: c.peers}); len(b.guards) >= c.rows {
				g.key = wide
			}
			err = b.raise(g, c)
		}
		var size int
		if err == nil {
			size, err = b.journal.Append(w)
		}
		if err != nil {
			if fresh {
				b.drop(g)
			}
			return nil, false, err
		}
		entry := &waiting{Write: w, guard: g, size: footprintOf(size)}
		b.writes, b.count, b.bytes = append(b.writes, entry), b.count+1, b.bytes+entry.size
		return entry, fresh, nil
	}
}

// footprintOf estimates the memory of a write whose line in the journal has the given size.
func footprintOf(line int) int64 { return int64(line) + 400 }

func (b *backlog) admits(room int64) error {
	switch {
	case b.closed:
		return errClosed
	case b.bytes >= room:
		return errFull
	default:
		return b.journal.Err()
	}
}

// await, raise and drop require b.mu, and let go of it meanwhile.
func (b *backlog) await(ctx context.Context, g *guard) error {
	b.mu.Unlock()
	defer b.mu.Lock()
	select {
	case <-g.ready:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (b *backlog) raise(g *guard, c claim) (err error) {
	var fence *store.Fence
	b.guards[g.key] = g
	b.mu.Unlock()
	defer func() {
		b.mu.Lock()
		if g.fence = fence; b.closed && err == nil {
			err = errClosed
		}
		close(g.ready)
	}()
	fence, err = c.raise(g.key.row == "")
	return err
}

func (b *backlog) drop(g *guard) {
	if b.guards[g.key] == g {
		delete(b.guards, g.key)
	}
	b.mu.Unlock()
	defer b.mu.Lock()
	g.fence.Release(nil)
}

// take returns the writes to flush. settle must follow.
func (b *backlog) take() []*waiting {
	b.mu.Lock()
	defer b.mu.Unlock()
	writes := b.writes
	b.writes = nil
	maps.DeleteFunc(b.guards, func(_ guardKey, g *guard) bool { return g.fence != nil })
	return writes
}

// settle puts the held ones of the writes taken back, and lowers the fences of the others.
func (b *backlog) settle(taken, held []*waiting, refused []refusal) {
	b.mu.Lock()
	spare := map[*guard]bool{}
	for _, w := range taken {
		w.settled, spare[w.guard] = true, true
		b.count, b.bytes = b.count-1, b.bytes-w.size
	}
	for _, r := range refused {
		r.waiting.cause = r.cause
	}
	// Later writes move under a held one's guard, so that failures do not heap fences up.
	oldest := map[guardKey]*guard{}
	for _, w := range held {
		w.settled, oldest[w.guard.key] = false, cmp.Or(oldest[w.guard.key], w.guard)
		b.count, b.bytes = b.count+1, b.bytes+w.size
	}
	if len(held) > 0 {
		b.writes = slices.Concat(held, b.writes)
		for _, w := range b.writes {
			if g := oldest[w.guard.key]; g != nil {
				spare[w.guard], w.guard = true, g
			}
		}
	}
	for key, g := range oldest {
		delete(spare, g)
		if g.fence.Stall(); b.guards[key] == nil || b.guards[key].fence != nil {
			b.guards[key] = g
		}
	}
	b.mu.Unlock()
	for g := range spare {
		g.fence.Release(nil) // the flush has applied its own changes
	}
}

// trim drops from the journal what the database has, if that is worth the work.
func (b *backlog) trim() {
	const slack = 1 << 20
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.adopted || b.journal.Err() == nil && b.count+len(b.unreported) > 0 && b.journal.Size() < 2*b.bytes+slack {
		return
	}
	kept := make([]*journal.Write, 0, len(b.writes))
	for _, r := range b.unreported {
		kept = append(kept, r.Write)
	}
	for _, w := range b.writes {
		kept = append(kept, w.Write)
	}
	slices.SortFunc(kept, func(a, b *journal.Write) int { return cmp.Compare(a.Seq, b.Seq) })
	_ = b.journal.Trim(kept) // it keeps what it had, and the next flush tries again
}

func (b *backlog) load() (count int, bytes int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.count, b.bytes
}

// done reports whether nothing in the journal is needed any more.
func (b *backlog) done() bool {
	count, _ := b.load()
	return count+len(b.unreported) == 0
}

// outOfTouch reports whether some peer may have lost sight of a fence.
func (b *backlog) outOfTouch() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, g := range b.guards {
		if g.peers != nil && !g.peers.Holds(store.Now()) {
			return true
		}
	}
	return false
}

func (b *backlog) close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
}

func (b *backlog) isClosed() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.closed
}

// abandon lowers the fences of writes that are left to another handle.
func (b *backlog) abandon() {
	b.close()
	fences := map[*store.Fence]bool{}
	for _, w := range b.take() {
		fences[w.guard.fence] = true
	}
	for f := range fences {
		f.ReleaseAll() // an attempt whose outcome nobody saw may have applied them
	}
	b.journal.Close()
}

// outcome waits for a write to be flushed, and returns the database's refusal if any.
func (b *backlog) outcome(ctx context.Context, w *waiting, demand func()) error {
	ctx, cancel := context.WithTimeout(ctx, stallPatience)
	defer cancel()
	for {
		b.mu.Lock()
		settled, cause := w.settled, w.cause
		b.mu.Unlock()
		if settled {
			return cause
		}
		demand()
		select {
		case <-time.After(2 * time.Millisecond):
		case <-ctx.Done():
			return errors.Join(errors.New("sqlcache: a write reached neither the journal nor the database in time, and may yet be applied"), ctx.Err())
		}
	}
}
