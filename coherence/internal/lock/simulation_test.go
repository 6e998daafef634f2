package lock

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

var schedules = flag.Int("schedules", 12, "how many seeded schedules the simulation runs")

const (
	simulatedStep = 5 * time.Millisecond
	faultsEnd     = 8 * time.Second
	// longestDecision allows for a refusal that is lost, and the wait that follows it.
	longestDecision = 4 * Patience
)

// A simulation runs clients and servers on a network that loses, repeats and
// reorders messages, while some of them die or pause. It judges conflicts by
// row numbers of its own, and not by claims.
type simulation struct {
	dice    *rand.Rand
	rule    Rule
	workers int
	loss    float64
	now     Time
	calm    bool // there are no more faults
	flights []flight
	servers []*simulatedServer
	agents  []*agent
	failure error

	asked, granted int
}

type flight struct {
	due  Time
	data []byte
}

type simulatedServer struct {
	*Table
	dead   bool
	heard  map[ClientID]Time
	stamps []stampedGrant
}

type stampedGrant struct {
	*use
	stamp Time
}

// An agent is a process, with a clock of its own.
type agent struct {
	*Client
	offset, pausedUntil Time
	dead                bool
	connections         [3]connection
}

type connection struct {
	uses       []*use // the last may be under way
	statements int    // that its transaction has yet to run
	stamp      Time
	due        Time
}

type use struct {
	Request
	agent   *agent
	rows    []int64
	asked   Time
	outcome *Outcome
	server  ServerID // that granted it
	// void is set once its client has been silent for a lease, or has changed servers.
	void bool
}

func (s *simulation) fail(format string, args ...any) {
	if s.failure == nil {
		s.failure = fmt.Errorf("at %v: %s", s.now, fmt.Sprintf(format, args...))
	}
}

func (s *simulation) chance(p float64) bool { return s.dice.Float64() < p }

func (s *simulation) within(d time.Duration) Time { return s.now + Time(s.dice.Int64N(int64(d))) }

func (s *simulation) post(m *Message) {
	for copies := 1; copies > 0; copies-- {
		due := s.within(2 * simulatedStep)
		if !s.calm && s.chance(0.02) {
			due, copies = s.within(400*time.Millisecond), 2
		}
		if s.calm || !s.chance(s.loss) {
			s.flights = append(s.flights, flight{due, m.Encode()})
		}
	}
}

func (s *simulation) startServer() {
	srv := &simulatedServer{heard: map[ClientID]Time{}}
	srv.Table = NewTable(newConfig(ServerID(len(s.servers)+1), s.rule, s.workers), s.dice.Uint64(), func(m *Message) {
		if m.Kind == Grant && s.rule == Timestamp {
			s.checkOrder(srv, m)
		}
		s.post(m)
	})
	s.servers = append(s.servers, srv)
}

func (s *simulation) conflict(a, b *use) bool {
	shared := slices.ContainsFunc(a.rows, func(row int64) bool { return slices.Contains(b.rows, row) })
	return (a.agent != b.agent || a.Session != b.Session) && (s.rule == Serial || shared && (a.Write || b.Write))
}

// checkOrder requires conflicting grants to come in the order of their timestamps.
func (s *simulation) checkOrder(srv *simulatedServer, m *Message) {
	r := srv.clients[m.Client].requests[m.Lock]
	for u := range s.agents[m.Client-1].uses {
		if u.id != m.Lock || r.since != s.now {
			continue
		}
		for _, g := range srv.stamps {
			if g.stamp > r.stamp && s.conflict(g.use, u) {
				s.fail("timestamp %v was granted after %v", r.stamp, g.stamp)
			}
		}
		srv.stamps = append(srv.stamps[max(0, len(srv.stamps)-100):], stampedGrant{u, r.stamp})
	}
}

func (a *agent) uses(yield func(*use) bool) {
	for i := range a.connections {
		for _, u := range a.connections[i].uses {
			if !yield(u) {
				return
			}
		}
	}
}

func (s *simulation) deliver() {
	flights := s.flights
	s.flights = nil
	for _, f := range flights {
		m, err := Decode(f.data)
		if err != nil {
			s.fail("%v", err)
			return
		}
		switch a := s.agents[m.Client-1]; {
		case f.due > s.now, m.Kind >= Grant && a.pausedUntil > s.now:
			s.flights = append(s.flights, f)
		case m.Kind < Grant:
			for _, srv := range s.servers {
				if !srv.dead {
					if srv.Receive(s.now, &m); m.Server == srv.ID {
						srv.heard[m.Client] = s.now
					}
				}
			}
		case !a.dead:
			a.Receive(s.now+a.offset, &m)
		}
	}
}

