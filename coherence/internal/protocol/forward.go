package protocol

import (
	"encoding/binary"
	"slices"

	"github.com/sqlcache-go/sqlcache/odg"
)

// A forwarded is a writer's open fence, and what a hub has made of it.
type forwarded struct {
	notice
	seq uint64
	// copies are the fences that stand for it in the sessions that it concerns.
	copies map[*session]uint64
	// wide is nil unless the schema may have changed since the write was worked
	// out, so that a new trigger, say, may take it anywhere. It then holds a fence
	// on everything in each session.
	wide map[*session]uint64
	// awaited are the messages that must be known before the write may commit.
	awaited []sent
}

// A notice is the payload of a Fence or a Release.
type notice struct {
	writer  ID
	payload []byte // as forwarded
	changes []odg.Change
	schema  bool
}

type sent struct {
	session *session
	seq     uint64
}

type withheldAck struct {
	to  ID
	ack *Message
}

// signed puts the writer's ID before a payload. The hub's own is 0.
func signed(writer ID, payload []byte) []byte {
	return append(binary.LittleEndian.AppendUint32(make([]byte, 0, 4+len(payload)), uint32(writer)), payload...)
}

func unsigned(payload []byte) (writer ID, rest []byte) {
	if len(payload) < 4 {
		return 0, nil
	}
	return ID(binary.LittleEndian.Uint32(payload)), payload[4:]
}

func (h *Hub) read(writer ID, payload []byte) notice {
	changes, schema := h.host.Read(payload)
	return notice{writer, signed(writer, payload), changes, schema}
}

// concerns is true of a change to everything even if the client holds nothing:
// what it knows of the schema is in no footprint.
func (n *notice) concerns(s *session) bool {
	everything := func(c odg.Change) bool { return c.Table.Name == "" }
	return s.client.id != n.writer && (n.schema || slices.ContainsFunc(n.changes, everything) || s.holdings.affectedBy(n.changes))
}

// forward sends s what it lacks of f, and adds that to list.
func (h *Hub) forward(list []sent, f *forwarded, s *session) []sent {
	if f.copies[s] == 0 && f.concerns(s) {
		f.copies[s] = s.node.Fence(h.now, f.payload)
		list = append(list, sent{s, f.copies[s]})
	}
	if f.wide != nil && f.wide[s] == 0 && s.client.id != f.writer {
		f.wide[s] = s.node.Fence(h.now, signed(f.writer, h.host.Everything(false)))
		list = append(list, sent{s, f.wide[s]})
	}
	return list
}

// catchUp is for a session that is new or holds more. No writer need wait for
// it: its client acts on the Grant or Held that follows only if it has had all before.
func (h *Hub) catchUp(s *session) {
	for _, f := range h.open {
		h.forward(nil, f, s)
	}
}

// widen is for when the schema may be changing under the open fences.
func (h *Hub) widen() (list []sent) {
	for _, f := range h.open {
		if f.wide == nil {
			f.wide = map[*session]uint64{}
			for _, s := range h.sessions {
				list = h.forward(list, f, s)
			}
		}
	}
	return list
}

// raiseBlanket is for when the reader may be missing fences, and acknowledging
// them all the same. Any of them may be DDL. A session with no lease needs no
// fence, since it will get no lease until the blanket is off.
func (h *Hub) raiseBlanket() {
	if h.blanket != nil {
		return
	}
	h.blanket = &forwarded{copies: map[*session]uint64{}}
	for _, s := range h.sessions {
		if s.client.granted > h.now {
			h.blanket.copies[s] = s.node.Fence(h.now, signed(0, h.host.Everything(true)))
			h.blanket.awaited = append(h.blanket.awaited, sent{s, h.blanket.copies[s]})
		}
	}
}

