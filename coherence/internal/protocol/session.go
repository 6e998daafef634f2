package protocol

import (
	"cmp"
	"slices"
)

// A session is a hub's dealings with one client as a reader. Its node only
// writes. That has an ID of its own, so that a session which is forgotten and
// begun again cannot be taken for the old one, whose holdings it lacks.
type session struct {
	node     *Node
	client   *peer // the node's only one
	holdings holdings

	// The client's latest Beat: its Stamp, and whether it was for this session.
	stamp  Time
	wanted bool
	// The latest that was: its Stamp, and when it arrived.
	askedWith, asked Time
}

// downstream is the Host of a session's node, or a line's. A node that only writes only sends.
type downstream struct {
	Host
	to     interface{ Send(to ID, m *Message) }
	client ID
}

func (d downstream) Send(_ ID, m *Message) { d.to.Send(d.client, m) }

func (h *Hub) find(client ID) (int, bool) {
	return slices.BinarySearchFunc(h.sessions, client, func(s *session, id ID) int { return cmp.Compare(s.client.id, id) })
}

// session returns the client's, or nil.
func (h *Hub) session(client ID) *session {
	if i, found := h.find(client); found {
		return h.sessions[i]
	}
	return nil
}

// beat answers a client that uses s, or that is looking for a session.
func (h *Hub) beat(s *session, m *Message) {
	if s == nil {
		if m.To != 0 || h.reader.peer(m.From).left {
			return
		}
		s = h.begin(m.From)
	}
	if m.Stamp > s.stamp {
		if s.stamp, s.wanted = m.Stamp, m.To == 0 || m.To == s.node.id; s.wanted {
			s.askedWith, s.asked = m.Stamp, h.now
		}
	}
	if s.holdings.endBelow(m.Holding); s.wanted {
		h.grant(s)
	}
}

func (h *Hub) begin(client ID) *session {
	node := New(h.host.NewID(), "", Server, downstream{to: h.host, client: client})
	s := &session{node: node, client: node.peer(client), holdings: holdings{room: h.room}, asked: h.now}
	i, _ := h.find(client)
	h.sessions = slices.Insert(h.sessions, i, s)
	h.catchUp(s)
	return s
}

// end is for sessions whose clients serve no hits under them.
func (h *Hub) end(over func(*session) bool) {
	h.sessions = slices.DeleteFunc(h.sessions, func(s *session) bool {
		if !over(s) {
			return false
		}
		s.client.granted = 0
		s.holdings.clear()
		return true
	})
}

// grant gives a lease that is over, by the slowest clock, when the reader's is.
func (h *Hub) grant(s *session) {
	lasts := min(LeaseTime, (h.servesUntil()-s.asked)/(Drift+1)*Drift)
	m := s.node.offer(h.now, s.client, s.askedWith, s.asked, lasts)
	m.Payload = h.report
	s.node.send(0, m)
}
