package protocol

import "slices"

// A node commits only once each peer has acknowledged the fence, or that peer's
// lease has run out.

// MayCommitAt returns when a node that has been on the roster without a break
// since the given time may first commit. Until then a reader may be relying on a
// reading without it. Asking those on the roster is not enough: that reader may
// have just dropped off it, as all do when the database restarts.
func MayCommitAt(since Time) Time { return since + waitedOut(RosterTime) }

// Fence announces a write, and returns its Seq. The write may commit once Wait
// returns 0, and must be followed by Release whatever becomes of it.
func (n *Node) Fence(now Time, payload []byte) uint64 {
	n.seq++
	n.open = append(n.open, OpenFence{n.seq, payload})
	n.expectAcks(now)
	n.send(0, Message{Kind: Fence, Payload: payload})
	return n.seq
}

// Release ends a fence. committed is nil if nothing was.
func (n *Node) Release(_ Time, fence uint64, committed []byte) {
	n.seq++
	n.open = slices.DeleteFunc(n.open, func(f OpenFence) bool { return f.Seq == fence })
	n.send(0, Message{Kind: Release, Fence: fence, Payload: committed})
}

// Broadcast announces what has been committed, and returns a Seq for Wait.
func (n *Node) Broadcast(now Time, committed []byte) uint64 {
	n.seq++
	n.expectAcks(now)
	n.send(0, Message{Kind: Release, Payload: committed})
	return n.seq
}

// Settled returns when a Broadcast node will have heard from those that can hear it.
func (n *Node) Settled() Time {
	if n.linkedAt == 0 {
		return 0
	}
	return n.linkedAt + settleTime
}

// An awaited stands for some messages that asked for Acks at about the same time.
type awaited struct {
	upTo  uint64
	since Time
}

// maxAwaited of them span more than patience and lag together.
const maxAwaited = 16

func (n *Node) expectAcks(now Time) {
	if last := len(n.awaited) - 1; last >= 0 && now < n.awaited[last].since+patience/4 {
		n.awaited[last].upTo = n.seq
	} else {
		n.awaited = append(n.awaited[max(0, len(n.awaited)-maxAwaited):], awaited{n.seq, now})
	}
	for _, p := range n.peers {
		if p.owes == 0 && p.granted > now {
			p.owes, p.owesSince = n.seq, now
		}
	}
}

// Wait returns 0 if no peer can serve a hit in ignorance of message seq. If one
// can, it returns when that will end, unless Acks come first.
func (n *Node) Wait(now Time, seq uint64) (until Time) {
	for _, p := range n.peers {
		if p.acked < seq && p.granted > now {
			until = max(until, p.granted)
		}
	}
	return until
}

// maxGrantBytes bounds the payloads in a Grant. Beyond it they are left out,
// and an empty payload fences everything.
const maxGrantBytes = 512

// grant answers a Beat.
func (n *Node) grant(now Time, p *peer, stamp Time) {
	n.send(p.id, n.offer(now, p, stamp, now, LeaseTime))
}

// offer returns a Grant for a Beat that arrived at asked. A peer that asks but
// does not acknowledge gets no lease, or it could hold every write up for good.
func (n *Node) offer(now Time, p *peer, stamp, asked, lasts Time) Message {
	m := Message{Kind: Grant, Open: slices.Clone(n.open)}
	size := 0
	for i := range m.Open {
		switch size += len(m.Open[i].Payload); {
		case size <= maxGrantBytes:
		case isDeferred(m.Open[i].Payload):
			m.Open[i].Payload = []byte{Deferred}
		default:
			m.Open[i].Payload = nil
		}
	}
	if asked+lasts > now && (p.owes == 0 || now < p.owesSince+patience) {
		if p.granted <= now {
			p.acked = n.seq // it can serve again only after a Grant, which tells it all
		}
		m.Stamp, m.Lasts, p.granted = stamp, lasts, max(p.granted, asked+waitedOut(lasts))
	}
	return m
}

func (n *Node) acknowledged(now Time, p *peer, seq uint64) {
	if seq > n.seq {
		return
	}
	if p.acked = max(p.acked, seq); seq < p.owes {
		return
	}
	p.owes = 0
	if i := slices.IndexFunc(n.awaited, func(a awaited) bool { return a.upTo > p.acked }); i >= 0 {
		p.owes, p.owesSince = n.awaited[len(n.awaited)-1].upTo, min(now, n.awaited[i].since+lag)
	}
}