// trimBlanket lifts it from the sessions whose leases have run out. The reader
// may never serve again, if the database's server has been replaced, and the
// fence would hide what their clients read from its successor.
func (h *Hub) trimBlanket() {
	for _, s := range h.sessions {
		if h.blanket != nil && h.blanket.copies[s] != 0 && s.client.granted <= h.now {
			s.node.Release(h.now, h.blanket.copies[s], nil)
			delete(h.blanket.copies, s)
		}
	}
}

// cleared reports whether no client can serve a hit in ignorance of f.
func (h *Hub) cleared(f *forwarded) bool {
	f.awaited = slices.DeleteFunc(f.awaited, func(m sent) bool {
		until := m.session.node.Wait(h.now, m.seq)
		if until != 0 && (h.clearsAt == 0 || until < h.clearsAt) {
			h.clearsAt = until
		}
		return until == 0
	})
	return len(f.awaited) == 0
}

// acknowledge sends the Acks that have become true. Each speaks for all of its
// writer's fences up to its Seq.
func (h *Hub) acknowledge() {
	if len(h.withheld) == 0 || h.blanket != nil && !h.cleared(h.blanket) {
		return
	}
	h.withheld = slices.DeleteFunc(h.withheld, func(w withheldAck) bool {
		if slices.ContainsFunc(h.open, func(f *forwarded) bool { return f.writer == w.to && f.seq <= w.ack.Seq && !h.cleared(f) }) {
			return false
		}
		h.host.Send(w.to, w.ack)
		return true
	})
}

// upstream is the Host of a hub's reader.
type upstream struct{ *Hub }

func (h upstream) Send(to ID, m *Message) {
	switch m.Kind {
	case Ack:
		h.withheld = append(h.withheld, withheldAck{to, m})
	case Grant: // the reader writes nothing; leases come from sessions
	default:
		h.host.Send(to, m)
	}
}

func (h upstream) Raise(from ID, fence uint64, payload []byte) {
	f := &forwarded{notice: h.read(from, payload), seq: fence, copies: map[*session]uint64{}}
	if slices.ContainsFunc(h.open, func(other *forwarded) bool { return other.schema }) {
		f.wide = map[*session]uint64{}
	}
	if f.schema {
		f.awaited = h.widen()
	}
	for _, s := range h.sessions {
		f.awaited = h.forward(f.awaited, f, s)
	}
	h.open = append(h.open, f)
}

func (h upstream) Lower(from ID, fence uint64, committed []byte) {
	if i := slices.IndexFunc(h.open, func(f *forwarded) bool { return f.writer == from && f.seq == fence }); i >= 0 {
		f := h.open[i]
		h.open = slices.Delete(h.open, i, i+1)
		h.release(f, committed)
	}
}

func (h upstream) Apply(from ID, committed []byte) {
	h.release(&forwarded{notice: notice{writer: from}}, committed)
}

// release also tells the holders that a fence passed by, if the write turned out wider.
func (h *Hub) release(f *forwarded, committed []byte) {
	var exact notice
	var everything []byte
	if committed != nil {
		if exact = h.read(f.writer, committed); exact.schema {
			h.widen()
		}
		everything = signed(f.writer, h.host.Everything(false))
	}
	for _, s := range h.sessions {
		if seq := f.wide[s]; seq != 0 {
			s.node.Release(h.now, seq, everything)
		}
		if seq := f.copies[s]; seq != 0 {
			s.node.Release(h.now, seq, exact.payload)
		} else if committed != nil && exact.concerns(s) {
			s.node.Broadcast(h.now, exact.payload)
		}
	}
}

// Flush releases the blanket under the hub's own name, which has a client flush.
func (h upstream) Flush() {
	if h.raiseBlanket(); h.stopping {
		return
	}
	h.widen()
	for _, s := range h.sessions {
		if seq := h.blanket.copies[s]; seq != 0 {
			s.node.Release(h.now, seq, signed(0, nil))
		}
	}
	h.blanket, h.promised = nil, 0
}

func (h upstream) ServeUntil(t Time) {
	if t <= h.now {
		h.raiseBlanket()
	}
}
