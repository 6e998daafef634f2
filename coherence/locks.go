package coherence

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/coherence/internal/lock"
	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// lockSuffix, after the subject of a database's hubs, makes that of its lock managers.
const lockSuffix = ".lock"

// lockAddress returns the subject on which lock managers talk to one client, or to all.
func lockAddress(subject string, to lock.ClientID) string {
	return fmt.Sprintf("%s.%08x", subject, uint32(to))
}

type lockCounts struct {
	reads, writes, timeouts, deadlocks, unavailable, rejections atomic.Uint64
	waited                                                      atomic.Int64
}

// A lockClient is what a member has besides under cache_coherence=locking.
type lockClient struct {
	member   *Member
	subject  string // of the lock managers
	inbox    chan *nats.Msg
	sessions atomic.Uint64
	greeted  chan struct{} // closed when a manager is first heard

	mu    sync.Mutex // guards state, and its requests
	state *lock.Client
}

// newLockClient returns nil under any other scheme.
func newLockClient(m *Member) *lockClient {
	if m.bus.store.Options().Coherence != sqlcache.CoherenceLocking {
		return nil
	}
	c := &lockClient{member: m, subject: m.client.subject + lockSuffix, inbox: make(chan *nats.Msg, queueLength), greeted: make(chan struct{})}
	c.state = lock.NewClient(lock.ClientID(m.id), func(msg *lock.Message) { m.bus.send(c.subject, msg.Encode()) })
	m.running.Go(c.run)
	return c
}

func (c *lockClient) subscribe(conn *nats.Conn) (subscriptions []*nats.Subscription) {
	if c == nil {
		return nil
	}
	for _, to := range [...]lock.ClientID{0, lock.ClientID(c.member.id)} {
		if sub, err := conn.ChanSubscribe(lockAddress(c.subject, to), c.inbox); err == nil { // or else conn has closed
			subscriptions = append(subscriptions, sub)
		}
	}
	c.step(c.state.Tick) // so that it has a manager by the time that it has a lease
	return subscriptions
}

// managed is closed once the member has heard a lock manager, or if it needs none, once it may serve hits.
func (m *Member) managed() chan struct{} {
	if m.locks == nil {
		return m.serving
	}
	return m.locks.greeted
}

func (c *lockClient) step(f func(now lock.Time)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f(now())
}

func (c *lockClient) run() {
	counts, greet := &c.member.bus.counts, sync.OnceFunc(func() { close(c.greeted) })
	ticker := time.NewTicker(lock.RenewInterval)
	defer ticker.Stop()
	for {
		select {
		case raw := <-c.inbox:
			counts.received.Add(1)
			counts.bytesReceived.Add(uint64(len(raw.Data)))
			if msg, err := lock.Decode(raw.Data); err != nil {
				counts.unreadable.Add(1)
			} else {
				c.step(func(t lock.Time) { c.state.Receive(t, &msg) })
				greet()
			}
		case <-ticker.C:
			c.step(c.state.Tick)
		case <-c.member.ctx.Done():
			return
		}
	}
}

// acquire reports whether r was granted. It leaves the statement at least half of
// the time that ctx has left, so that no deadline is missed for want of a lock.
func (c *lockClient) acquire(ctx context.Context, r *lock.Request) bool {
	counts, began := &c.member.bus.locking, now()
	outcome, patience := lock.Unavailable, lock.Patience
	if deadline, ok := ctx.Deadline(); ok {
		patience = min(patience, time.Until(deadline)/2)
	}
	if c.member.bus.connected.Load() {
		decided := make(chan struct{})
		outcome, r.Decided = lock.TimedOut, func(o lock.Outcome) {
			outcome = o
			close(decided)
		}
		c.step(func(t lock.Time) { c.state.Acquire(t, r) })
		_ = sleep(ctx, patience, decided) // the caller looks at ctx
		c.step(func(lock.Time) {
			if outcome != lock.Granted {
				c.state.Release(r)
			}
		})
	}
	counts.waited.Add(int64(now() - began))
	counts.rejections.Add(uint64(r.Rejections))
	switch {
	case outcome == lock.TimedOut:
		counts.timeouts.Add(1)
	case outcome == lock.Deadlocked:
		counts.deadlocks.Add(1)
	case outcome == lock.Unavailable:
		counts.unavailable.Add(1)
	case r.Write:
		counts.writes.Add(1)
	default:
		counts.reads.Add(1)
	}
	return outcome == lock.Granted
}

// amend adds the lack of a lock manager to what holds hits up.
func (c *lockClient) amend(s protocol.Status) protocol.Status {
	if c != nil && s.Serving {
		c.step(func(lock.Time) { s.Serving = c.state.Server().ID != 0 })
		if !s.Serving {
			s.WaitingFor = append(s.WaitingFor, `a "sqlcache serve" that grants locks`)
		}
	}
	return s
}

// LockStats returns nil unless the scheme is locking.
func (b *Bus) LockStats() *sqlcache.LockStats {
	if b == nil || b.store.Options().Coherence != sqlcache.CoherenceLocking {
		return nil
	}
	c := &b.locking
	s := &sqlcache.LockStats{
		Reads: c.reads.Load(), Writes: c.writes.Load(), Timeouts: c.timeouts.Load(), Deadlocks: c.deadlocks.Load(),
		Unavailable: c.unavailable.Load(), Rejections: c.rejections.Load(), Waited: time.Duration(c.waited.Load()),
	}
	for _, m := range b.active() {
		m.locks.step(func(lock.Time) {
			s.Open += m.locks.state.Locks()
			if server := m.locks.state.Server(); server.ID != 0 {
				s.Manager, s.Workers = server.Rule.String(), server.Workers
			}
		})
	}
	return s
}
