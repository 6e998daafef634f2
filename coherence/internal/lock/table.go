package lock

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sqlcache-go/sqlcache/odg"
)

const (
	// TickInterval is how often a Table must be ticked.
	TickInterval = 20 * time.Millisecond
	// Lease is how long a silent client keeps its locks. It is less than maxWait, so
	// that a request which waits for a dead holder gets the lock.
	Lease = 1500 * time.Millisecond

	// maxQueue and maxHeld bound the time that a message takes.
	maxQueue = 4096
	maxHeld  = 16384
	// The bytes that go with each, besides claims.
	clientSize  = 1024
	requestSize = 384
)

// A Config is what the tables of one server share.
type Config struct {
	ID      ServerID
	Rule    Rule
	Workers int
	// Room is the bytes that are left for locks.
	Room *int
	// Changes parses a write's claim.
	Changes func(claim []byte) []odg.Change
}

func (c *Config) pool() int {
	if c.Rule == Serial {
		return 1
	}
	return c.Workers
}

// A Table is the lock manager of one database.
type Table struct {
	*Config
	send func(*Message) // to its Client
	coin *rand.PCG

	clients  map[ClientID]*client
	queue    []*request
	holders  []*request // in the order of their grants
	busy     int        // workers
	arrivals uint64
	history  history
}

type client struct {
	id       ClientID
	heard    Time
	requests map[uint64]*request
	sessions map[uint64]*session // that have requests
}

// A session is a connection. Its locks never conflict with one another.
type session struct {
	*client
	number   uint64
	locks    int // waiting or held
	waiting  *request
	running  *request
	outstays bool // some request has waited for it in vain, so no other does
}

type request struct {
	claim
	session       *session
	id            uint64
	state         State
	inTransaction bool
	working       bool // it takes up a worker
	stamp         Time
	arrival       uint64
	since         Time     // when it arrived, or was granted
	behind        *request // the last that was found to be in its way
	size          int
}

// NewTable returns a table with no clients. seed is for the tosses of NoPreference.
func NewTable(config *Config, seed uint64, send func(*Message)) *Table {
	return &Table{Config: config, send: send, coin: rand.NewPCG(seed, seed), clients: map[ClientID]*client{}}
}

// Idle reports whether the table has no clients, and so takes no Room.
func (t *Table) Idle() bool { return len(t.clients) == 0 }

// Receive takes a client's message.
func (t *Table) Receive(now Time, m *Message) {
	c := t.clients[m.Client]
	if c == nil && m.Server == t.ID && *t.Room >= clientSize {
		c = &client{id: m.Client, requests: map[uint64]*request{}, sessions: map[uint64]*session{}}
		t.clients[c.id] = c
		*t.Room -= clientSize
	}
	if c != nil && m.Server == t.ID {
		c.heard = now
	}
	switch {
	case m.Kind == Renew:
		t.renew(now, c, m)
	case m.Server != t.ID:
	case m.Kind == Acquire:
		t.acquire(now, c, m)
	case m.Kind == Update && c != nil:
		for _, e := range m.Locks {
			t.advance(c.requests[e.Lock], e.State)
		}
		t.schedule(now)
	}
}

func (t *Table) answer(now Time, to ClientID, lock uint64, outcome Outcome) {
	m := &Message{Kind: Refuse, Client: to, Server: t.ID, Lock: lock, Stamp: now, Outcome: outcome}
	if outcome == Granted {
		m.Kind = Grant
	}
	t.send(m)
}

func (t *Table) acquire(now Time, c *client, m *Message) {
	if c != nil && c.requests[m.Lock] != nil {
		return
	}
	r := &request{id: m.Lock, inTransaction: m.InTransaction, stamp: now, since: now}
	if m.Write {
		r.claim = writeClaim(t.Changes(m.Claim))
	} else {
		r.claim = readClaim(m.Claim)
	}
	if r.size = requestSize + r.claim.size(); c == nil || r.size > *t.Room || len(t.queue) >= maxQueue || len(t.holders) >= maxHeld {
		t.answer(now, m.Client, m.Lock, Unavailable)
		return
	}
	if t.Rule == Timestamp && m.Stamp != 0 {
		r.stamp = min(m.Stamp, now)
	}
	t.admit(c, m.Session, r)
	switch {
	case m.Held && t.holderBlocking(r) == nil:
		r.state, t.holders = Kept, append(t.holders, r)
	case m.Held: // its client will ask again
		t.remove(r)
	case t.tooLate(r):
		t.refuse(now, r, rejected)
	case t.hopeless(r):
		t.refuse(now, r, TimedOut)
	default:
		r.session.waiting = r
		if t.enqueue(r); t.busy < t.pool() && t.blocker(r) == nil {
			t.grant(now, r)
		} else if t.breakDeadlock(now, r) {
			t.schedule(now)
		}
	}
}

func (t *Table) admit(c *client, number uint64, r *request) {
	if c.sessions[number] == nil {
		c.sessions[number] = &session{client: c, number: number}
	}
	t.arrivals++
	r.session, r.arrival, c.requests[r.id] = c.sessions[number], t.arrivals, r
	r.session.locks++
	*t.Room -= r.size
}

