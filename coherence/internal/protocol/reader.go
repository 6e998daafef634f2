package protocol

import (
	"fmt"
	"math"
	"slices"
)

// A node serves hits only while it holds a recent reading of the roster, and
// from everyone on it a lease and an unbroken sequence of messages.

// heeds reports whether p's writes reach the host. A node that is not on the
// roster cannot commit, or is on a clone of the database; its messages are only
// followed, so that no gap opens should it appear.
func (n *Node) heeds(p *peer) bool {
	return !p.left && (p.listed || n.scheme == Broadcast && !n.unsound)
}

func (n *Node) raiseAll(p *peer) {
	for _, f := range p.fences {
		n.host.Raise(p.id, f.Seq, f.Payload)
	}
}

// stopHeeding lowers p's fences without knowing how they ended.
func (n *Node) stopHeeding(p *peer) {
	n.missed, n.until = true, 0
	n.host.ServeUntil(0)
	for _, f := range p.fences {
		n.host.Lower(p.id, f.Seq, nil)
	}
}

// Roster takes a reading that was asked for at began, and has arrived by now.
func (n *Node) Roster(began, now Time, ids []ID) {
	if n.scheme.hasRoster() && began+RosterTime > n.rosterUntil {
		n.list(now, ids)
		n.rosterUntil = began + RosterTime
		n.review(now)
	}
}

func (n *Node) list(now Time, ids []ID) {
	ids = slices.Sorted(slices.Values(ids))
	for _, p := range n.peers {
		if _, listed := slices.BinarySearch(ids, p.id); p.listed && !listed {
			if n.heeds(p) {
				n.stopHeeding(p)
			}
			p.listed = false
		}
	}
	for _, id := range ids {
		if id == n.id {
			continue
		}
		if p := n.peer(id); !p.listed {
			if p.listed = true; n.heeds(p) {
				n.raiseAll(p)
			}
			if p.lease <= now && !p.left {
				n.beatSoon(now)
			}
		}
	}
}

// review works out how long hits may go on. Whenever they have had to stop,
// however briefly, a write may have gone ahead without us.
func (n *Node) review(now Time) {
	if n.scheme == Loose {
		return
	}
	until := n.rosterUntil
	if n.scheme == Broadcast {
		if until = math.MaxInt64; n.unsound || n.linkedAt == 0 || now < n.linkedAt+settleTime {
			until = 0
		}
	}
	for _, p := range n.peers {
		until = min(until, n.allowedBy(p))
	}
	if until > now && (n.missed || n.until <= now) {
		n.missed = false
		n.host.Flush()
	}
	if until != n.until {
		n.until = until
		n.host.ServeUntil(until)
	}
}

func (n *Node) allowedBy(p *peer) Time {
	switch {
	case !n.scheme.trusts(p.scheme) && !p.left:
		return 0 // it commits without telling us first, or without waiting for us
	case !n.heeds(p):
		return math.MaxInt64
	case p.gap:
		return 0
	case n.scheme == Broadcast && p.lease == 0:
		return p.heard + settleTime // a newcomer, whose Grant is on its way
	default:
		return p.lease
	}
}

// noteSeq takes in that p has reached seq.
func (n *Node) noteSeq(now Time, p *peer, seq uint64) {
	if seq > p.seen {
		p.seen, p.gap = seq, true
		n.review(now)
		n.beatSoon(now)
	}
}

// written handles a Fence or a Release.
func (n *Node) written(now Time, p *peer, m *Message) {
	n.noteSeq(now, p, m.Seq-1)
	if m.Seq > p.seen {
		if p.seen = m.Seq; !p.gap {
			n.follow(p, m)
		}
	}
	// With a gap we serve nothing until a Grant lists the fences, so the answer holds.
	if m.Kind == Fence || m.Fence == 0 {
		n.send(p.id, Message{Kind: Ack, Seq: p.seen})
	}
}

func (n *Node) follow(p *peer, m *Message) {
	i := slices.IndexFunc(p.fences, func(f OpenFence) bool { return f.Seq == m.Fence })
	switch heeded := n.heeds(p); {
	case m.Kind == Fence:
		if p.fences = append(p.fences, OpenFence{m.Seq, m.Payload}); heeded {
			n.host.Raise(p.id, m.Seq, m.Payload)
		}
	case i >= 0:
		if p.fences = slices.Delete(p.fences, i, i+1); heeded {
			n.host.Lower(p.id, m.Fence, m.Payload)
		}
	case heeded:
		n.host.Apply(p.id, m.Payload)
	}
}

// granted handles a Grant, which is all that a node needs to close a gap.
func (n *Node) granted(now Time, p *peer, m *Message) {
	if m.Seq > p.seen {
		p.seen, p.gap = m.Seq, true
	}
	if p.gap && m.Seq == p.seen {
		heeded := n.heeds(p)
		if heeded {
			n.stopHeeding(p)
		}
		if p.gap, p.fences = false, m.Open; heeded {
			n.raiseAll(p)
		}
	}
	if !p.gap {
		p.lease = max(p.lease, m.lease(now))
	}
	n.review(now)
	if m.Stamp == 0 || len(m.Open) > 0 {
		n.send(p.id, Message{Kind: Ack, Seq: p.seen})
	}
}

// lease returns the end of the one that a Grant gives, or 0.
func (m *Message) lease(now Time) Time {
	switch {
	case m.Stamp <= 0 || m.Stamp > now:
		return 0
	case m.Scheme == Server:
		return m.Stamp + min(m.Lasts, LeaseTime)
	default:
		return m.Stamp + LeaseTime
	}
}

func (n *Node) departed(now Time, p *peer, seq uint64) {
	if n.heeds(p) && (p.gap || seq != p.seen || len(p.fences) > 0) {
		n.stopHeeding(p)
	}
	p.left, p.fences, p.granted = true, nil, 0
	n.review(now)
}

// A Status describes a node to people.
type Status struct {
	Serving bool
	Peers   int
	// WaitingFor says what is holding hits up.
	WaitingFor []string
}

// Status returns the node's state at now.
func (n *Node) Status(now Time) Status {
	s := Status{Serving: now < n.until}
	switch {
	case n.unsound:
		s.WaitingFor = []string{"a roster, which this connection cannot keep"}
	case n.scheme.hasRoster() && n.rosterUntil <= now:
		s.WaitingFor = []string{"the roster"}
	case !s.Serving && n.linkedAt == 0:
		s.WaitingFor = []string{"NATS"}
	}
	for _, p := range n.peers {
		if n.heeds(p) || (p.scheme != n.scheme || n.scheme == Loose) && !p.left {
			s.Peers++
		}
		if n.allowedBy(p) <= now {
			s.WaitingFor = append(s.WaitingFor, n.describe(p))
		}
	}
	return s
}

func (n *Node) describe(p *peer) string {
	name := p.name
	if name == "" {
		name = fmt.Sprintf("peer %08x", uint32(p.id))
	}
	if !n.scheme.trusts(p.scheme) {
		name += ", which does not use " + n.scheme.String()
	}
	return name
}
