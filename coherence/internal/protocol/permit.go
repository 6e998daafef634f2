package protocol

import (
	"maps"
	"slices"
	"time"

	"github.com/sqlcache-go/sqlcache/odg"
)

// A Keeper calls a peer back, with a Fence, unless it has that peer's permit for
// each table that it writes, and the write affects none of the peer's holdings.

const (
	// claimPatience is how long a write waits for permits, before it calls back instead.
	claimPatience = 100 * time.Millisecond
	// claimInterval is how soon a table that was not yielded is claimed again.
	claimInterval = 5 * time.Second
	// permitIdle is how long a permit is kept unused. It costs the peer a round trip for each miss.
	permitIdle = time.Minute
	// maxPermits keeps a Grant, which lists them, small.
	maxPermits = 256
)

// A line is a keeper's dealings with one peer as a reader. Its node only writes.
type line struct {
	node     *Node
	reader   *peer // the node's only one
	permits  map[tableID]*permit
	holdings holdings
	epoch    uint64 // of the peer's latest Hold
	// crowdedUntil is when to claim again, once the holdings have outgrown their room.
	crowdedUntil Time
}

type permit struct {
	claimed, used  Time
	answered, held bool
}

// A write is a keeper's open fence.
type write struct {
	number  uint64
	payload []byte
	changes []odg.Change
	// forAll is set if it concerns a peer whatever that holds.
	forAll bool
	// claimsUntil is when it will wait for permits no longer, or 0 once it has called back.
	claimsUntil Time
	// copies are the fences that stand for it on the lines. wide are the fences on
	// everything, for peers that may have seen DDL since it was worked out.
	copies, wide map[*line]uint64
	awaited      []*line
}

func (k *Keeper) readWrite(payload []byte) *write {
	changes, schema := k.host.Read(payload)
	everything := slices.ContainsFunc(changes, func(c odg.Change) bool { return c.Table.Name == "" })
	return &write{payload: payload, changes: changes, forAll: schema || everything || isDeferred(payload)}
}

func (w *write) concerns(l *line) bool {
	return w.forAll || l.holdings.affectedBy(w.changes) || slices.ContainsFunc(w.changes, func(c odg.Change) bool {
		p := l.permits[idOf(c.Table)]
		return p == nil || !p.held
	})
}

func (k *Keeper) lines(yield func(*line) bool) {
	for _, p := range k.peers {
		if p.line != nil && !yield(p.line) {
			return
		}
	}
}

// Fence is as for a Node, but returns a number of the keeper's own.
func (k *Keeper) Fence(now Time, payload []byte) uint64 {
	w := k.readWrite(payload)
	k.lastWrite++
	w.number, w.claimsUntil = k.lastWrite, now+claimPatience
	w.copies, w.wide = map[*line]uint64{}, map[*line]uint64{}
	k.writes = append(k.writes, w)
	if !w.forAll {
		k.claim(now, w)
	}
	k.Wait(now, w.number)
	return w.number
}

// claim asks for the permits that w lacks, in one message for all.
func (k *Keeper) claim(now Time, w *write) {
	var tables []tableID
	for _, c := range w.changes {
		table := idOf(c.Table)
		for l := range k.lines {
			switch p := l.permits[table]; {
			case p != nil && (p.held || now < p.claimed+claimInterval):
				p.used = now
			case l.reader.granted > now && now >= l.crowdedUntil && (p != nil || len(l.permits) < maxPermits):
				if l.permits[table] = (&permit{claimed: now, used: now}); !slices.Contains(tables, table) {
					tables = append(tables, table)
				}
			}
		}
	}
	if len(tables) > 0 {
		k.send(0, Message{Kind: Claim, Stamp: now, Payload: appendNumbers(nil, tables)})
	}
}

// claiming reports whether an answer to a recent claim may yet spare w a callback.
func (k *Keeper) claiming(now Time, w *write) bool {
	for l := range k.lines {
		for i := 0; i < len(w.changes) && !w.forAll; i++ {
			if p := l.permits[idOf(w.changes[i].Table)]; p != nil && !p.answered && now < p.claimed+claimPatience {
				return true
			}
		}
	}
	return false
}

// Wait is as for a Node. It also sends the callbacks, once it is known who needs them.
func (k *Keeper) Wait(now Time, number uint64) (until Time) {
	i := slices.IndexFunc(k.writes, func(w *write) bool { return w.number == number })
	if i < 0 {
		return 0
	}
	w := k.writes[i]
	if w.claimsUntil != 0 {
		if now < w.claimsUntil && k.claiming(now, w) {
			return w.claimsUntil
		}
		w.claimsUntil = 0
		for l := range k.lines {
			if !k.unsound && w.concerns(l) {
				w.copies[l], w.awaited = l.node.Fence(now, w.payload), append(w.awaited, l)
			}
		}
	}
	for _, l := range w.awaited {
		until = max(until, l.node.Wait(now, w.copies[l]))
	}
	return until
}

