package protocol

import (
	"strconv"
	"time"

	"github.com/sqlcache-go/sqlcache/odg"
)

// Under the Server and Callback schemes each row is a table, and a miss takes time.

func tableOf(row byte) odg.Table { return odg.Table{Name: strconv.Itoa(int(row))} }

func holdingOf(row byte) []byte {
	return odg.AppendFootprint(nil, odg.Footprint{{Table: tableOf(row)}})
}

// A cacher is the host of a Client, or of a Keeper.
type cacher struct {
	*Client
	keeper *Keeper
	p      *process
	fills  [3]*fill // under way, or that made the cached result
	idle   bool     // it reads nothing of its own accord
	epoch  uint64
	told   int // fences, and releases that had none
}

type fill struct {
	holding  uint64
	answered bool
}

type cacherHost struct {
	*process
	c *cacher
}

func (p *process) becomeClient() {
	p.client = &cacher{p: p}
	p.client.Client = NewClient(p.id, "web-1:4711#1", cacherHost{p, p.client})
	p.node, p.party = p.client.Node, p.client.Node
}

func (p *process) becomeKeeper() {
	p.client = &cacher{p: p}
	// Now and then there is room for only a few holdings.
	room := []int{1 << 20, 1 << 20, 1 << 20, 2000}[p.id%4]
	k := NewKeeper(p.id, "web-1:4711#1", room, keeperHost{cacherHost{p, p.client}, hubHost{}})
	p.client.keeper, p.node, p.party = k, k.Node, k
}

type keeperHost struct {
	cacherHost
	Payloads
}

func (keeperHost) MaxPayload() int { return 1 << 10 }

func (c *cacher) hold(row byte) (holding uint64, sure bool) {
	if c.keeper == nil {
		return c.Hold(c.p.clock(), holdingOf(row)), false
	}
	return c.keeper.Hold(c.p.clock(), odg.Footprint{{Table: tableOf(row)}}, holdingOf(row), c.epoch)
}

// miss sometimes dawdles, so that a write finds holders and others.
func (c *cacher) miss(row byte) {
	if w := c.p.world; c.fills[row] == nil && !c.idle {
		c.fetch(row, w.upTo(w.upTo(3*time.Second)))
	}
}

func (c *cacher) fetch(row byte, delay time.Duration) {
	f, p := &fill{}, c.p
	c.fills[row] = f
	p.after(delay, func() {
		var sure bool
		if f.holding, sure = c.hold(row); f.holding != 0 && (sure || p.world.noAnswer) {
			cacherHost{p, c}.Held(f.holding, true)
		}
		p.after(250*time.Millisecond, func() {
			switch {
			case f.answered || f.holding == 0:
			case c.keeper != nil:
				c.keeper.Unanswered(f.holding)
			default:
				c.Unanswered()
			}
			if !f.answered && c.fills[row] == f {
				c.drop(row)
			}
		})
	})
}

func (c *cacher) drop(row byte) {
	if f := c.fills[row]; f != nil {
		c.fills[row], c.p.cache[row] = nil, 0
		c.p.after(0, func() {
			if c.keeper != nil {
				c.keeper.Forget([]uint64{f.holding}, 100)
			} else {
				c.Forget([]uint64{f.holding}, 100)
			}
		})
	}
}

func (h cacherHost) Held(holding uint64, ok bool) {
	w := h.world
	for row, f := range h.c.fills {
		if f == nil || f.holding != holding || f.answered || !ok {
			continue
		}
		f.answered = true
		version := w.rows[row]
		h.after(w.upTo(5*time.Millisecond), func() {
			if h.c.fills[row] == f {
				h.cache[row] = version + 1
			}
		})
	}
}

func (h cacherHost) Raise(from ID, fence uint64, payload []byte) {
	if h.c.told++; from != 0 || !h.world.noBlanket {
		h.process.Raise(from, fence, payload)
	}
}

func (h cacherHost) Apply(from ID, committed []byte) {
	h.c.told++
	h.process.Apply(from, committed)
}

func (h cacherHost) ReadRoster(q Question) {
	h.readRoster(func(ids []ID) {
		if ids != nil {
			h.c.Answer(q, ids)
		}
	})
}

func (h cacherHost) SendToHubs(m *Message) {
	w := h.world
	h.transmit(w.hubs, 0, m, func(p *process, m *Message) {
		if open := p.hub.open; w.noCatchingUp && m.Kind == Hold {
			p.hub.open = nil
			defer func() { p.hub.open = open }()
		}
		if p.hub.Receive(p.clock(), m); w.noWithholding {
			for _, held := range p.hub.withheld {
				p.hub.host.Send(held.to, held.ack)
			}
			p.hub.withheld = nil
		}
	})
}

type hubHost struct{ *process }

func (w *world) startHub() {
	p := w.newProcess()
	p.id = 0
	// Now and then there is room for only a few holdings.
	room := new([]int{1 << 20, 1 << 20, 2000}[len(w.hubs)%3])
	p.hub = NewHub(p.clock(), "serve", room, hubHost{p})
	w.hubs = append(w.hubs, p)
	p.after(0, func() {})
}

func (h hubHost) Send(to ID, m *Message) {
	if h.world.noCap {
		m.Lasts = LeaseTime
	}
	h.transmit(h.world.processes, to, m, func(p *process, m *Message) { p.client.FromHub(p.clock(), m) })
}

func (h hubHost) NewID() ID {
	h.world.serial++
	return ID(1000 + h.world.serial)
}

func (hubHost) Read(payload []byte) (changes []odg.Change, schema bool) {
	if len(payload) == 0 || payload[0] >= Deferred {
		return []odg.Change{{}}, len(payload) > 0 && payload[0] == anySchema
	}
	for _, row := range payload {
		changes = append(changes, odg.Change{Table: tableOf(row)})
	}
	return changes, false
}

func (hubHost) Everything(schema bool) []byte {
	if schema {
		return []byte{anySchema}
	}
	return []byte{anyRow}
}

// harmHubs adds to a storm. At least one hub is running once it is over.
func (w *world) harmHubs() {
	for range w.IntN(5) {
		at := w.upTo(stormLasts)
		w.after(at, func() {
			p, lasts := w.hubs[w.IntN(len(w.hubs))], w.upTo(min(6*time.Second, stormLasts-at))
			restart := func() { w.after(w.upTo(lasts), w.startHub) }
			switch harm := w.IntN(7); harm {
			case 0:
				p.dead = true
				restart()
			case 1:
				p.after(0, func() { p.hub.Stop(p.clock()) })
				restart()
			case 2:
				w.startHub()
			case 3:
				p.pausedUntil = max(p.pausedUntil, w.now+lasts)
			default:
				p.deaf, p.mute = harm != 4, harm != 5
				w.after(lasts, func() { p.deaf, p.mute = false, false })
			}
		})
	}
}
