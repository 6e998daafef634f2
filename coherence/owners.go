package coherence

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A Sharing is what a handle brings to cache_replicas.
type Sharing struct {
	// Likeness is equal for handles that would make the same results of the same
	// rows, and keep them by the same rules. No others ask one another.
	Likeness string
	// Prime checks the schema and asks what has changed, as a read would, on a
	// connection of the handle's own. It returns that session's view, or nil.
	Prime func(context.Context) *store.View
}

type ownerCounts struct{ hits, served, given, taken, declined, unanswered atomic.Uint64 }

// Share has the members that join from now on share their results. Only the first call counts.
func (b *Bus) Share(s Sharing) { b.sharing.CompareAndSwap(nil, &s) }

// owners is a member's part in cache_replicas: as an asker (errand.go) and as an
// owner (lender.go). Its messages have subjects and queues of their own, so that
// results cannot crowd fences out. Any of them may be lost.
type owners struct {
	*Member
	channel string // the subject that all alike share
	ring    ring
	lender  lender
	letters chan *nats.Msg
	outbox  chan outgoing
	queued  atomic.Int64 // bytes in outbox
	asks    atomic.Uint64

	answersMu sync.Mutex              // guards answers
	answers   map[uint64]chan *letter // by the number of the ask
}

// newOwners returns nil unless the handle shares results.
func newOwners(m *Member, name, server string) *owners {
	sharing := m.bus.sharing.Load()
	if sharing == nil {
		return nil
	}
	o := &owners{
		Member: m, channel: subjectFor("sqlcache.results.", fmt.Sprintf("%d %q %q %q", letterVersion, name, server, sharing.Likeness)),
		ring:    ring{peers: map[protocol.ID]*ringPeer{}},
		letters: make(chan *nats.Msg, queueLength), outbox: make(chan outgoing, queueLength/4), answers: map[uint64]chan *letter{},
	}
	o.lender.init(o, sharing.Prime)
	m.running.Go(o.listen)
	m.running.Go(o.publish)
	return o
}

func (o *owners) subscribe(conn *nats.Conn) (subscriptions []*nats.Subscription) {
	if o == nil {
		return nil
	}
	for _, to := range []protocol.ID{0, o.id} {
		if sub, err := conn.ChanSubscribe(o.mailbox(to), o.letters); err == nil { // or else conn has closed
			subscriptions = append(subscriptions, sub)
		}
	}
	o.post(0, &letter{kind: hello})
	return subscriptions
}

func (o *owners) mailbox(to protocol.ID) string {
	if to == 0 {
		return o.channel
	}
	return clientAddress(o.channel, to)
}

// list takes a reading of the roster.
func (o *owners) list(roster []protocol.ID) {
	if o != nil && roster != nil {
		o.ring.list(roster)
	}
}

// leave uses the bus's queue, which is flushed before the member closes.
func (o *owners) leave() {
	if o != nil {
		o.bus.send(o.channel, (&letter{kind: farewell, from: o.id}).encode())
	}
}

// post reports whether l is on its way. It is not if it is too large for NATS, or for the queue.
func (o *owners) post(to protocol.ID, l *letter) bool {
	const usualLimit, leastRoom = 1 << 20, 2 << 20
	l.from = o.id
	data, limit := l.encode(), o.bus.serverLimit.Load()
	if limit == 0 {
		limit = usualLimit
	}
	size := int64(len(data))
	if size > limit {
		return false
	}
	if o.queued.Add(size) <= max(leastRoom, o.bus.store.Options().Size/16) {
		select {
		case o.outbox <- outgoing{subject: o.mailbox(to), data: data}:
			return true
		default:
		}
	}
	o.queued.Add(-size)
	return false
}

func (o *owners) publish() {
	for {
		select {
		case msg := <-o.outbox:
			o.bus.transmit(msg)
			o.queued.Add(-int64(len(msg.data)))
		case <-o.ctx.Done():
			return
		}
	}
}

func (o *owners) listen() {
	ticker := time.NewTicker(helloInterval)
	defer ticker.Stop()
	for {
		select {
		case msg := <-o.letters:
			o.open(msg.Data)
		case <-ticker.C:
			o.post(0, &letter{kind: hello})
			o.ring.forget(store.Now())
			o.lender.expire(store.Now())
		case <-o.ctx.Done():
			o.lender.expire(store.Now().Add(2 * ticketLasts))
			return
		}
	}
}

// open takes letters in order, so that an ask finds the result that its sender has just given.
func (o *owners) open(data []byte) {
	counts := &o.bus.counts
	counts.received.Add(1)
	counts.bytesReceived.Add(uint64(len(data)))
	l, err := decodeLetter(data)
	if err != nil {
		counts.unreadable.Add(1)
		o.bus.log.unreadable(err)
		return
	}
	switch {
	case l.from == o.id: // a caller's connection may echo
	case l.kind == hello:
		if o.ring.greet(l.from, store.Now()) {
			o.post(l.from, &letter{kind: hello})
		}
	case l.kind == farewell:
		o.ring.update(l.from, func(p *ringPeer) { p.heard = store.Now().Add(-2 * helloLasts) })
	case l.kind < working:
		o.lender.receive(l)
	default:
		o.answered(l)
	}
}

// ReplicaStats returns nil unless cache_replicas is set.
func (b *Bus) ReplicaStats() *sqlcache.ReplicaStats {
	if b == nil || b.store.Options().Replicas == 0 {
		return nil
	}
	c := &b.owning
	s := &sqlcache.ReplicaStats{
		Copies: b.store.Options().Replicas, Hits: c.hits.Load(), Served: c.served.Load(), Given: c.given.Load(), Taken: c.taken.Load(),
		Declined: c.declined.Load(), Unanswered: c.unanswered.Load(),
	}
	for _, m := range b.active() {
		if m.owners != nil {
			s.Peers = max(s.Peers, len(m.owners.ring.live(store.Passport{}, m.NeedsRoster(), store.Now())))
		}
	}
	return s
}
