package protocol

import (
	"slices"
	"strings"
)

// A ClientHost is a Client's Host. Its Send reaches other caches, and not hubs.
// In Raise, Lower and Apply, from is the writer, or 0 if that is not known.
type ClientHost interface {
	Host
	// SendToHubs sends m to every hub. It may fail silently.
	SendToHubs(m *Message)
	// ReadRoster has the roster read, beginning after this call, and given to Client.Answer.
	ReadRoster(q Question)
	// Held says whether a result may rely on a holding.
	Held(holding uint64, ok bool)
}

// A Question is a hub's Ask.
type Question struct {
	hub   ID
	stamp Time
}

// A Client is a cache's part under the Server scheme. Its Node writes to every
// hub, and reads from one session, which is all of its roster. Messages go to
// FromHub or FromPeer, and not to the Node's Receive.
type Client struct {
	*Node
	host    ClientHost
	session ID
	writers map[uint64]ID // of the session's fences

	lastHolding uint64
	floor       uint64 // a flush has ended the holdings below it
	unanswered  bool   // a Hold was, and the session has said nothing since

	report     []byte // of the latest Grant
	reportedAt Time
}

// NewClient returns a client that has no session and serves nothing.
func NewClient(id ID, name string, host ClientHost) *Client {
	c := &Client{host: host, writers: map[uint64]ID{}}
	c.Node = New(id, name, Server, clientSide{c})
	return c
}

// Greet has one other cache, or all, hear of the client. Those of its own scheme
// hear nothing else of it but Interests.
func (c *Client) Greet(to ID) {
	if !c.unsound {
		c.host.Send(to, &Message{Kind: Beat, From: c.id, Scheme: Server, Payload: c.name})
	}
}

// FromPeer handles another cache's message, and reports whether its sender is new.
func (c *Client) FromPeer(now Time, m *Message) (stranger bool) {
	if m.Scheme == Server {
		return m.Kind == Beat
	}
	if m.Kind == Beat {
		c.Greet(m.From)
	}
	return c.Receive(now, m)
}

// FromHub handles the message of a hub or a session.
func (c *Client) FromHub(now Time, m *Message) {
	p := c.peer(m.From)
	if c.unsound || m.Scheme != Server || p.left {
		return
	}
	switch m.Kind {
	case Ask:
		c.host.ReadRoster(Question{m.From, m.Stamp})
	case Grant:
		c.choose(now, p, m)
	case Held:
		c.noteSeq(now, p, m.Seq)
		c.host.Held(m.Holding, p.listed && !p.gap)
	case Leave:
		if p.listed {
			c.session, c.rosterUntil, c.report = 0, 0, nil
			c.list(now, nil)
			c.beatSoon(now)
		}
	default:
	}
	c.unanswered = c.unanswered && !p.listed
	c.Receive(now, m)
}

// choose keeps to a session while its lease lasts, and then takes the first that gives one.
func (c *Client) choose(now Time, p *peer, m *Message) {
	seeking, lease := c.rosterUntil <= now, m.lease(now)
	if seeking || p.listed {
		c.report, c.reportedAt = m.Payload, now
	}
	if lease <= now || !seeking && !p.listed {
		return
	}
	if c.rosterUntil = max(c.rosterUntil, lease); !p.listed {
		c.session, c.missed = p.id, true // it knows nothing of what we hold
		c.list(now, []ID{p.id})
	}
}

// Answer gives a hub the reading of the roster that it asked for.
func (c *Client) Answer(q Question, ids []ID) {
	if !c.unsound {
		c.send(q.hub, Message{Kind: Reading, Stamp: q.stamp, Payload: appendNumbers(nil, ids)})
	}
}

// Hold registers a footprint, in odg's form, and returns the holding's number.
// It returns 0 if no answer is to be expected.
func (c *Client) Hold(now Time, footprint []byte) uint64 {
	if c.until <= now || c.unanswered {
		return 0
	}
	c.lastHolding++
	c.send(c.session, Message{Kind: Hold, Holding: c.lastHolding, Payload: footprint})
	return c.lastHolding
}

// Unanswered says that a Hold has been given up on. Others are then spared the
// same wait, until the session is heard again.
func (c *Client) Unanswered() { c.unanswered = true }

// Forget ends holdings, in payloads of at most limit bytes. It alters the slice.
func (c *Client) Forget(holdings []uint64, limit int) {
	if c.session == 0 || c.unsound {
		return
	}
	holdings = slices.DeleteFunc(holdings, func(h uint64) bool { return h < c.floor })
	for batch := range slices.Chunk(holdings, max(1, limit/longestNumber)) {
		c.send(c.session, Message{Kind: Forget, Payload: appendNumbers(nil, batch)})
	}
}

// Status returns the client's state at now.
func (c *Client) Status(now Time) Status {
	if c.unsound {
		return c.Node.Status(now)
	}
	s, r := Status{Serving: now < c.until}, reader{rest: c.report}
	for _, p := range c.peers {
		if p.scheme != Server && !p.left {
			s.WaitingFor = append(s.WaitingFor, c.describe(p))
		}
	}
	s.Peers = max(len(s.WaitingFor), int(int32(r.number()))-1)
	switch {
	case s.Serving || len(s.WaitingFor) > 0 && c.rosterUntil > now:
	case c.linkedAt == 0:
		s.WaitingFor = append(s.WaitingFor, "NATS")
	case c.report == nil || now >= c.reportedAt+2*BeatInterval, len(r.rest) == 0 && now >= c.reportedAt+BeatInterval:
		s.WaitingFor = append(s.WaitingFor, `sqlcache serve, which does not answer: run "sqlcache serve --nats URL" with the URL in cache_nats`)
	case len(r.rest) == 0:
		s.WaitingFor = append(s.WaitingFor, "a lease from sqlcache serve")
	default:
		s.WaitingFor = append(s.WaitingFor, "sqlcache serve, which is waiting for "+strings.ToValidUTF8(string(r.rest), ""))
	}
	return s
}

// clientSide is the Host of a client's Node.
type clientSide struct{ *Client }

func (c clientSide) Send(to ID, m *Message) {
	if m.Kind == Interest || c.unsound {
		c.host.Send(to, m)
		return
	}
	switch m.To = to; m.Kind {
	case Beat:
		if m.Holding = c.floor; c.rosterUntil > m.Stamp {
			m.To = c.session
		}
	case Leave:
		if slices.ContainsFunc(c.peers, func(p *peer) bool { return p.scheme != Server }) {
			c.host.Send(0, m)
		}
	default:
	}
	c.host.SendToHubs(m)
}

func (c clientSide) Raise(_ ID, fence uint64, payload []byte) {
	c.writers[fence], payload = unsigned(payload)
	c.host.Raise(c.writers[fence], fence, payload)
}

func (c clientSide) Lower(_ ID, fence uint64, committed []byte) {
	writer, changes := unsigned(committed)
	if committed != nil && writer == 0 {
		c.Flush()
		changes = nil
	}
	c.host.Lower(c.writers[fence], fence, changes)
	delete(c.writers, fence)
}

func (c clientSide) Apply(_ ID, committed []byte) {
	if committed != nil {
		c.host.Apply(unsigned(committed))
	}
}

func (c clientSide) Flush() {
	c.floor = c.lastHolding + 1
	c.host.Flush()
}

func (c clientSide) ServeUntil(t Time) { c.host.ServeUntil(t) }
