package protocol

import (
	"container/heap"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"
)

// A world is a database, a network and some processes, in simulated time. Each
// of the database's few rows holds a version, which every commit raises.
type world struct {
	*rand.Rand
	rules
	now        time.Duration
	events     events
	serial     int
	rows       [3]int
	processes  []*process
	hubs       []*process // under the Server scheme
	weather    weather
	noRowLocks bool

	hits, commits   int
	messages, bytes int // as delivered
	longestWait     time.Duration
	stale           string // the first stale read
}

// rules can take a safeguard out.
type rules struct {
	scheme                                   Scheme
	noLeases, noMaturing, noFlush, noFencing bool
	// Of the Server scheme, and the last two of Callback:
	noCap, noWithholding, noBlanket, noAnswer, noCatchingUp bool
	// Of Callback:
	noListing bool
}

type weather struct {
	loss, duplication float64
	delay             time.Duration // at most; messages overtake one another within it
}

type event struct {
	at     time.Duration
	serial int
	do     func()
}

type events []event

func (e events) Len() int      { return len(e) }
func (e events) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e *events) Push(x any)   { *e = append(*e, x.(event)) }
func (e events) Less(i, j int) bool {
	return e[i].at < e[j].at || e[i].at == e[j].at && e[i].serial < e[j].serial
}

func (e *events) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}

func (w *world) after(d time.Duration, do func()) {
	w.serial++
	heap.Push(&w.events, event{w.now + d, w.serial, do})
}

func (w *world) upTo(d time.Duration) time.Duration { return time.Duration(w.Int64N(int64(d) + 1)) }

// run has every process, a paused one too, try to read every row after every event.
func (w *world) run(d time.Duration, read bool) {
	for end := w.now + d; w.stale == "" && w.events[0].at <= end; {
		e := heap.Pop(&w.events).(event)
		w.now = e.at
		if e.do(); read {
			for _, p := range w.processes {
				p.readAll()
			}
		}
	}
}

// A process is a Node's Host.
type process struct {
	world *world
	node  *Node
	party Party
	id    ID
	born  time.Duration
	rate  float64 // of its clock

	dead, deaf, mute bool
	pausedUntil      time.Duration
	tickAt           Time

	connection int  // counts its times on the roster; 0 while it is off
	since      Time // of this time
	committing int  // commits on their way, which keep a dead process on the roster

	chatter int // messages sent, heartbeats aside

	until   Time
	cache   [3]int // 0 if absent
	fences  map[[2]uint64][]byte
	waiting []func() bool // writes; each reports whether it has gone on

	// Under the Server scheme a process has one of these, and under Callback the first.
	client *cacher
	hub    *Hub
}

func (w *world) newProcess() *process {
	p := &process{world: w, id: ID(len(w.processes) + 1), born: w.now - w.upTo(time.Hour), fences: map[[2]uint64][]byte{}}
	p.rate = 1 + (w.Float64()-0.5)*0.9/Drift
	return p
}

func (w *world) start() *process {
	p := w.newProcess()
	w.processes = append(w.processes, p)
	p.connect()
	p.after(0, func() { p.node.Link(p.clock(), true) })
	switch w.scheme {
	case Server:
		p.becomeClient()
		return p
	case Callback:
		p.becomeKeeper()
	default:
		p.node = New(p.id, "web-1:4711#1", w.scheme, p)
		p.party = p.node
	}
	p.after(0, p.watchRoster)
	return p
}

func (p *process) clock() Time { return 1 + Time(float64(p.world.now-p.born)*p.rate) }

func (p *process) connect() {
	if !p.dead && p.connection == 0 {
		p.world.serial++
		p.connection, p.since = p.world.serial, p.clock()
	}
}

func (p *process) listed() bool { return p.connection != 0 && (!p.dead || p.committing > 0) }

// after runs do within the process, once it is not paused.
func (p *process) after(d time.Duration, do func()) {
	w := p.world
	w.after(d, func() {
		switch {
		case p.dead:
		case w.now < p.pausedUntil:
			p.after(p.pausedUntil-w.now, do)
		default:
			do()
			p.waiting = slices.DeleteFunc(p.waiting, func(goesOn func() bool) bool { return goesOn() })
			p.scheduleTick()
		}
	})
}

// at is after, by the process's own clock.
func (p *process) at(t Time, do func()) {
	p.after(time.Duration(float64(max(0, t-p.clock()))/p.rate)+time.Microsecond, do)
}

func (p *process) scheduleTick() {
	var next Time
	if p.hub != nil {
		next, p.dead = p.hub.Next(), p.dead || p.hub.stopped
	} else {
		next = p.node.Next(p.clock())
	}
	if next != p.tickAt && !p.dead {
		p.tickAt = next
		p.at(next, func() {
			switch {
			case p.tickAt != next:
			case p.hub != nil:
				p.hub.Tick(p.clock())
			default:
				p.party.Tick(p.clock())
			}
		})
	}
}

func (p *process) watchRoster() {
	began := p.clock()
	p.readRoster(func(ids []ID) {
		if ids != nil {
			p.party.Roster(began, p.clock(), ids)
		}
		p.at(began+RosterInterval, p.watchRoster)
	})
}

