package coherence

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/coherence/internal/lock"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A Locking is a rule by which Serve grants the locks of cache_coherence=locking.
type Locking string

// The lock managers.
const (
	LockingWriterFirst  Locking = "writer-first"  // a read waits while a conflicting write does; the default
	LockingNoPreference Locking = "no-preference" // a waiting read and a waiting write have the same chance
	LockingSerial       Locking = "serial"        // one statement at a time, in the order of arrival
	LockingTimestamp    Locking = "timestamp"     // a request that comes after a conflicting younger one is rejected
)

// DefaultWorkers is the size of the lock manager's pool, unless another is given.
const DefaultWorkers = 100

func (o *ServeOptions) completeLocking() error {
	o.Locking, o.Workers = cmp.Or(o.Locking, LockingWriterFirst), cmp.Or(o.Workers, DefaultWorkers)
	if err := option.CheckLocking(string(o.Locking)); err != nil {
		return fmt.Errorf("sqlcache: Locking: %w", err)
	}
	if err := option.CheckWorkers(o.Workers); err != nil {
		return fmt.Errorf("sqlcache: Workers: %w", err)
	}
	return nil
}

// locksSize bounds the memory for all locks. A request that finds no room is refused.
const locksSize = 64 << 20

// A lockServer runs the lock manager of every database. It has a goroutine of its
// own, so that a crowd of requests does not delay the hubs' leases.
type lockServer struct {
	conn   atomic.Pointer[nats.Conn]
	inbox  chan *nats.Msg
	config lock.Config
	tables map[string]*lock.Table // by subject
}

func newLockServer(opts *ServeOptions) *lockServer {
	// Clients use the least ID, so one that is started later takes none from this.
	// Should clocks differ, they all move to it; nothing else rests on the time.
	const randomBits = 20
	id := uint64(time.Now().UnixMilli())<<randomBits | rand.Uint64N(1<<randomBits) | 1
	return &lockServer{
		inbox: make(chan *nats.Msg, 4*queueLength), tables: map[string]*lock.Table{},
		config: lock.Config{
			ID: lock.ServerID(id), Rule: lock.RuleNamed(string(opts.Locking)), Workers: opts.Workers, Room: new(locksSize),
			Changes: func(claim []byte) []odg.Change { return parseNoticeOf(claim, "").Changes },
		},
	}
}

func (s *lockServer) subscribe(conn *nats.Conn) (*nats.Subscription, error) {
	s.conn.Store(conn)
	return conn.ChanSubscribe(servePrefix+"*"+lockSuffix, s.inbox)
}

func (s *lockServer) run(ctx context.Context) {
	ticker := time.NewTicker(lock.TickInterval)
	defer ticker.Stop()
	for {
		var ticks <-chan time.Time
		if len(s.tables) > 0 {
			ticks = ticker.C
		}
		select {
		case msg := <-s.inbox:
			s.receive(msg)
		case <-ticks:
			maps.DeleteFunc(s.tables, func(_ string, table *lock.Table) bool {
				table.Tick(now())
				return table.Idle()
			})
		case <-ctx.Done():
			for subject := range s.tables {
				s.send(subject, &lock.Message{Kind: lock.Leave, Server: s.config.ID})
			}
			return
		}
	}
}

func (s *lockServer) receive(raw *nats.Msg) {
	m, err := lock.Decode(raw.Data)
	if err != nil || m.Kind >= lock.Grant {
		return
	}
	subject, table := raw.Subject, s.tables[raw.Subject]
	if table == nil {
		table = lock.NewTable(&s.config, rand.Uint64(), func(m *lock.Message) { s.send(subject, m) })
	}
	if table.Receive(now(), &m); !table.Idle() {
		s.tables[subject] = table
	}
}

func (s *lockServer) send(subject string, m *lock.Message) {
	_ = s.conn.Load().Publish(lockAddress(subject, m.Client), m.Encode()) // the protocol allows for loss
}
