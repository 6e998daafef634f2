// Package coherence keeps the caches of several processes coherent over NATS.
// It is the adapter between the protocol, which has no clock or socket, and a
// handle's store. Programs use it through the cache_nats option; of this
// package, only Survey and Serve are meant for them.
package coherence

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const (
	// linkInterval is how often the state of the connection is looked at. A
	// caller's connection has callbacks of its own, which are not ours to replace.
	linkInterval = 50 * time.Millisecond
	// queueLength bounds the messages that wait to be sent, and to be handled.
	queueLength = 4096
	// closeTimeout bounds the wait to send the last messages.
	closeTimeout = time.Second
)

// A Bus is one handle's use of NATS. Nothing in it blocks a query: a message
// that cannot be sent at once is dropped, as the protocol allows.
type Bus struct {
	store   *store.Store
	name    string
	answer  admin.Answerer
	options []nats.Option
	counts  counts
	locking lockCounts
	owning  ownerCounts
	log     stateLog

	conn        atomic.Pointer[nats.Conn] // nil until there is one
	sharing     atomic.Pointer[Sharing]   // nil unless its members share results
	connected   atomic.Bool
	serverLimit atomic.Int64  // on a message's size
	tried       chan struct{} // closed once the first attempt to connect has ended
	outbox      chan outgoing
	closing     chan struct{}
	running     sync.WaitGroup

	mu      sync.Mutex // guards members; taken before Member.mu
	members []*Member
}

// An outgoing is a message, or else a mark in the queue.
type outgoing struct {
	subject string
	data    []byte
	flushed chan struct{} // closed when all before it have been published
}

type counts struct {
	sent, received, bytesSent, bytesReceived    atomic.Uint64
	unreadable, flushes, writes, unacknowledged atomic.Uint64
}

// Open returns a bus for the store's options. It fails only if they are wrong.
func Open(s *store.Store, name string) (_ *Bus, err error) {
	b := &Bus{
		store: s, name: name,
		tried: make(chan struct{}), outbox: make(chan outgoing, queueLength), closing: make(chan struct{}),
	}
	b.log.Logger = s.Options().Logger.With("name", b.name)
	if b.options, err = connectOptions(s.Options().NATS, b.name); err != nil {
		return nil, err
	}
	return b, nil
}

// Start connects in the background: NATS need not be up. answer is for the CLI.
func (b *Bus) Start(answer admin.Answerer) {
	if b != nil {
		b.answer = answer
		b.running.Go(b.watch)
		b.running.Go(b.publish)
	}
}

// watch keeps a connection, and tells the members when it comes and goes.
func (b *Bus) watch() {
	config := b.store.Options().NATS
	var tried sync.Once
	var reconnects uint64
	var surveys []*nats.Subscription
	ticker := time.NewTicker(linkInterval)
	defer ticker.Stop()
	for round := 0; ; round++ {
		conn := b.conn.Load()
		var err error
		if (conn == nil || conn.IsClosed() && config.Conn == nil) && round%4 == 0 {
			if conn = config.Conn; conn == nil {
				conn, err = nats.Connect(config.URL, b.options...)
			}
			if err == nil {
				surveys = b.adopt(conn)
			}
		}
		up := conn != nil && conn.IsConnected()
		if up {
			b.serverLimit.Store(conn.MaxPayload())
		}
		if up && conn.Stats().Reconnects != reconnects {
			reconnects = conn.Stats().Reconnects
			b.link(false) // it was down between two looks
		}
		b.link(up)
		b.log.link(up, err)
		b.log.hits(b.active())
		tried.Do(func() { close(b.tried) })
		select {
		case <-ticker.C:
		case <-b.closing:
			for _, sub := range surveys {
				_ = sub.Unsubscribe() // it fails only if there is nothing to end
			}
			return
		}
	}
}

func (b *Bus) adopt(conn *nats.Conn) []*nats.Subscription {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.conn.Store(conn)
	for _, m := range b.members {
		m.subscribe(conn)
	}
	return b.listen(conn)
}

func (b *Bus) link(up bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.connected.Swap(up) != up {
		for _, m := range b.members {
			m.link(up)
		}
	}
}

func (b *Bus) send(subject string, data []byte) {
	select {
	case b.outbox <- outgoing{subject: subject, data: data}:
	default:
	}
}

// publish has a goroutine to itself because Publish blocks on a full socket.
func (b *Bus) publish() {
	for {
		var msg outgoing
		select {
		case msg = <-b.outbox:
		case <-b.closing:
			return
		}
		if msg.flushed != nil {
			close(msg.flushed)
		} else {
			b.transmit(msg)
		}
	}
}

func (b *Bus) transmit(msg outgoing) {
	if conn := b.conn.Load(); conn != nil && conn.Publish(msg.subject, msg.data) == nil {
		b.counts.sent.Add(1)
		b.counts.bytesSent.Add(uint64(len(msg.data)))
	}
}

// maxPayload returns the most that a message's payload may take.
func (b *Bus) maxPayload() int {
	const most, header = 256 << 10, 64
	if limit := int(b.serverLimit.Load()); limit > 0 {
		return min(most, limit-header)
	}
	return most
}

// flush waits a little for NATS to have all that was sent.
func (b *Bus) flush() {
	conn := b.conn.Load()
	if conn == nil || !b.connected.Load() {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	flushed := make(chan struct{})
	select {
	case b.outbox <- outgoing{flushed: flushed}:
		_ = sleep(ctx, closeTimeout, flushed)
		_ = conn.FlushWithContext(ctx) // peers can do without the goodbye
	default:
	}
}

// Close is called once every member has been closed.
func (b *Bus) Close() {
	if b == nil {
		return
	}
	close(b.closing)
	b.running.Wait()
	if conn := b.conn.Load(); conn != nil && b.store.Options().NATS.Conn == nil {
		conn.Close()
	}
}

func (b *Bus) active() []*Member {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(b.members), func(m *Member) bool { return m.dormant.Load() })
}

// Stats returns the counters, and the state of the members.
func (b *Bus) Stats() *sqlcache.ClusterStats {
	if b == nil {
		return nil
	}
	c := &b.counts
	s := &sqlcache.ClusterStats{
		Name: b.name, Coherence: string(b.store.Options().Coherence), Connected: b.connected.Load(), WaitingFor: []string{},
		Flushes: c.flushes.Load(), Writes: c.writes.Load(), UnacknowledgedWrites: c.unacknowledged.Load(),
		MessagesSent: c.sent.Load(), MessagesReceived: c.received.Load(),
		BytesSent: c.bytesSent.Load(), BytesReceived: c.bytesReceived.Load(), Unreadable: c.unreadable.Load(),
	}
	members := b.active()
	s.Coherent = len(members) > 0
	for _, m := range members {
		status := m.status()
		s.Coherent, s.Peers = s.Coherent && status.Serving, max(s.Peers, status.Peers)
		s.WaitingFor = append(s.WaitingFor, status.WaitingFor...)
	}
	return s
}