// readRoster gives nil if the database did not answer.
func (p *process) readRoster(then func([]ID)) {
	w, connection := p.world, p.connection
	w.after(w.upTo(w.weather.delay/4), func() {
		var ids []ID
		for _, other := range w.processes {
			if other.listed() {
				ids = append(ids, other.id)
			}
		}
		if connection == 0 || connection != p.connection {
			ids = nil
		}
		p.after(w.upTo(w.weather.delay/4), func() { then(ids) })
	})
}

func (p *process) Send(to ID, m *Message) {
	w := p.world
	if m.Kind != Beat && m.Kind != Grant {
		p.chatter++
	}
	p.transmit(w.processes, to, m, func(other *process, m *Message) {
		if m.Kind == Yield && w.noListing {
			m.Open = nil
		}
		if m.Kind == Hold && w.noCatchingUp {
			k := other.client.keeper
			defer func(writes []*write) { k.writes = writes }(k.writes)
			k.writes = nil
		}
		other.party.Receive(other.clock(), m)
	})
}

func (p *process) transmit(among []*process, to ID, m *Message, receive func(*process, *Message)) {
	w, data := p.world, m.Encode()
	for _, other := range among {
		if other == p || to != 0 && to != other.id || p.mute || other.deaf {
			continue
		}
		for copies := 1; copies > 0; copies-- {
			if w.Float64() < w.weather.duplication {
				copies++
			}
			if w.Float64() < w.weather.loss {
				continue
			}
			other.after(100*time.Microsecond+w.upTo(w.weather.delay), func() {
				w.messages, w.bytes = w.messages+1, w.bytes+len(data)
				received, err := Decode(data)
				if err != nil {
					panic(err)
				}
				receive(other, &received)
			})
		}
	}
}

// A payload is the number of a row. An empty one is every row, as is any other number, such as these.
const anyRow, anySchema = 254, 255

func (p *process) Raise(from ID, fence uint64, payload []byte) {
	p.fences[[2]uint64{uint64(from), fence}] = payload
}

func (p *process) Lower(from ID, fence uint64, committed []byte) {
	p.Apply(from, committed)
	delete(p.fences, [2]uint64{uint64(from), fence})
}

func (p *process) Apply(_ ID, committed []byte) {
	for _, row := range committed {
		if int(row) >= len(p.cache) {
			p.Apply(0, []byte{0, 1, 2})
		} else if p.cache[row] = 0; p.client != nil {
			p.client.drop(row)
		}
	}
}

func (p *process) Flush() {
	if !p.world.noFlush {
		p.Apply(0, []byte{anyRow})
	}
}

func (p *process) ServeUntil(t Time) { p.until = t }

func (p *process) readAll() {
	w := p.world
	if p.dead || p.clock() >= p.until && (!w.noLeases || p.until == 0) {
		return
	}
	var fenced [3]bool
	for _, payload := range p.fences {
		if len(payload) == 0 || int(payload[0]) >= len(fenced) {
			return
		}
		fenced[payload[0]] = true
	}
	for row, version := range w.rows {
		switch cached := p.cache[row]; {
		case cached == 0 && p.client != nil:
			p.client.miss(byte(row))
		case cached == 0:
			p.cache[row] = version + 1
		case fenced[row]:
		case cached == version+1:
			w.hits++
		case w.scheme.hasRoster() && w.stale == "":
			w.stale = fmt.Sprintf("at %v process %d read version %d of row %d, which is at %d", w.now, p.id, cached-1, row, version)
		}
	}
}

// when runs do once ready returns 0, asking again at the time that it returns.
func (p *process) when(ready func() Time, do func()) {
	var asked Time
	p.waiting = append(p.waiting, func() bool {
		until := ready()
		if until == 0 {
			p.after(0, do)
		} else if until != asked {
			asked = until
			p.at(until, func() {})
		}
		return until == 0
	})
}

// write commits a new version of a row, if the connection that it began on lasts.
func (p *process) write(row byte) {
	w, began, paused := p.world, p.world.now, p.pausedUntil
	connection, since, payload := p.connection, p.since, []byte{row}
	if connection == 0 {
		return
	}
	p.when(func() Time {
		if at := MayCommitAt(since); p.clock() < at && !w.noMaturing {
			return at
		}
		return 0
	}, func() {
		seq := p.party.Fence(p.clock(), payload)
		p.Raise(p.id, seq, payload)
		p.when(func() Time {
			if w.noFencing {
				return 0
			}
			return p.party.Wait(p.clock(), seq)
		}, func() {
			if paused == p.pausedUntil {
				w.longestWait = max(w.longestWait, w.now-began)
			}
			p.commit(connection, seq, payload)
		})
	})
}

func (p *process) commit(connection int, seq uint64, payload []byte) {
	w, delay := p.world, time.Millisecond
	if !w.noRowLocks && w.IntN(10) == 0 {
		delay = 4 * time.Second // on a row lock
	}
	p.committing++
	w.after(w.upTo(delay), func() {
		if p.committing--; p.connection == connection {
			w.rows[payload[0]]++
			w.commits++
		}
		p.after(w.upTo(time.Millisecond), func() {
			p.Lower(p.id, seq, payload)
			p.party.Release(p.clock(), seq, payload)
		})
	})
}