// Release is as for a Node. It also tells those that the fence passed by, if the write turned out wider.
func (k *Keeper) Release(now Time, number uint64, committed []byte) {
	i := slices.IndexFunc(k.writes, func(w *write) bool { return w.number == number })
	w := k.writes[i]
	if k.writes = slices.Delete(k.writes, i, i+1); k.unsound {
		k.Notify(committed)
		return
	}
	var exact *write
	for l := range k.lines {
		if w.wide[l] != 0 {
			l.node.Release(now, w.wide[l], committed)
		}
		if w.copies[l] != 0 {
			l.node.Release(now, w.copies[l], committed)
		}
		if w.wide[l] != 0 || w.copies[l] != 0 || committed == nil {
			continue
		}
		if exact == nil {
			exact = k.readWrite(committed)
		}
		if exact.concerns(l) {
			l.node.Broadcast(now, committed)
		}
	}
}

// catchUp tells a peer of the open writes that passed it by, and concern it now.
// No writer need wait for that: the peer acts on the Grant or Held that follows
// only if it has had all before.
//
// A peer widens the fences that it has when DDL comes, since a new trigger may
// take their writes anywhere. If it may have missed that chance, wide makes up for it.
func (k *Keeper) catchUp(now Time, l *line, wide bool) {
	for _, w := range k.writes {
		if w.claimsUntil != 0 {
			continue
		}
		if w.copies[l] == 0 && w.concerns(l) {
			w.copies[l] = l.node.Fence(now, w.payload)
		}
		if wide && w.wide[l] == 0 && !isDeferred(w.payload) {
			w.wide[l] = l.node.Fence(now, k.host.Everything(false))
		}
	}
}

// renew answers a Beat with a Grant, which lists the permits that are held.
func (k *Keeper) renew(now Time, p *peer, m *Message) {
	if p.line == nil {
		node := New(k.id, "", Callback, downstream{to: k.host, client: p.id})
		node.seq = k.spent // so that a peer which remembers an older line finds a gap
		p.line = &line{node: node, reader: node.peer(p.id), permits: map[tableID]*permit{}, holdings: holdings{room: &k.room}}
		k.catchUp(now, p.line, true)
	}
	l := p.line
	l.holdings.endBelow(m.Holding)
	k.giveUp(now, l, func(p *permit) bool { return now >= p.used+permitIdle })

	var held []tableID
	for table, p := range l.permits {
		if p.held {
			held = append(held, table)
		}
	}
	slices.Sort(held)
	grant := l.node.offer(now, l.reader, m.Stamp, now, LeaseTime)
	grant.Payload = appendNumbers(nil, held)
	l.node.send(p.id, grant)
}

func (k *Keeper) giveUp(now Time, l *line, which func(*permit) bool) {
	before := len(l.permits)
	if maps.DeleteFunc(l.permits, func(_ tableID, p *permit) bool { return which(p) }); len(l.permits) == before {
		return
	}
	if len(l.permits) == 0 {
		l.holdings.clear()
		l.holdings.unlisted = 0
	}
	k.catchUp(now, l, true)
}

// permit takes in a Yield. One that comes late is refused, so that the peer can tell when none is on its way.
func (k *Keeper) permit(now Time, l *line, m *Message) {
	yielded, wanted := parseNumbers[tableID](m.Payload), false
	for table, p := range l.permits {
		if p.claimed == m.Stamp && !p.answered && now < p.claimed+LeaseTime {
			p.answered, p.held, wanted = true, slices.Contains(yielded, table), true
		}
	}
	for i := 0; wanted && i < len(m.Open); i++ {
		k.note(now, l, m.Open[i].Seq, m.Open[i].Payload)
	}
}

// downgrade answers a Hold.
func (k *Keeper) downgrade(now Time, l *line, m *Message) {
	k.note(now, l, m.Holding, m.Payload)
	k.catchUp(now, l, l.epoch != m.Fence)
	l.epoch = m.Fence
	l.node.send(m.From, Message{Kind: Held, Holding: m.Holding})
}

// note gives up every permit if there is no room for the holding.
func (k *Keeper) note(now Time, l *line, holding uint64, footprint []byte) {
	if len(l.permits) == 0 {
		return // any later Yield will list it
	}
	if l.holdings.add(holding, footprint); l.holdings.unlisted != 0 {
		l.crowdedUntil = now + permitIdle
		k.giveUp(now, l, func(*permit) bool { return true })
	}
}

// endLine is for a peer that serves no hits under it.
func (k *Keeper) endLine(p *peer) {
	if l := p.line; l != nil {
		if p.line, l.reader.granted = nil, 0; l.node.seq > 0 {
			k.spent = max(k.spent, l.node.seq+1)
		}
		l.holdings.clear()
	}
}