// act moves a connection on, if it is not waiting. busy is whether it may start anything new.
func (s *simulation) act(a *agent, number int, busy bool) {
	c := &a.connections[number]
	if len(c.uses) > 0 {
		switch u := c.uses[len(c.uses)-1]; {
		case u.outcome == nil && !s.calm && s.chance(0.001): // its context has ended
			u.outcome = new(TimedOut)
			a.Release(&u.Request)
		case u.outcome == nil:
			if s.now-max(u.asked, a.pausedUntil) > longestDecision {
				s.fail("a request from %v is undecided", u.asked)
			}
			return
		case s.now < c.due:
			return
		case u.Write && c.statements > 0:
			a.Keep(&u.Request)
		default:
			a.Release(&u.Request)
		}
	}
	if c.statements == 0 {
		for _, u := range c.uses {
			a.Release(&u.Request)
		}
		if c.uses, c.stamp = nil, 0; !busy || !s.chance(0.02) {
			return
		}
		c.statements = 1 + s.dice.IntN(2)*s.dice.IntN(4)
	}
	u := &use{agent: a, asked: s.now, rows: []int64{s.dice.Int64N(6), s.dice.Int64N(6)}}
	u.Request = Request{Session: uint64(number), Claim: readOf(u.rows...), InTransaction: c.statements > 1 || len(c.uses) > 0, Stamp: c.stamp}
	if u.Write = s.chance(0.4); u.Write {
		u.Claim = writeOf(u.rows...)
	}
	u.Decided = func(o Outcome) {
		if u.outcome, u.server, c.stamp, c.due = &o, a.server.ID, u.Stamp, s.within(4*simulatedStep); o == Granted {
			s.granted++
		}
	}
	c.uses, c.statements, s.asked = append(c.uses, u), c.statements-1, s.asked+1
	a.Acquire(s.now+a.offset, &u.Request)
}

func (s *simulation) strike() {
	switch a := s.agents[s.dice.IntN(len(s.agents))]; s.dice.IntN(4) {
	case 0:
		a.dead = a != s.agents[0]
	case 1:
		a.pausedUntil = s.within(3 * time.Second)
	case 2:
		s.servers[s.dice.IntN(len(s.servers))].dead = true
		s.startServer()
	default:
		s.startServer()
	}
}

// checkExclusion looks at what the clients believe that they hold.
func (s *simulation) checkExclusion() {
	var held []*use
	for _, a := range s.agents {
		for u := range a.uses {
			if id := a.server.ID; id == 0 || u.outcome != nil && id != u.server || s.now-s.servers[id-1].heard[a.id] >= Lease {
				u.void = true
			}
			if !a.dead && !u.void && (u.state == Running || u.state == Kept) {
				held = append(held, u)
			}
		}
	}
	running := map[ServerID]int{}
	for i, u := range held {
		for _, v := range held[:i] {
			if u.server == v.server && s.conflict(u, v) {
				s.fail("rows %v (write: %t) and %v (write: %t) are both locked", u.rows, u.Write, v.rows, v.Write)
			}
		}
		// One that has run for as long as another may wait can have given its worker up.
		if u.state == Running && s.now-u.asked < maxWait {
			if running[u.server]++; running[u.server] > s.workers {
				s.fail("more than %d statements are running", s.workers)
			}
		}
	}
}

func (s *simulation) run(d time.Duration, busy bool, strikes float64) {
	for end := s.now + d; s.now < end && s.failure == nil; s.now += simulatedStep {
		if s.chance(strikes * float64(simulatedStep) / float64(d)) {
			s.strike()
		}
		s.checkExclusion()
		for _, srv := range s.servers {
			if s.now%TickInterval == 0 && !srv.dead {
				srv.Tick(s.now)
			}
		}
		s.deliver()
		for _, a := range s.agents {
			if a.dead || a.pausedUntil > s.now {
				continue
			}
			if (s.now+a.offset)%RenewInterval == 0 {
				a.Tick(s.now + a.offset)
			}
			for i := range a.connections {
				s.act(a, i, busy)
			}
		}
	}
}

func simulate(seed uint64) (asked, granted int, err error) {
	dice := rand.New(rand.NewPCG(seed, 0))
	s := &simulation{dice: dice, rule: Rule(seed % 4), workers: 1 << dice.IntN(5), loss: []float64{0, 0.02, 0.1}[dice.IntN(3)], now: time.Second}
	for id := range ClientID(4) {
		s.agents = append(s.agents, &agent{Client: NewClient(id+1, s.post), offset: Time(dice.IntN(10_000)) * simulatedStep})
	}
	s.startServer()
	s.run(time.Second, false, 0)
	s.run(faultsEnd, true, float64(seed/4%3*2))
	asked, granted = s.asked, s.granted

	// Once the faults are over, all that is asked for is granted or breaks a deadlock, and nothing is left behind.
	s.calm = true
	s.run(3*time.Second+longestDecision/2, false, 0)
	for _, srv := range s.servers {
		if n := len(srv.queue) + len(srv.holders) + srv.busy; n > 0 && !srv.dead {
			s.fail("server %d still has %d requests and workers", srv.ID, n)
		}
	}
	s.asked, s.granted = 0, 0
	s.run(time.Second, true, 0)
	s.run(Patience, false, 0)
	if s.granted <= s.asked*3/4 {
		s.fail("with no faults, %d of %d requests were granted", s.granted, s.asked)
	}
	for _, srv := range s.servers {
		if srv.Tick(s.now + Lease); *srv.Room != testRoom {
			s.fail("server %d has lost %d bytes", srv.ID, testRoom-*srv.Room)
		}
	}
	return asked, granted, s.failure
}

func TestSimulationHasMutualExclusionAndLiveness(t *testing.T) {
	var allAsked, allGranted int
	for seed := range uint64(*schedules) {
		asked, granted, err := simulate(seed)
		if err != nil {
			t.Fatalf("seed %d, %v: %v", seed, Rule(seed%4), err)
		}
		allAsked, allGranted = allAsked+asked, allGranted+granted
	}
	if t.Logf("%d of %d requests were granted among the faults", allGranted, allAsked); allGranted < allAsked/2 {
		t.Error("that is too few for the run to show much")
	}
}
