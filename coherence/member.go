package coherence

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A Member is one handle among the peers on one database.
type Member struct {
	bus     *Bus
	db      *store.Database
	id      protocol.ID
	subject string          // that all the database's members share
	scheme  protocol.Scheme // as configured
	silent  bool            // it sends no changes: its peers ask the database for them

	lease   store.Lease   // while hits may be served
	serving chan struct{} // closed when they first may
	settled atomic.Bool
	used    atomic.Bool // a view has been made, or a write announced
	joined  protocol.Time
	dormant atomic.Bool
	fenced  atomic.Bool // it is on the roster, and fences its writes

	inbox    chan *nats.Msg
	interest chan struct{}
	ctx      context.Context // ends at Close
	cancel   context.CancelFunc
	running  sync.WaitGroup
	peers    peerInterests

	client    *client     // nil unless the scheme is Server
	directory *directory  // nil if it is told of every write
	locks     *lockClient // nil unless the handle takes locks
	owners    *owners     // nil unless it shares results

	subscriptions []*nats.Subscription // guarded by Bus.mu

	mu        sync.Mutex // guards the fields below
	node      *protocol.Node
	party     protocol.Party // node, or the keeper around it
	callbacks map[*store.Write]*callbacks
	deferred  map[*store.Fence]struct{} // its own, that peers know of
	raised    map[remoteFence]*store.Fence
	waiters   []waiter
	timer     *time.Timer // for node.Tick
	due       protocol.Time
	closed    bool
}

// siblings maps the ID of each Member in this process to its database. They see
// one another's writes there, and must not apply them again.
var siblings sync.Map

// Join makes the handle a peer on db. Every process must give the same name for
// one database, and for server one that also tells it from its clones. If it
// needs a roster, Watch must follow.
func (b *Bus) Join(db *store.Database, name, server string) *Member {
	m := &Member{
		bus: b, db: db, joined: now(),
		subject: subjectFor("sqlcache.db.", name),
		serving: make(chan struct{}), inbox: make(chan *nats.Msg, queueLength), interest: make(chan struct{}, 1),
		raised: map[remoteFence]*store.Fence{}, timer: time.NewTimer(0),
		callbacks: map[*store.Write]*callbacks{}, deferred: map[*store.Fence]struct{}{},
	}
	for taken := true; taken; _, taken = siblings.LoadOrStore(m.id, db) {
		m.id = protocol.ID(1 + rand.Uint32N(1<<32-1))
	}
	switch b.store.Options().Coherence {
	case sqlcache.CoherenceO2PL, sqlcache.CoherenceCallbackRead:
		m.scheme = protocol.O2PL
	case sqlcache.CoherenceCallbackAll:
		m.scheme = protocol.Callback
	case sqlcache.CoherenceServer, sqlcache.CoherenceLocking:
		m.scheme = protocol.Server
	case sqlcache.CoherenceBroadcast:
		m.scheme = protocol.Broadcast
	case sqlcache.CoherenceTTL, sqlcache.CoherenceSlidingTTL:
		m.scheme = protocol.Loose
	default:
		m.scheme, m.silent = protocol.Loose, true
	}
	m.fenced.Store(m.scheme != protocol.Broadcast && m.scheme != protocol.Loose)
	switch m.scheme {
	case protocol.Server:
		m.client = newClient(m, subjectFor(servePrefix, name+"\x00"+server))
		m.node, m.party, m.directory = m.client.state.Node, m.client.state.Node, newDirectory(m, m.client)
	case protocol.Callback:
		k := newKeeper(m)
		m.node, m.party, m.directory = k.state.Node, k.state, newDirectory(m, k)
	default:
		m.node = protocol.New(m.id, b.name, m.scheme, host{m})
		m.party = m.node
	}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	m.locks, m.owners = newLockClient(m), newOwners(m, name, server)
	if m.running.Go(m.run); m.directory != nil {
		m.running.Go(m.directory.keepForgetting)
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	b.members = append(b.members, m)
	if conn := b.conn.Load(); conn != nil {
		m.subscribe(conn)
		m.link(b.connected.Load())
	}
	return m
}

// subjectFor hashes the name, so that it cannot hold a wildcard, and says nothing to others on NATS.
func subjectFor(prefix, name string) string {
	sum := sha256.Sum256([]byte(name))
	return fmt.Sprintf("%s%x", prefix, sum[:16])
}

func now() protocol.Time { return protocol.Time(store.Now()) }

// ID returns the member's name on the roster.
func (m *Member) ID() uint32 { return uint32(m.id) }

// Lease returns the lease under which hits may be served. It is nil for a nil
// Member, and under the schemes whose hits do not depend on peers.
func (m *Member) Lease() *store.Lease {
	if m == nil || m.scheme == protocol.Loose {
		return nil
	}
	m.used.Store(true)
	return &m.lease
}

// Directory returns where the member's results are to be registered, or nil.
func (m *Member) Directory() store.Directory {
	if m == nil || m.directory == nil {
		return nil
	}
	return m.directory
}

// subscribe feeds one channel from every subject, which keeps each sender's order.
func (m *Member) subscribe(conn *nats.Conn) {
	m.subscriptions = append(m.locks.subscribe(conn), m.owners.subscribe(conn)...)
	subjects := []string{m.address(0), m.address(m.id)}
	if c := m.client; c != nil {
		subjects = append(subjects, clientAddress(c.subject, 0), clientAddress(c.subject, m.id))
	}
	for _, subject := range subjects {
		if sub, err := conn.ChanSubscribe(subject, m.inbox); err == nil { // or else conn has closed
			m.subscriptions = append(m.subscriptions, sub)
		}
	}
}

func (m *Member) address(to protocol.ID) string {
	if to == 0 {
		return m.subject
	}
	return fmt.Sprintf("%s.%08x", m.subject, uint32(to))
}

// step runs f on the node, and then does what the node's new state calls for.
func (m *Member) step(f func(now protocol.Time)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		return
	}
	t := now()
	f(t)
	m.wake(t)
	if next := m.node.Next(t); next != m.due {
		m.due = next
		m.timer.Reset(next - t)
	}
}

