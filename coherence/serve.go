package coherence

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const (
	// servePrefix and a hash make the subject on which one database's clients talk to its hubs.
	servePrefix = "sqlcache.serve."
	// holdingsSize bounds the memory for all clients' holdings. One that finds no
	// room is told of every write.
	holdingsSize = 512 << 20
	// redialInterval is how often a connection that has given up for good is made anew.
	redialInterval = time.Second
)

// clientAddress returns the subject on which hubs talk to one client, or to all.
func clientAddress(subject string, to protocol.ID) string {
	return fmt.Sprintf("%s.%08x", subject, uint32(to))
}

// ServeOptions configure Serve.
type ServeOptions struct {
	NATS sqlcache.NATS
	// Locking is the lock manager for handles with cache_coherence=locking. The
	// default is LockingWriterFirst.
	Locking Locking
	// Workers is how many statements on one database may be under way with a lock
	// at once. The default is DefaultWorkers. LockingSerial has one.
	Workers int
	// Ready, if set, is called once, when clients can be heard. It must not block.
	Ready func()
}

// Serve is what "sqlcache serve" runs. For every database whose handles use
// cache_coherence=server on a NATS system, it keeps track of who holds what, and
// passes each write on to the holders alone. It does the same for
// cache_coherence=locking, and grants its locks. It needs no access to the
// databases, and several may run at once.
//
// It fails if the options are wrong, or NATS cannot be used at first. Otherwise
// it outlasts any outage, and returns nil within two seconds of the end of ctx.
func Serve(ctx context.Context, opts ServeOptions) error {
	if !option.UsesNATS(&sqlcache.Options{NATS: opts.NATS}) {
		return errors.New("sqlcache: cache_nats is needed")
	}
	if _, err := option.Complete(sqlcache.Options{NATS: opts.NATS}); err != nil {
		return err
	}
	if err := opts.completeLocking(); err != nil {
		return err
	}
	s := &server{
		config: opts.NATS, inbox: make(chan *nats.Msg, 16*queueLength),
		hubs: map[string]*protocol.Hub{}, room: holdingsSize, lastID: protocol.ID(rand.Uint32()),
		locks: newLockServer(&opts),
	}
	if err := s.dial(); err != nil {
		return err
	}
	defer s.hangUp()
	if opts.Ready != nil {
		opts.Ready()
	}
	var locking sync.WaitGroup
	locking.Go(func() { s.locks.run(ctx) })
	s.run(ctx)
	locking.Wait()
	return nil
}

// A server runs all of its hubs on one goroutine.
type server struct {
	config       sqlcache.NATS
	conn         *nats.Conn
	subscription *nats.Subscription
	inbox        chan *nats.Msg

	locks            *lockServer
	lockSubscription *nats.Subscription

	hubs     map[string]*protocol.Hub // by subject
	room     int
	lastID   protocol.ID
	stopping bool
}

func (s *server) dial() (err error) {
	if s.conn = s.config.Conn; s.conn == nil {
		options, err := connectOptions(s.config, "serve")
		if err != nil {
			return err
		}
		if s.conn, err = nats.Connect(s.config.URL, options...); err != nil {
			return fmt.Errorf("sqlcache: cannot connect to NATS: %s", describe(err))
		}
	}
	if s.subscription, err = s.conn.ChanSubscribe(servePrefix+"*", s.inbox); err == nil {
		s.lockSubscription, err = s.locks.subscribe(s.conn)
	}
	if err == nil {
		err = s.conn.FlushTimeout(5 * time.Second)
	}
	if refusal := s.conn.LastError(); err == nil && s.config.Conn == nil && errors.Is(refusal, nats.ErrPermissionViolation) {
		err = nats.ErrPermissionViolation
	}
	if err != nil {
		s.hangUp()
		return fmt.Errorf("sqlcache: cannot subscribe to %s>: %s", servePrefix, describe(err))
	}
	return nil
}

func (s *server) hangUp() {
	if s.conn == nil {
		return
	}
	_ = s.subscription.Unsubscribe()          // it fails only if there is nothing to end
	_ = s.lockSubscription.Unsubscribe()      // likewise
	_ = s.conn.FlushTimeout(closeTimeout / 4) // clients can do without the goodbye
	if s.config.Conn == nil {
		s.conn.Close()
	}
}

func (s *server) run(ctx context.Context) {
	timer, due := time.NewTimer(0), protocol.Time(0)
	defer timer.Stop()
	redial := time.NewTicker(redialInterval)
	defer redial.Stop()
	for interrupt := ctx.Done(); !s.stopping || len(s.hubs) > 0; {
		next := due
		select {
		case msg := <-s.inbox:
			if hub := s.receive(msg); hub != nil {
				next = min(due, hub.Next())
			}
		case <-timer.C:
			next, due = s.tick(), 0
		case <-redial.C:
			if s.config.Conn == nil && !s.stopping && (s.conn == nil || s.conn.IsClosed()) {
				_ = s.dial() // there will be another try
			}
		case <-interrupt:
			s.stopping, interrupt = true, nil
			for _, hub := range s.hubs {
				hub.Stop(now())
			}
			next = s.tick()
		}
		if next != due {
			due = next
			timer.Reset(next - now())
		}
	}
}

// receive returns the hub that the message was for, unless that is no more.
func (s *server) receive(msg *nats.Msg) *protocol.Hub {
	m, err := protocol.Decode(msg.Data)
	hub := s.hubs[msg.Subject]
	if hub == nil && err == nil && !s.stopping {
		hub = protocol.NewHub(now(), "sqlcache serve", &s.room, hubHost{server: s, subject: msg.Subject})
		s.hubs[msg.Subject] = hub
	}
	switch {
	case hub == nil:
		return nil
	case err == nil:
		hub.Receive(now(), &m)
	case errors.Is(err, protocol.ErrNewer):
		hub.Unreadable(now(), m.From)
	}
	if hub.Done() {
		delete(s.hubs, msg.Subject)
		return nil
	}
	return hub
}

// tick returns when it is next due.
func (s *server) tick() protocol.Time {
	next := protocol.Time(math.MaxInt64)
	maps.DeleteFunc(s.hubs, func(_ string, hub *protocol.Hub) bool {
		if t := now(); t >= hub.Next() {
			hub.Tick(t)
		}
		if !hub.Done() {
			next = min(next, hub.Next())
		}
		return hub.Done()
	})
	return next
}

type hubHost struct {
	*server
	payloads
	subject string
}

func (h hubHost) Send(to protocol.ID, m *protocol.Message) {
	_ = h.conn.Publish(clientAddress(h.subject, to), m.Encode()) // the protocol allows for loss
}

// NewID counts on from a random start, so that one process repeats none.
func (h hubHost) NewID() protocol.ID {
	if h.lastID++; h.lastID == 0 {
		h.lastID++
	}
	return h.lastID
}