// renew makes the table agree with the client's list.
func (t *Table) renew(now Time, c *client, m *Message) {
	alive := &Message{Kind: Alive, Client: m.Client, Server: t.ID, Stamp: now, Rule: t.Rule, Workers: t.pool()}
	defer t.send(alive)
	if c == nil {
		return
	}
	listed := m.Locks
	if m.Server != t.ID {
		listed = nil // it has moved to another server, or is looking for one
	}
	for id, r := range c.requests {
		_, found := slices.BinarySearchFunc(listed, id, func(e Entry, id uint64) int { return cmp.Compare(e.Lock, id) })
		if !found && id <= m.Lock && m.Server != 0 {
			t.remove(r)
		}
	}
	for _, e := range listed {
		switch r := c.requests[e.Lock]; {
		case r == nil:
			alive.Locks = append(alive.Locks, e)
		case e.State == Waiting && r.state == Running:
			t.answer(now, c.id, r.id, Granted)
		default:
			t.advance(r, e.State)
		}
	}
	t.schedule(now)
}

// advance takes in what a client says of a lock. r may be nil.
func (t *Table) advance(r *request, state State) {
	switch {
	case r == nil:
	case state == Released, state > Waiting && r.state == Waiting: // another server granted it, so it is to be reinstated
		t.remove(r)
	case state == Kept:
		r.state = Kept
		t.finish(r)
	}
}

// finish is for when a request's statement is over.
func (t *Table) finish(r *request) {
	if t.freeWorker(r); r.session.running == r {
		r.session.running = nil
	}
}

func (t *Table) freeWorker(r *request) {
	if r.working {
		r.working = false
		t.busy--
	}
}

func (t *Table) dequeue(r *request) {
	if t.queue, r.behind = without(t.queue, r), nil; r.session.waiting == r {
		r.session.waiting = nil
	}
}

func without(list []*request, r *request) []*request {
	if i := slices.Index(list, r); i >= 0 {
		return slices.Delete(list, i, i+1)
	}
	return list
}

func (t *Table) remove(r *request) {
	if r.state == Waiting {
		t.dequeue(r)
	} else {
		t.holders = without(t.holders, r)
	}
	t.finish(r)
	s := r.session
	delete(s.requests, r.id)
	if s.locks--; s.locks == 0 {
		delete(s.sessions, s.number)
	}
	r.state, r.behind = Released, nil
	*t.Room += r.size
}

func (t *Table) refuse(now Time, r *request, why Outcome) {
	t.remove(r)
	t.answer(now, r.session.id, r.id, why)
}

func (t *Table) grant(now Time, r *request) {
	t.dequeue(r)
	r.state, r.since, r.working, r.session.running = Running, now, true, r
	t.holders = append(t.holders, r)
	t.busy++
	t.remember(now, r)
	t.answer(now, r.session.id, r.id, Granted)
}

// schedule grants all that can be.
func (t *Table) schedule(now Time) {
	if len(t.queue) == 0 || t.busy >= t.pool() {
		return
	}
	for _, r := range t.candidates() {
		switch {
		case t.busy >= t.pool():
			return
		case t.blocker(r) != nil:
		case t.tooLate(r):
			t.refuse(now, r, rejected)
		default:
			t.grant(now, r)
		}
	}
}

// blocker returns a lock or a request that r must wait for, if there is one.
func (t *Table) blocker(r *request) *request {
	// Letting one go first that is itself waiting for r's transaction would be a deadlock.
	ahead := func(w *request) bool { return t.yields(r, w) && (r.session.locks == 1 || !t.waitsFor(w, r.session)) }
	if w := r.behind; w != nil && w.state == Waiting && ahead(w) {
		return w
	}
	if h := t.holderBlocking(r); h != nil {
		return h
	}
	r.behind = nil
	for _, w := range t.queue {
		if t.conflict(w, r) && ahead(w) {
			r.behind = w
			break
		}
	}
	return r.behind
}

func (t *Table) holderBlocking(r *request) *request {
	if h := r.behind; h != nil && (h.state == Running || h.state == Kept) {
		return h
	}
	for _, h := range slices.Backward(t.holders) { // a contended lock is among the latest
		if t.conflict(h, r) {
			r.behind = h
			return h
		}
	}
	return nil
}

// Tick frees the locks of silent clients, and ends the waits that must not go on.
func (t *Table) Tick(now Time) {
	for id, c := range t.clients {
		if now-c.heard >= Lease {
			for _, r := range c.requests {
				t.remove(r)
			}
			delete(t.clients, id)
			*t.Room += clientSize
		}
	}
	if t.forget(now - historyAge); t.Idle() {
		t.forget(now)
	}
	t.schedule(now)
	for _, r := range slices.Clone(t.queue) {
		switch {
		case r.state != Waiting:
		case now-r.since >= maxWait:
			t.timeOut(now, r)
		default:
			t.breakDeadlock(now, r)
		}
	}
	t.schedule(now)
}
