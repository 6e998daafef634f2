package coherence

import (
	"time"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/odg"
)

// rosterUpkeep is how often a client reads the roster though no hub asks. That
// keeps it on the roster while its pool is empty, and finds out a pooler.
const rosterUpkeep = time.Second

// A client is what a member has besides under the Server scheme. It is the Host of its state.
type client struct {
	host
	subject   string // of the hubs
	questions chan protocol.Question
	state     *protocol.Client // guarded by Member.mu
}

func newClient(m *Member, subject string) *client {
	const hubs = 16 // that may ask during one reading
	c := &client{host: host{m}, subject: subject, questions: make(chan protocol.Question, hubs)}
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

func (c *client) hold(t protocol.Time, _ odg.Footprint, encoded []byte) (uint64, bool) {
	return c.state.Hold(t, encoded), false
}

func (c *client) unanswered(uint64)        { c.state.Unanswered() }
func (c *client) forget(holdings []uint64) { c.state.Forget(holdings, c.bus.maxPayload()) }
