package protocol

import (
	"encoding/binary"
	"strings"

	"github.com/sqlcache-go/sqlcache/odg"
)

// A HubHost is what a Hub needs of the world. It does not call the Hub.
type HubHost interface {
	// Send sends m to one client, or to all. It may fail silently.
	Send(to ID, m *Message)
	// NewID returns an ID that no client has met before.
	NewID() ID
	Payloads
}

// Payloads is how a host has them look.
type Payloads interface {
	// Read returns what the payload of a Fence or a Release holds, as changes to
	// the database named "".
	Read(payload []byte) (changes []odg.Change, schema bool)
	// Everything returns the payload for a change to every row, and perhaps to the schema.
	Everything(schema bool) []byte
}

// A Hub is sqlcache serve's part for one database. It is not safe for concurrent use.
//
// To its clients as writers, it is one reader, which serves under O2PL's rules.
// To each client as a reader it is one writer, a session. Two rules join the halves:
// no session's lease outlasts the reader's, and the reader acknowledges a fence
// only once no session can serve in ignorance of it (forward.go). Hubs know
// nothing of one another: a writer waits for each.
type Hub struct {
	host     HubHost
	reader   *Node
	sessions []*session // by ascending client
	room     *int
	now      Time // of the call under way
	began    Time

	open []*forwarded
	// blanket fences everything while the reader does not serve; nil while it does.
	blanket  *forwarded
	withheld []withheldAck
	clearsAt Time // when a lease that is holding something up runs out, or 0

	promised Time   // the reader's lease, when the sessions' were last renewed
	report   []byte // for each Grant

	// The hub cannot reach the database, and so its clients read the roster for it.
	asked    ID
	answered bool
	nextAsk  Time

	stopping, stopped bool
}

// NewHub returns a hub that knows no clients. Their holdings take their bytes
// out of room, which hubs on one goroutine may share.
func NewHub(now Time, name string, room *int, host HubHost) *Hub {
	h := &Hub{host: host, room: room, now: now, began: now}
	h.reader = New(host.NewID(), name, Server, upstream{h})
	h.reader.Link(now, true)
	return h
}

// Receive handles a client's message. now must be read after it arrived.
func (h *Hub) Receive(now Time, m *Message) {
	if h.stopped || m.Scheme != Server {
		return
	}
	h.now = now
	s, forReader := h.session(m.From), m.To == h.reader.id
	switch forSession := s != nil && m.To == s.node.id; {
	case m.Kind == Beat:
		h.reader.Receive(now, m)
		h.beat(s, m)
	case m.Kind == Fence, m.Kind == Release, m.Kind == Grant && forReader:
		h.reader.Receive(now, m)
	case m.Kind == Leave:
		h.end(func(other *session) bool { return other == s })
		if h.reader.Receive(now, m); m.From == h.asked {
			h.nextAsk, h.answered = now, false
		}
	case m.Kind == Reading && forReader && m.Stamp <= now:
		h.answered = h.answered || m.From == h.asked
		h.reader.Roster(m.Stamp, now, parseNumbers[ID](m.Payload))
		h.describe()
	case m.Kind == Ack && forSession:
		s.node.acknowledged(now, s.client, m.Seq)
	case m.Kind == Hold && forSession:
		s.holdings.add(m.Holding, m.Payload)
		h.catchUp(s)
		s.node.send(m.From, Message{Kind: Held, Holding: m.Holding})
	case m.Kind == Forget && forSession:
		for _, holding := range parseNumbers[uint64](m.Payload) {
			s.holdings.remove(holding)
		}
	}
	h.settle()
}

// Unreadable is as for a Node.
func (h *Hub) Unreadable(now Time, from ID) {
	if !h.stopped {
		h.now = now
		h.reader.Unreadable(now, from)
		h.settle()
	}
}

// Tick does what is due at Next.
func (h *Hub) Tick(now Time) {
	if !h.stopped {
		h.now = now
		h.reader.Tick(now)
		h.end(func(s *session) bool { return now >= s.asked+forgetAfter })
		h.trimBlanket()
		h.settle()
	}
}

// Next returns when Tick should next be called. Any call may bring that forward.
func (h *Hub) Next() Time {
	next := min(h.reader.Next(h.now), h.nextAsk)
	if h.clearsAt != 0 {
		next = min(next, h.clearsAt)
	}
	return next
}

// Stop has the hub say goodbye as soon as no client can serve a hit, so that
// writers need not wait for its lease to run out.
func (h *Hub) Stop(now Time) {
	if !h.stopping {
		h.now, h.stopping = now, true
		h.raiseBlanket()
		h.settle()
	}
}

// Done reports whether the hub has stopped, or has nobody left to serve. A new
// hub may have met nobody yet, but it has asked for leases, and writers will wait for it.
func (h *Hub) Done() bool {
	return h.stopped || len(h.reader.peers) == 0 && len(h.sessions) == 0 && h.now >= h.began+forgetAfter
}

// settle does what the new state calls for.
func (h *Hub) settle() {
	h.clearsAt = 0
	if h.stopping && h.cleared(h.blanket) {
		for _, s := range h.sessions {
			s.node.send(0, Message{Kind: Leave})
		}
		h.end(func(*session) bool { return true })
		h.reader.Stop()
		h.stopped = true
		return
	}
	h.acknowledge()
	if h.now >= h.nextAsk {
		h.ask()
	}
	// Each reading of the roster extends the sessions' leases without their asking.
	if until := h.servesUntil(); until > h.now && until >= h.promised+RosterInterval/2 {
		h.promised = until
		h.describe()
		for _, s := range h.sessions {
			if s.wanted && h.now < s.asked+LeaseTime {
				h.grant(s)
			}
		}
	}
}

func (h *Hub) servesUntil() Time {
	if h.blanket != nil {
		return 0
	}
	return h.reader.until
}

// ask keeps to one client for as long as it answers.
func (h *Hub) ask() {
	h.nextAsk = h.now + RosterInterval
	h.describe()
	first, found := h.reader.find(h.asked)
	if found && !h.answered {
		first++
	}
	for i := range h.reader.peers {
		if p := h.reader.peers[(first+i)%len(h.reader.peers)]; !p.left && p.heard > 0 && h.now < p.heard+2*BeatInterval {
			h.asked, h.answered = p.id, false
			h.reader.send(p.id, Message{Kind: Ask, Stamp: h.now})
			return
		}
	}
}

// describe notes how many clients there are and what is holding hits up, which
// no client can see for itself.
func (h *Hub) describe() {
	const longest = 256
	status := h.reader.Status(h.now)
	waitingFor := strings.Join(status.WaitingFor, "; ")
	h.report = append(binary.AppendUvarint(nil, uint64(status.Peers)), waitingFor[:min(len(waitingFor), longest)]...)
}

func appendNumbers[N ~uint32 | uint64](b []byte, numbers []N) []byte {
	for _, n := range numbers {
		b = binary.AppendUvarint(b, uint64(n))
	}
	return b
}

func parseNumbers[N ~uint32 | uint64](b []byte) (numbers []N) {
	for r := (reader{rest: b, ok: true}); len(r.rest) > 0; {
		n := r.number()
		if !r.ok {
			break
		}
		numbers = append(numbers, N(n))
	}
	return numbers
}
