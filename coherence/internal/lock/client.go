package lock

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

const (
	// RenewInterval is how often a Client must be ticked.
	RenewInterval = 250 * time.Millisecond
	// Patience is how long its caller should wait for a request to be decided. With
	// the longest wait for a silent peer it comes to under five seconds.
	Patience = 2 * time.Second
	// silence is how long a server is used after it was last heard.
	silence = 1250 * time.Millisecond

	// maxRejections is how many timestamps a request tries. The server then gives it
	// one that cannot be late, or a distant client might never get a busy lock.
	maxRejections  = 3
	maxClientLocks = 8192
	maxServers     = 16
)

// A Request is a statement's wish for a lock, and then the lock.
type Request struct {
	// Session numbers its connection.
	Session              uint64
	Write, InTransaction bool
	Claim                []byte
	// Stamp is its transaction's timestamp, or 0 for a new one. The client fills it
	// in, and replaces it whenever it is rejected.
	Stamp Time
	// Decided is called once, unless the request is released first.
	Decided func(Outcome)

	// Rejections counts the timestamps that were too old.
	Rejections int

	id    uint64
	state State
}

// A Client takes the locks of one handle on one database.
type Client struct {
	id   ClientID
	send func(*Message) // to every server

	servers  map[ServerID]*Server
	server   Server // the one in use, or the zero Server
	last     uint64
	requests map[uint64]*Request
}

// A Server is what a client knows of one.
type Server struct {
	ID      ServerID
	Rule    Rule
	Workers int
	heard   Time
	ahead   Time // how far its clock is ahead of the client's
}

// NewClient returns a client that has heard of no server.
func NewClient(id ClientID, send func(*Message)) *Client {
	return &Client{id: id, send: send, servers: map[ServerID]*Server{}, requests: map[uint64]*Request{}}
}

// Server returns the server in use, whose ID is 0 if there is none.
func (c *Client) Server() Server { return c.server }

// Locks returns how many locks are held or asked for.
func (c *Client) Locks() int { return len(c.requests) }

// Acquire asks for a lock. Without a server it is decided at once.
func (c *Client) Acquire(now Time, r *Request) {
	if c.server.ID == 0 || len(c.requests) >= maxClientLocks {
		c.decide(r, Unavailable)
		return
	}
	if r.Stamp == 0 && r.Rejections < maxRejections {
		r.Stamp = max(1, now+c.servers[c.server.ID].ahead)
	}
	c.last++
	r.id, c.requests[c.last] = c.last, r
	c.ask(r)
}

func (c *Client) ask(r *Request) {
	c.send(&Message{
		Kind: Acquire, Client: c.id, Server: c.server.ID, Lock: r.id, Stamp: r.Stamp,
		Session: r.Session, Write: r.Write, InTransaction: r.InTransaction, Held: r.state != Waiting, Claim: r.Claim,
	})
}

func (c *Client) decide(r *Request, outcome Outcome) {
	if r.state = Running; outcome != Granted {
		r.state = Released
		delete(c.requests, r.id)
	}
	r.Decided(outcome)
}

// Keep frees the worker of a lock whose statement is over.
func (c *Client) Keep(r *Request) {
	if r.state == Running {
		r.state = Kept
		c.update(c.server.ID, Entry{r.id, Kept})
	}
}

// Release gives up locks, or the wish for them.
func (c *Client) Release(requests ...*Request) {
	var released []Entry
	for _, r := range requests {
		if r.state != Released {
			r.state, released = Released, append(released, Entry{r.id, Released})
			delete(c.requests, r.id)
		}
	}
	slices.SortFunc(released, func(a, b Entry) int { return cmp.Compare(a.Lock, b.Lock) })
	c.update(c.server.ID, released...)
}

func (c *Client) update(to ServerID, locks ...Entry) {
	if to != 0 && len(locks) > 0 {
		c.send(&Message{Kind: Update, Client: c.id, Server: to, Locks: locks})
	}
}

// Receive takes a server's message.
func (c *Client) Receive(now Time, m *Message) {
	switch {
	case m.Kind == Leave:
		delete(c.servers, m.Server)
	case m.Kind == Alive && c.servers[m.Server] == nil && len(c.servers) < maxServers:
		c.servers[m.Server] = &Server{ID: m.Server, Rule: m.Rule, Workers: m.Workers}
	}
	if s := c.servers[m.Server]; s != nil {
		s.heard, s.ahead = now, m.Stamp-now
	}
	if (m.Kind == Alive || m.Kind == Leave) && c.choose() {
		c.renew()
	}
	switch r := c.requests[m.Lock]; {
	case m.Kind == Grant && r == nil: // to a repeated Acquire, or it crossed the release
		c.update(m.Server, Entry{m.Lock, Released})
	case m.Server != c.server.ID:
	case m.Kind == Alive:
		for _, e := range m.Locks {
			if missing := c.requests[e.Lock]; missing != nil {
				c.ask(missing)
			}
		}
	case r == nil || r.state != Waiting:
	case m.Kind == Grant:
		c.decide(r, Granted)
	case m.Kind == Refuse && m.Outcome == rejected:
		delete(c.requests, r.id)
		r.Stamp, r.Rejections = 0, r.Rejections+1
		c.Acquire(now, r)
	case m.Kind == Refuse:
		c.decide(r, max(m.Outcome, TimedOut))
	}
}

// choose settles on the least server, as every client does, and reports whether that is a change.
func (c *Client) choose() bool {
	var least Server
	for id, s := range c.servers {
		if least.ID == 0 || id < least.ID {
			least = *s
		}
	}
	changed := least.ID != c.server.ID
	if c.server = least; least.ID == 0 {
		for _, r := range c.requests {
			if r.state == Waiting {
				c.decide(r, Unavailable)
			}
		}
	}
	return changed
}

// Tick gives up on silent servers, and renews the client's locks.
func (c *Client) Tick(now Time) {
	maps.DeleteFunc(c.servers, func(_ ServerID, s *Server) bool { return now-s.heard >= silence })
	c.choose()
	c.renew()
}

func (c *Client) renew() {
	m := &Message{Kind: Renew, Client: c.id, Server: c.server.ID, Lock: c.last}
	for _, id := range slices.Sorted(maps.Keys(c.requests)) {
		m.Locks = append(m.Locks, Entry{id, c.requests[id].state})
	}
	c.send(m)
}
