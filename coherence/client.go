package coherence

import (
	"context"
	"sync"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/odg"
)

const (
	// holdPatience is how long a miss waits for sqlcache serve, before it goes on
	// and leaves its result unstored.
	holdPatience = 250 * time.Millisecond
	// forgetDelay lets forgotten holdings gather into one message.
	forgetDelay = 20 * time.Millisecond
	// rosterUpkeep is how often a client reads the roster though no hub asks. That
	// keeps it on the roster while its pool is empty, and finds out a pooler.
	rosterUpkeep = time.Second
)

// A client is what a member has besides under the Server scheme. It is the
// member's store.Directory, and the Host of its state.
type client struct {
	host
	subject   string // of the hubs
	questions chan protocol.Question

	// Guarded by Member.mu:
	state   *protocol.Client
	pending map[uint64]chan bool // by holding

	forgetMu  sync.Mutex // guards forgotten; nothing is called while it is held
	forgotten []uint64
	forgot    chan struct{} // signalled when that is no longer empty
}

func newClient(m *Member, subject string) *client {
	const hubs = 16 // that may ask during one reading
	c := &client{
		host: host{m}, subject: subject, questions: make(chan protocol.Question, hubs),
		pending: map[uint64]chan bool{}, forgot: make(chan struct{}, 1),
	}
	c.state = protocol.NewClient(m.id, m.bus.name, c)
	return c
}

func (c *client) SendToHubs(m *protocol.Message) { c.bus.send(c.subject, m.Encode()) }

func (c *client) ReadRoster(q protocol.Question) {
	select {
	case c.questions <- q:
	default: // the hub will ask another
	}
}

// answer reads the roster for the hubs. A reading answers only the questions
// that came before it began.
func (c *client) answer(read func() []protocol.ID) {
	upkeep := time.NewTimer(0)
	defer upkeep.Stop()
	for c.NeedsRoster() {
		var questions []protocol.Question
		select {
		case q := <-c.questions:
			for questions = append(questions, q); len(c.questions) > 0; {
				questions = append(questions, <-c.questions)
			}
		case <-upkeep.C:
		case <-c.ctx.Done():
			return
		}
		ids := read()
		if upkeep.Reset(rosterUpkeep); ids == nil {
			continue
		}
		c.step(func(protocol.Time) {
			for _, q := range questions {
				c.state.Answer(q, ids)
			}
		})
	}
}

func (c *client) Register(ctx context.Context, footprint odg.Footprint) (forget func(), ok bool) {
	payload := appendHolding(footprint, c.db.Table("").Database, c.bus.store.Options(), c.bus.maxPayload())
	if payload == nil {
		return func() {}, true // only the schema bears on it, and all hear of that
	}
	var holding uint64
	answered := make(chan bool, 1)
	c.step(func(t protocol.Time) {
		if holding = c.state.Hold(t, payload); holding != 0 {
			c.pending[holding] = answered
		}
	})
	if holding == 0 {
		return nil, false
	}
	timer := time.NewTimer(holdPatience)
	defer timer.Stop()
	select {
	case ok = <-answered:
	case <-timer.C:
		c.step(func(protocol.Time) { c.state.Unanswered() })
	case <-ctx.Done():
	}
	if ok {
		return func() { c.forget(holding) }, true
	}
	c.step(func(protocol.Time) { delete(c.pending, holding) })
	c.forget(holding)
	return nil, false
}

func (c *client) Held(holding uint64, ok bool) {
	if answered := c.pending[holding]; answered != nil {
		delete(c.pending, holding)
		answered <- ok
	}
}

// forget is called under the store's lock, and perhaps under Member.mu.
func (c *client) forget(holding uint64) {
	if c.ctx.Err() != nil {
		return
	}
	c.forgetMu.Lock()
	defer c.forgetMu.Unlock()
	if c.forgotten = append(c.forgotten, holding); len(c.forgotten) == 1 {
		select {
		case c.forgot <- struct{}{}:
		default:
		}
	}
}

func (c *client) sendForgotten() {
	for {
		select {
		case <-c.forgot:
		case <-c.ctx.Done():
			return
		}
		_ = sleep(c.ctx, forgetDelay, nil) // once closed, step does nothing
		c.forgetMu.Lock()
		holdings := c.forgotten
		c.forgotten = nil
		c.forgetMu.Unlock()
		c.step(func(protocol.Time) { c.state.Forget(holdings, c.bus.maxPayload()) })
	}
}
