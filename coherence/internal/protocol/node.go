// Package protocol keeps caches coherent, as a state machine with no clock,
// socket or goroutine: messages, readings of the roster and the time go in, and
// calls on a Host come out. It allows for messages that are lost, late, repeated
// or out of order. docs/consistency.md says why it is safe.
//
// Every node is both a reader (reader.go) and a writer (writer.go). Under the
// Server scheme, a Hub stands between the nodes, and each is part of a Client. Under
// Callback, each is part of a Keeper.
package protocol

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// An ID names a node for its lifetime. Zero is all of them.
type ID uint32

// Time is a positive reading of one node's monotonic clock. Nodes' clocks need
// not agree, but must run at rates within Drift of one another.
type Time = time.Duration

// A Scheme is how a node tells the others of its writes.
type Scheme uint8

// The schemes.
const (
	O2PL      Scheme = iota // a fence before the commit, with a roster
	Broadcast               // the changes after it, to whoever has been heard
	Loose                   // the changes after it, unacknowledged, or nothing at all
	Server                  // as O2PL, but through a Hub, which tells only those that it concerns
	Callback                // as O2PL, but the writer knows whom it concerns, and tells only them
)

func (s Scheme) hasRoster() bool { return s == O2PL || s.tellsHolders() }

func (s Scheme) tellsHolders() bool { return s == Server || s == Callback }

// trusts reports whether a node can keep its promise beside a peer of the other scheme.
func (s Scheme) trusts(other Scheme) bool {
	return s == other || s == Loose || s == Broadcast && other == O2PL
}

func (s Scheme) String() string {
	return [...]string{"o2pl", "broadcast", "loose", "server", "callback-all"}[s]
}

// The protocol's periods. They are the same for every node.
const (
	// LeaseTime is how long a reader may serve after asking a writer's leave.
	LeaseTime = 2500 * time.Millisecond
	// BeatInterval is how often it asks, and retryInterval how soon it asks again
	// of its own accord.
	BeatInterval  = 750 * time.Millisecond
	retryInterval = 20 * time.Millisecond
	// RosterTime is how long a reading of the roster may be relied on.
	RosterTime = 1500 * time.Millisecond
	// RosterInterval is how often a host should take one.
	RosterInterval = 350 * time.Millisecond
	// Drift is what a writer adds, as a divisor, when it waits out another's period.
	Drift = 20

	// patience is how long a reader may owe an Ack and still be given leases.
	patience = 250 * time.Millisecond
	// lag is how much longer it may, if it keeps acknowledging older messages.
	lag = 350 * time.Millisecond
	// settleTime is how long a Broadcast node listens for peers before it acts.
	settleTime = 250 * time.Millisecond
	// forgetAfter is how long a silent node that is not on the roster is remembered.
	forgetAfter = 2 * LeaseTime
)

func waitedOut(period time.Duration) time.Duration { return period + period/Drift }

// A Host carries out what a Node decides, before the call returns and without
// calling the Node.
type Host interface {
	// Send sends m to one node, or to all. It may fail silently.
	Send(to ID, m *Message)
	// Raise stops hits on what a peer's write may affect, until Lower.
	Raise(from ID, fence uint64, payload []byte)
	// Lower applies what the write committed, if anything, and ends the fence.
	Lower(from ID, fence uint64, committed []byte)
	// Apply applies what a peer committed with no fence.
	Apply(from ID, committed []byte)
	// Flush drops every result, stored or being fetched.
	Flush()
	// ServeUntil sets the time from which no hit may be served.
	ServeUntil(t Time)
}

// A Party is a Node, or a Keeper, which does these things in its own way.
type Party interface {
	Receive(now Time, m *Message) (stranger bool)
	Tick(now Time) (next Time)
	Roster(began, now Time, ids []ID)
	Fence(now Time, payload []byte) uint64
	Wait(now Time, fence uint64) (until Time)
	Release(now Time, fence uint64, committed []byte)
}

// A Node is one cache's part in the protocol. It is not safe for concurrent use.
type Node struct {
	id     ID
	name   []byte
	scheme Scheme
	host   Host
	peers  []*peer // by ascending ID

	lastBeat, nextBeat Time
	linkedAt           Time // when the network was last found; 0 while it is lost
	// unsound is set once the roster has proved useless.
	unsound bool

	// As a reader:
	rosterUntil Time
	until       Time // as last given to ServeUntil
	missed      bool // a write may have been; flush before serving again

	// As a writer:
	seq     uint64
	awaited []awaited // the latest, in order
	open    []OpenFence
}

type peer struct {
	id     ID
	name   string
	scheme Scheme
	heard  Time // 0 if it is known only from the roster
	listed bool // on the latest roster
	left   bool

	// What we know of it as a writer:
	seen   uint64 // the highest Seq that it is known to have reached
	gap    bool   // some message up to seen is missing, so fences is not to be believed
	fences []OpenFence
	lease  Time // ours, from it

	// What we know of it as a reader:
	granted   Time   // when its lease from us is sure to have run out
	acked     uint64 // the highest of our Seqs that it cannot serve in ignorance of
	owes      uint64 // a Seq that it has yet to acknowledge, or 0
	owesSince Time

	// Of a Keeper's peer:
	line   *line // nil until it asks for a lease
	yields yields
}

