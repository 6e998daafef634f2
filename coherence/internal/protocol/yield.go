package protocol

import (
	"maps"
	"slices"

	"github.com/sqlcache-go/sqlcache/odg"
)

// A Keeper relies on a result only if each peer with a permit for one of its
// tables has heard of its footprint, in a Yield or a Hold.

// yields are what a keeper knows of one peer's permits.
type yields struct {
	tables map[tableID]Time // that it may have permits for, and when each was last yielded
	epoch  uint64           // of the latest Hold that it answered
	// unanswered is set if a Hold was, and the peer has said nothing since.
	unanswered bool
}

func (y *yields) add(now Time, table tableID) {
	if y.tables == nil {
		y.tables = map[tableID]Time{}
	}
	y.tables[table] = now
}

type ownHolding struct {
	id        uint64
	footprint []byte
	tables    []tableID
	epoch     uint64
	told      bool
	awaited   []*peer
}

func (h *ownHolding) uses(table tableID) bool {
	return slices.Contains(h.tables, table) || slices.Contains(h.tables, anyTable)
}

// Hold registers a footprint, which encoded gives in odg's form. The epoch must
// change whenever the schema may have. It returns the holding's number, or 0 if
// it is refused. Unless that is sure at once, the host's Held will say more.
func (k *Keeper) Hold(now Time, footprint odg.Footprint, encoded []byte, epoch uint64) (holding uint64, sure bool) {
	h := &ownHolding{id: k.lastHolding + 1, footprint: encoded, epoch: epoch}
	for i := range footprint {
		if table := idOf(footprint[i].Table); !slices.Contains(h.tables, table) {
			h.tables = append(h.tables, table)
		}
	}
	for _, p := range k.peers {
		for table := range p.yields.tables {
			// After DDL, a write that passed us by may reach any table.
			if k.heeds(p) && (h.uses(table) || p.yields.epoch != epoch) {
				h.awaited = append(h.awaited, p)
				break
			}
		}
	}
	if k.until <= now || slices.ContainsFunc(h.awaited, func(p *peer) bool { return p.yields.unanswered }) {
		return 0, false
	}
	k.lastHolding, k.holdings[h.id] = h.id, h
	for _, table := range h.tables {
		k.sizes[table] += h.size()
	}
	for _, p := range h.awaited {
		k.send(p.id, Message{Kind: Hold, Holding: h.id, Fence: epoch, Payload: encoded})
	}
	if h.told = len(h.awaited) > 0; h.told {
		k.asking = append(k.asking, h)
	}
	return h.id, !h.told
}

// size is the most that h takes in a Yield.
func (h *ownHolding) size() int { return len(h.footprint) + 2*longestNumber }

// downgraded takes in that p has answered a Hold or, given 0, that it will write no more.
func (k *Keeper) downgraded(p *peer, holding uint64) {
	k.asking = slices.DeleteFunc(k.asking, func(h *ownHolding) bool {
		i := slices.Index(h.awaited, p)
		if i < 0 || holding != 0 && holding != h.id {
			return false
		}
		if p.gap {
			k.host.Held(h.id, false)
			return true
		}
		if h.awaited, p.yields.epoch = slices.Delete(h.awaited, i, i+1), h.epoch; len(h.awaited) == 0 {
			k.host.Held(h.id, true)
		}
		return len(h.awaited) == 0
	})
}

// Unanswered says that a Hold has been given up on. Others are then spared the
// same wait, until those that it waited for are heard again.
func (k *Keeper) Unanswered(holding uint64) {
	if h := k.holdings[holding]; h != nil {
		for _, p := range h.awaited {
			p.yields.unanswered = true
		}
	}
}

// Forget ends holdings, in payloads of at most limit bytes. It alters the slice.
func (k *Keeper) Forget(holdings []uint64, limit int) {
	holdings = slices.DeleteFunc(holdings, func(id uint64) bool {
		h := k.holdings[id]
		if h == nil {
			return true
		}
		delete(k.holdings, id)
		for _, table := range h.tables {
			if k.sizes[table] -= h.size(); k.sizes[table] == 0 {
				delete(k.sizes, table)
			}
		}
		return !h.told || id < k.floor || k.unsound
	})
	k.asking = slices.DeleteFunc(k.asking, func(h *ownHolding) bool { return k.holdings[h.id] == nil })
	for batch := range slices.Chunk(holdings, max(1, limit/longestNumber)) {
		k.send(0, Message{Kind: Forget, Payload: appendNumbers(nil, batch)})
	}
}

// yield answers a Claim. It keeps the tables of which it holds more than one message can list.
func (k *Keeper) yield(now Time, p *peer, m *Message) {
	var yielded []tableID
	room := k.host.MaxPayload() - len(m.Payload) - k.sizes[anyTable]
	for _, table := range parseNumbers[tableID](m.Payload) {
		if k.heeds(p) && k.sizes[table] <= room && len(p.yields.tables) < 2*maxPermits {
			yielded, room = append(yielded, table), room-k.sizes[table]
			p.yields.add(now, table)
		}
	}
	answer := Message{Kind: Yield, Stamp: m.Stamp, Payload: appendNumbers(nil, yielded)}
	if slices.ContainsFunc(yielded, func(t tableID) bool { return k.sizes[t]+k.sizes[anyTable] > 0 }) {
		for _, h := range k.holdings {
			if slices.ContainsFunc(yielded, h.uses) {
				h.told, answer.Open = true, append(answer.Open, OpenFence{h.id, h.footprint})
			}
		}
	}
	k.send(p.id, answer)
}

// admitPermits comes before a Grant's lease is taken. If it lists a permit that we
// have forgotten giving, the peer may not have heard of all that we hold.
func (k *Keeper) admitPermits(now Time, p *peer, m *Message) {
	for _, table := range parseNumbers[tableID](m.Payload) {
		if _, known := p.yields.tables[table]; !known {
			p.yields.add(now, table)
			k.missed = k.missed || k.heeds(p)
		}
	}
}

// reclaim takes back the tables that a Grant does not list, if it was made too late for any Yield to count still.
func (k *Keeper) reclaim(p *peer, m *Message) {
	held := parseNumbers[tableID](m.Payload)
	maps.DeleteFunc(p.yields.tables, func(table tableID, yielded Time) bool {
		return !p.gap && m.Stamp > yielded+waitedOut(LeaseTime) && !slices.Contains(held, table)
	})
}
