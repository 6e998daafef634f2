package protocol

import (
	"hash/crc32"
	"slices"

	"github.com/sqlcache-go/sqlcache/odg"
)

// A KeeperHost is a Keeper's Host.
type KeeperHost interface {
	Host
	Payloads
	// MaxPayload returns the most that one may take.
	MaxPayload() int
	// Held says whether a result may rely on a holding.
	Held(holding uint64, ok bool)
}

// A Keeper is a cache's part under the Callback scheme. It reads as any Node does,
// but writes to each peer on a line of its own, so that it can pass some by.
//
// As a writer (permit.go), it claims each table that it writes. A peer yields the
// table by listing what it holds there, and the writer then keeps its permission
// to write all the rest unannounced. As a reader (yield.go), it asks for a
// downgrade before it fetches anything more from a table that it has yielded.
type Keeper struct {
	*Node
	host KeeperHost

	// As a writer:
	lastWrite uint64
	writes    []*write
	room      int    // for the peers' holdings
	spent     uint64 // no line that has ended got beyond this Seq

	// As a reader:
	holdings    map[uint64]*ownHolding
	sizes       map[tableID]int // the bytes of those that use each table
	lastHolding uint64
	floor       uint64 // a flush has ended the holdings below it
	asking      []*ownHolding
}

// NewKeeper returns a keeper that knows no peers, and has room for so many bytes of their holdings.
func NewKeeper(id ID, name string, room int, host KeeperHost) *Keeper {
	k := &Keeper{host: host, room: room, holdings: map[uint64]*ownHolding{}, sizes: map[tableID]int{}}
	k.Node = New(id, name, Callback, keeperSide{host, k})
	return k
}

// A tableID is a hash of a table's name, or anyTable. Tables that share one are claimed together.
type tableID uint32

const anyTable tableID = 0

func idOf(t odg.Table) tableID {
	if t.Name == "" {
		return anyTable
	}
	return tableID(max(1, crc32.ChecksumIEEE([]byte(t.Name))))
}

// Receive is as for a Node.
func (k *Keeper) Receive(now Time, m *Message) (stranger bool) {
	if k.unsound || m.Scheme != Callback || m.From == k.id || k.peer(m.From).left {
		return k.Node.Receive(now, m)
	}
	p := k.peer(m.From)
	if p.yields.unanswered = false; m.Kind == Grant {
		k.admitPermits(now, p, m)
	}
	stranger = k.Node.Receive(now, m)
	switch l := p.line; {
	case m.Kind == Beat:
		k.renew(now, p, m)
	case m.Kind == Grant:
		k.reclaim(p, m)
	case m.Kind == Claim:
		k.yield(now, p, m)
	case m.Kind == Held:
		k.noteSeq(now, p, m.Seq)
		k.downgraded(p, m.Holding)
	case m.Kind == Leave:
		k.endLine(p)
		k.downgraded(p, 0)
	case l == nil: // it has no lease, and will be told of every write once it has
	case m.Kind == Ack:
		l.node.acknowledged(now, l.reader, m.Seq)
	case m.Kind == Yield:
		k.permit(now, l, m)
	case m.Kind == Hold:
		k.downgrade(now, l, m)
	case m.Kind == Forget:
		for _, holding := range parseNumbers[uint64](m.Payload) {
			l.holdings.remove(holding)
		}
	}
	return stranger
}

// Tick is as for a Node.
func (k *Keeper) Tick(now Time) (next Time) {
	before := slices.Clone(k.peers)
	next = k.Node.Tick(now)
	for _, p := range before {
		if _, remembered := k.find(p.id); !remembered {
			k.endLine(p)
		}
	}
	return next
}

// Roster is as for a Node. A peer that returns to it has its permits still, and
// has heard of nothing that was fetched meanwhile.
func (k *Keeper) Roster(began, now Time, ids []ID) {
	for _, p := range k.peers {
		k.missed = k.missed || !p.listed && !p.left && len(p.yields.tables) > 0 && slices.Contains(ids, p.id)
	}
	k.Node.Roster(began, now, ids)
}

// keeperSide is the Host of a keeper's Node.
type keeperSide struct {
	Host
	k *Keeper
}

func (s keeperSide) Send(to ID, m *Message) {
	switch k := s.k; {
	case k.unsound:
	case m.Kind == Grant: // leases come from the lines
		return
	case m.Kind == Beat:
		m.Holding = k.floor
	case m.Kind == Leave && len(k.writes) > 0:
		return
	case m.Kind == Leave:
		for _, p := range k.peers {
			if p.line != nil {
				p.line.node.send(p.id, Message{Kind: Leave})
				k.endLine(p)
			}
		}
		m.Seq = k.spent // which no peer that has missed its own goodbye can match, if it has missed more
	}
	s.Host.Send(to, m)
}

func (s keeperSide) Flush() {
	s.k.floor = s.k.lastHolding + 1
	s.Host.Flush()
}