// New returns a node that knows no peers, and serves nothing unless it is Loose.
func New(id ID, name string, scheme Scheme, host Host) *Node {
	n := &Node{id: id, name: []byte(name), scheme: scheme, host: host}
	if scheme == Loose {
		n.until = math.MaxInt64
		host.ServeUntil(n.until)
	}
	return n
}

func (n *Node) find(id ID) (int, bool) {
	return slices.BinarySearchFunc(n.peers, id, func(p *peer, id ID) int { return cmp.Compare(p.id, id) })
}

func (n *Node) peer(id ID) *peer {
	i, found := n.find(id)
	if !found {
		n.peers = slices.Insert(n.peers, i, &peer{id: id, scheme: n.scheme})
	}
	return n.peers[i]
}

func (n *Node) send(to ID, m Message) {
	if m.From, m.Scheme = n.id, n.scheme; m.Kind != Ack {
		m.Seq = n.seq
	}
	n.host.Send(to, &m)
}

// Link says whether the network is there. Only Broadcast's safety depends on it.
func (n *Node) Link(now Time, up bool) {
	if n.linkedAt = 0; up {
		n.linkedAt = now
		n.beat(now)
	}
	n.review(now)
}

// Tick does what is due, and returns when next to call it. Any other call may
// bring that time forward.
func (n *Node) Tick(now Time) (next Time) {
	if now >= n.nextBeat {
		n.beat(now)
	}
	n.peers = slices.DeleteFunc(n.peers, func(p *peer) bool {
		// There may never be another reading, if the server has been replaced.
		forgotten := (!p.listed || n.rosterUntil <= now) && now >= p.heard+forgetAfter
		if forgotten && n.heeds(p) {
			n.stopHeeding(p)
		}
		return forgotten
	})
	n.review(now)
	return n.Next(now)
}

// Next returns when Tick should next be called.
func (n *Node) Next(now Time) Time {
	if settled := n.linkedAt + settleTime; n.scheme == Broadcast && n.linkedAt > 0 && now < settled {
		return min(n.nextBeat, settled)
	}
	return n.nextBeat
}

func (n *Node) beat(now Time) {
	n.lastBeat, n.nextBeat = now, now+BeatInterval
	n.send(0, Message{Kind: Beat, Stamp: now, Payload: n.name})
}

func (n *Node) beatSoon(now Time) {
	if n.nextBeat = min(n.nextBeat, n.lastBeat+retryInterval); now >= n.nextBeat {
		n.beat(now)
	}
}

// Receive handles a message, and reports whether its sender is new. now must be
// read after the message arrived.
func (n *Node) Receive(now Time, m *Message) (stranger bool) {
	if m.From == n.id {
		return false
	}
	p := n.peer(m.From)
	if p.left {
		return false
	}
	stranger = p.heard == 0
	changed := stranger || p.scheme != m.Scheme
	if p.heard = now; p.scheme != m.Scheme {
		p.scheme, n.missed = m.Scheme, n.missed || !stranger
	}
	if m.Kind == Beat && p.name != string(m.Payload) {
		p.name = string(m.Payload)
	}
	switch {
	case m.Kind == Leave:
		n.departed(now, p, m.Seq)
	case n.scheme == Loose:
		n.overheard(p, m)
	case p.scheme == Loose, p.scheme != n.scheme && (p.scheme.tellsHolders() || n.scheme.tellsHolders()):
		// It takes no lease from us, and while it is heard we serve nothing.
	case m.Kind == Beat:
		n.noteSeq(now, p, m.Seq)
		n.grant(now, p, m.Stamp)
	case m.Kind == Grant:
		n.granted(now, p, m)
	case m.Kind == Fence, m.Kind == Release:
		n.written(now, p, m)
	case m.Kind == Ack:
		n.acknowledged(now, p, m.Seq)
	}
	if changed {
		n.beatSoon(now)
		n.review(now)
	}
	return stranger
}

// Unreadable handles a message from a newer version, which may have been a write.
func (n *Node) Unreadable(now Time, from ID) {
	if from != n.id && from != 0 {
		p := n.peer(from)
		p.heard, p.gap = now, true
		n.review(now)
	}
}

// Tell sends an Interest to one node, or to all.
func (n *Node) Tell(to ID, payload []byte) { n.send(to, Message{Kind: Interest, Payload: payload}) }

// Demand asks a node to send its deferred writes. Its host finds that in the message.
func (n *Node) Demand(to ID) { n.send(to, Message{Kind: Demand}) }

// Unsound is for a node that finds that it cannot keep its place on the
// roster. It serves no more hits, and goes on as Broadcast, which stops those of
// the peers that rely on a roster.
func (n *Node) Unsound(now Time) {
	n.unsound, n.scheme = true, Broadcast
	n.beat(now)
	n.review(now)
}

// Stop ends the node's part. It says goodbye unless a write may yet commit, in
// which case its peers wait for it to drop off the roster.
func (n *Node) Stop() {
	n.host.ServeUntil(0)
	if len(n.open) == 0 {
		n.send(0, Message{Kind: Leave})
	}
	for _, p := range n.peers {
		if n.heeds(p) {
			n.stopHeeding(p)
		}
	}
}
