package behind

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/journal"
	"github.com/sqlcache-go/sqlcache/internal/hint"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A hitch is why a queue has no journal.
type hitch struct {
	dialect.Refusal
	until store.Instant // when to try again
}

// Ready is called when a connection has been made. Unless it fails, every journal
// that had lost its owner by then has been replayed, or has its writes fenced.
func (q *Queue) Ready(ctx context.Context) error {
	if q.folder == "" || q.searched.Load() {
		return nil
	}
	writes := q.options.Mode == sqlcache.ModeOn && !hint.FromContext(ctx).Listens
	err := q.do(ctx, func(ctx context.Context) error {
		if q.searched.Load() {
			return nil
		}
		if err := q.search(ctx); err != nil {
			return fmt.Errorf("sqlcache: the writes left in %s cannot be replayed: %s", q.folder, q.describe(err))
		}
		if writes {
			q.enrol(ctx, 0)
		}
		q.searched.Store(true)
		return nil
	})
	if errors.Is(err, errClosed) {
		return nil
	}
	return err
}

// backlog returns the handle's own, making it if it can.
func (q *Queue) backlog(ctx context.Context) (*backlog, dialect.Refusal) {
	if b := q.own.Load(); b != nil {
		return b, dialect.Refusal{}
	}
	if h := q.hitch.Load(); h == nil || store.Now() >= h.until {
		_ = q.do(ctx, func(ctx context.Context) error { // failing, there is still none
			if q.hitch.Load() == h {
				q.enrol(ctx, time.Second)
			}
			return nil
		})
	}
	if b, h := q.own.Load(), q.hitch.Load(); b == nil && h != nil {
		return nil, h.Refusal
	} else if b != nil {
		return b, dialect.Refusal{}
	}
	return nil, dialect.Refusal{Reason: reason.JournalFailed, Detail: string(errClosed)}
}

// enrol makes a journal and its marker. A journal without a marker is never
// replayed, so it takes no write before that has committed. Failing, it is not tried again for a while.
func (q *Queue) enrol(ctx context.Context, pause time.Duration) {
	if q.own.Load() != nil || q.closed.Load() {
		return
	}
	fail := func(why reason.Reason, detail string) {
		q.hitch.Store(&hitch{dialect.Refusal{Reason: why, Detail: detail}, store.Now().Add(pause)})
	}
	l, err := q.connect(ctx, nil)
	if err != nil {
		fail(reason.JournalFailed, q.describe(err))
		return
	}
	j, err := q.folder.Create(journal.Header{Database: l.identity.Database, Role: l.identity.Role, Settings: l.identity.Settings})
	if err != nil {
		fail(reason.JournalFailed, err.Error())
		return
	}
	for deadline := time.Now().Add(pause); ; time.Sleep(restAfter) {
		if _, err = l.Marker(ctx, dialect.MarkerAdd, j.ID, journal.Mark{}.String()); err == nil || !l.blocks(err) || time.Now().After(deadline) {
			break
		}
	}
	if err != nil {
		_ = j.Remove() // an empty one that is left is removed by the next to find it
		if fault, code := l.Judge(err); fault == dialect.Missing || fault == dialect.Refused {
			fail(reason.NoMarker, code)
		} else {
			fail(reason.JournalFailed, q.describe(err))
		}
		q.disconnect()
		return
	}
	q.own.Store(&backlog{journal: j, grammar: l.Grammar(), guards: map[guardKey]*guard{}})
	q.hitch.Store(nil)
}

// retire removes a journal that is done with, and then its marker.
func (q *Queue) retire(ctx context.Context, b *backlog) {
	q.own.CompareAndSwap(b, nil)
	q.adopted = slices.DeleteFunc(slices.Clone(q.adopted), func(other *backlog) bool { return other == b })
	if b.journal.Remove() != nil {
		return
	}
	// A marker that is left behind is only a row too many.
	for deadline := time.Now().Add(time.Second); time.Now().Before(deadline); time.Sleep(restAfter) {
		l, err := q.connect(ctx, nil)
		if err != nil {
			return
		}
		if _, err = l.Marker(ctx, dialect.MarkerDrop, b.journal.ID, ""); err == nil || !l.blocks(err) {
			l.broken = err != nil
			return
		}
	}
}
