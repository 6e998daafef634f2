package coherence

import (
	"context"
	"slices"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
)

// A Roster lists the members that can write to a database, by their IDs. It
// must list a member from before its first commit until after its last.
type Roster func(ctx context.Context) ([]uint32, error)

// NeedsRoster reports whether the member must be on a roster to write.
func (m *Member) NeedsRoster() bool { return m != nil && m.fenced.Load() }

// Watch starts reading the roster.
func (m *Member) Watch(roster Roster) {
	read := func() (ids []protocol.ID) {
		if listed, err := roster(m.ctx); err == nil && slices.Contains(listed, m.ID()) {
			for _, id := range listed {
				ids = append(ids, protocol.ID(id))
			}
		}
		m.owners.list(ids)
		return ids
	}
	if m.client != nil {
		m.running.Go(func() { m.client.answer(read) })
		return
	}
	m.running.Go(func() {
		ticker := time.NewTicker(protocol.RosterInterval)
		defer ticker.Stop()
		for m.NeedsRoster() {
			began := now()
			if ids := read(); ids != nil {
				m.step(func(t protocol.Time) { m.party.Roster(began, t, ids) })
			}
			select {
			case <-ticker.C:
			case <-m.ctx.Done():
				return
			}
		}
	})
}

// SetDormant says whether the member's server seems to be gone for good. Its
// lack of hits is then nothing to report, though it still does its part.
func (m *Member) SetDormant(dormant bool) {
	if m != nil {
		m.dormant.Store(dormant)
	}
}

// Unsound is for a member that finds that it cannot keep its place on the roster.
func (m *Member) Unsound(cause string) {
	if m.fenced.Swap(false) {
		m.step(m.node.Unsound)
		m.bus.log.Error("sqlcache: "+m.scheme.String()+" needs a roster, and there is none to be had, so no hits are served; "+
			"connect to the database directly (and have any pooler reconnect), or set cache_coherence=broadcast on every process", "cause", cause)
	}
}
