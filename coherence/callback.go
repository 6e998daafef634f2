package coherence

import (
	"context"
	"slices"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// Under the callback schemes, a transaction's fences go up at the peers statement
// by statement, and its commit then needs none. A peer answers without waiting for
// its own transactions, and its reads go to the database rather than wait for ours,
// so a callback is never part of a deadlock.

// maxCallbacks is how many of a transaction's statements are fenced row by row.
// Later ones are fenced by table, since each hit at a peer looks at every fence.
const maxCallbacks = 16

// callbacks are the fences of a transaction that has yet to commit.
type callbacks struct {
	fences []uint64
	tables []odg.Table // that are fenced whole
	// encoder is as it was at the first, so that it can tell whether touch has been lost since.
	encoder encoder
}

// CallBack fences, at the peers, what an open transaction has written since the
// last call, and waits until they know. If w is then fenced for its commit,
// Announce takes over. Whatever becomes of it, Withdraw must follow.
func (m *Member) CallBack(ctx context.Context, w *store.Write) {
	changes := w.TakeUntold()
	if !m.NeedsRoster() || len(changes) == 0 {
		return
	}
	var c *callbacks
	m.step(func(protocol.Time) {
		if c = m.callbacks[w]; c == nil {
			c = &callbacks{encoder: m.newEncoder()}
			m.callbacks[w] = c
		}
	})
	if c != nil && len(c.fences) >= maxCallbacks {
		changes = c.escalate(changes)
	}
	if c == nil || len(changes) == 0 {
		return
	}
	seq := m.fence(c.encoder.encode(store.Notice{Changes: changes}, maxFenceBytes))
	c.fences = append(c.fences, seq)
	_ = m.wait(ctx, m.party, seq) // the commit waits again
}

// escalate returns changes to the whole of each table that is not yet fenced so.
func (c *callbacks) escalate(changes []odg.Change) (wide []odg.Change) {
	for i := range changes {
		if table := changes[i].Table; !slices.Contains(c.tables, table) {
			c.tables, wide = append(c.tables, table), append(wide, odg.Change{Table: table})
		}
	}
	return wide
}

// Withdraw ends the callbacks of a transaction that is over, unless its commit has taken them over.
func (m *Member) Withdraw(w *store.Write) {
	if m == nil {
		return
	}
	m.step(func(t protocol.Time) {
		if c := m.callbacks[w]; c != nil {
			delete(m.callbacks, w)
			w.Untell()
			for _, seq := range c.fences {
				m.party.Release(t, seq, nil)
			}
		}
	})
}

// takeCallbacks returns the fences that cover f at the peers already, if there are such.
func (m *Member) takeCallbacks(f *store.Fence) (fences []uint64) {
	if w := f.Told(); w != nil {
		m.step(func(protocol.Time) {
			if c := m.callbacks[w]; c != nil && c.encoder.trusted() {
				delete(m.callbacks, w)
				w.Untell()
				fences = c.fences
			}
		})
	}
	return fences
}
