package coherence

import (
	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// host does to a member's store what its node decides. Member.mu is held.
type host struct{ *Member }

type remoteFence struct {
	from protocol.ID
	seq  uint64
}

func (h host) Send(to protocol.ID, m *protocol.Message) { h.bus.send(h.address(to), m.Encode()) }

func (h host) Raise(from protocol.ID, fence uint64, payload []byte) {
	if h.isSibling(from) {
		return
	}
	key, w := remoteFence{from, fence}, h.db.WriteOf(parseNotice(payload, h.db))
	if isDeferred(payload) {
		h.raised[key] = h.bus.store.DeferRemote(w, func() { h.step(func(protocol.Time) { h.node.Demand(from) }) })
	} else {
		h.raised[key] = h.bus.store.RaiseRemote(w)
	}
}

func (h host) Lower(from protocol.ID, fence uint64, committed []byte) {
	key := remoteFence{from, fence}
	f := h.raised[key]
	if delete(h.raised, key); committed == nil || f == nil {
		f.Release(nil)
		return
	}
	n := parseNotice(committed, h.db)
	w := h.db.WriteOf(n)
	f.Mark(n.Mark)
	if !h.NeedsRoster() {
		w.Doubt() // without a roster, the sender may be on a clone of the database
	}
	f.Release(w)
}

// Apply patches nothing: without a fence, the order of writes is not known.
func (h host) Apply(from protocol.ID, committed []byte) {
	if committed != nil && !h.isSibling(from) {
		n := parseNotice(committed, h.db)
		f := h.bus.store.RaiseRemote(h.db.WriteOf(n))
		if h.scheme != protocol.Loose { // or else a clone's mark could hide a change in our own log
			f.Mark(n.Mark)
		}
		f.ReleaseAll()
	}
}

// Flush also forgets the catalog, since what was missed may have been DDL.
func (h host) Flush() {
	if h.db.Distrust(h.bus.store); !h.used.Load() {
		return // no statement has run, so nothing is known
	}
	h.bus.counts.flushes.Add(1)
	w := h.db.NewWrite()
	w.AddSchema("")
	h.bus.store.RaiseRemote(w).Because(reason.Resync).Commit()
}

func (h host) ServeUntil(t protocol.Time) {
	if h.lease.Renew(store.Instant(t)); t > now() && !h.hasServed() {
		close(h.serving)
	}
}