func (m *Member) link(up bool) {
	m.step(func(t protocol.Time) {
		if m.node.Link(t, up); up && m.client != nil {
			m.client.state.Greet(0)
		}
	})
}

func (m *Member) run() {
	defer m.bus.store.WatchInterests(m.interest)()
	retell := time.NewTicker(retellInterval)
	defer retell.Stop()
	for {
		select {
		case msg := <-m.inbox:
			m.receive(msg.Subject, msg.Data)
		case <-m.timer.C:
			m.step(func(t protocol.Time) {
				m.due = 0
				m.party.Tick(t)
			})
		case <-m.interest:
			m.tell(0)
		case <-retell.C:
			m.retell()
		case <-m.ctx.Done():
			return
		}
	}
}

func (m *Member) receive(subject string, data []byte) {
	counts := &m.bus.counts
	counts.received.Add(1)
	counts.bytesReceived.Add(uint64(len(data)))
	msg, err := protocol.Decode(data)
	if err != nil {
		counts.unreadable.Add(1)
		if m.bus.log.unreadable(err); errors.Is(err, protocol.ErrNewer) {
			m.step(func(t protocol.Time) { m.node.Unreadable(t, msg.From) })
		}
		return
	}
	var stranger bool
	m.step(func(t protocol.Time) {
		switch {
		case m.client == nil:
			stranger = m.party.Receive(t, &msg)
		case strings.HasPrefix(subject, servePrefix):
			m.client.state.FromHub(t, &msg)
		default:
			stranger = m.client.state.FromPeer(t, &msg)
		}
	})
	if stranger {
		m.tell(msg.From)
	}
	switch {
	case msg.Kind == protocol.Interest && !m.silent && !m.isSibling(msg.From):
		m.peers.set(msg.From, parseInterests(msg.Payload, m.db), subject == m.subject)
	case msg.Kind == protocol.Demand:
		m.demanded()
	case msg.Kind == protocol.Release && m.scheme == protocol.Callback:
		m.directory.sendForgotten() // at once, or the writer's next write would call back again
	}
}

func (m *Member) isSibling(id protocol.ID) bool {
	db, _ := siblings.Load(id)
	return db == m.db
}

// Settle gives a new member a moment to meet its peers, so that a program's
// first reads are cached. It does not wait if NATS is down.
func (m *Member) Settle(ctx context.Context) {
	const limit = 500 * time.Millisecond
	if m == nil || m.settled.Load() {
		return
	}
	defer m.settled.Store(true)
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for _, event := range []chan struct{}{m.bus.tried, m.serving, m.managed()} {
		select {
		case <-event:
		case <-ctx.Done():
		}
		if !m.bus.connected.Load() {
			return
		}
	}
}

func (m *Member) hasServed() bool {
	select {
	case <-m.serving:
		return true
	default:
		return false
	}
}

// Close leaves. No statement may be running.
func (m *Member) Close() {
	if m == nil {
		return
	}
	b := m.bus
	b.mu.Lock()
	b.members = slices.DeleteFunc(b.members, func(other *Member) bool { return other == m })
	subscriptions := m.subscriptions
	b.mu.Unlock()
	m.step(func(protocol.Time) {
		m.node.Stop()
		m.closed = true
	})
	m.owners.leave()
	b.flush() // peers that miss it on the roster before its goodbye arrives will flush
	m.cancel()
	for _, sub := range subscriptions {
		_ = sub.Unsubscribe() // it fails only if the connection has closed
	}
	m.running.Wait()
	m.timer.Stop()
	siblings.Delete(m.id)
}

func (m *Member) status() protocol.Status {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.client != nil {
		return m.locks.amend(m.client.state.Status(now()))
	}
	return m.node.Status(now())
}
