package protocol

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
)

var (
	schedules = flag.Int("schedules", 400, "how many schedules to simulate under o2pl; a quarter as many are under server, and under callback-all")
	firstSeed = flag.Uint64("seed", 1, "the seed of the first")
)

const (
	stormLasts = 12 * time.Second
	// The promises of docs/consistency.md.
	longestWrite = 5 * time.Second
	recovery     = 10 * time.Second
)

func newWorld(seed uint64, r rules, processes int) *world {
	w := &world{Rand: rand.New(rand.NewPCG(seed, 0)), rules: r}
	if r.scheme == Server {
		w.startHub()
	}
	for range processes {
		w.start()
	}
	return w
}

// simulate runs writes through a storm of faults, and then through a calm.
func simulate(seed uint64, r rules) *world {
	w := newWorld(seed, r, 2+int(seed%3))
	someone := func() *process { return w.processes[w.IntN(len(w.processes))] }
	for range 30 {
		w.after(w.upTo(stormLasts), func() {
			p := someone()
			p.after(0, func() { p.write(byte(w.IntN(len(w.rows)))) })
		})
	}
	for range 1 + w.IntN(8) {
		at := w.upTo(stormLasts)
		w.after(at, func() { w.strike(someone(), w.upTo(min(6*time.Second, stormLasts-at))) })
	}
	if r.scheme == Server {
		w.harmHubs()
	}
	w.run(stormLasts+recovery, true)
	return w
}

// strike does some harm, which ends after the given time.
func (w *world) strike(p *process, lasts time.Duration) {
	during := func(flag *bool) {
		*flag = true
		w.after(lasts, func() { *flag = false })
	}
	drop := func(p *process) {
		p.connection = 0
		w.after(w.upTo(lasts), p.connect)
	}
	switch w.IntN(12) {
	case 0:
		during(&p.deaf)
	case 1:
		during(&p.mute)
	case 2:
		during(&p.deaf)
		during(&p.mute)
	case 3:
		p.pausedUntil = max(p.pausedUntil, w.now+lasts)
	case 4:
		p.dead = true
		w.start()
	case 5:
		if p.committing == 0 && len(p.waiting) == 0 {
			p.after(0, func() { p.node.Stop(); p.dead = true })
			w.start()
		}
	case 6, 7: // it joins while cut off, writes as soon as it may, and may be gone soon after
		joiner := w.start()
		during(&joiner.deaf)
		during(&joiner.mute)
		joiner.after(0, func() { joiner.write(0) })
		if w.IntN(2) == 0 {
			w.after(w.upTo(lasts), func() { joiner.dead = true })
		}
	case 8:
		drop(p)
	case 9: // the database restarts
		for _, each := range w.processes {
			drop(each)
		}
	default:
		w.weather = weather{loss: w.Float64() * w.Float64(), duplication: w.Float64() / 3, delay: w.upTo(w.upTo(3 * time.Second))}
		w.after(lasts, func() { w.weather = weather{} })
	}
}

func TestNoScheduleGivesAStaleRead(t *testing.T) {
	t.Run("o2pl", func(t *testing.T) { simulateMany(t, O2PL, *schedules) })
	// Each of these takes over twice as long.
	t.Run("server", func(t *testing.T) { simulateMany(t, Server, (*schedules+3)/4) })
	t.Run("callback-all", func(t *testing.T) { simulateMany(t, Callback, (*schedules+3)/4) })
}

func simulateMany(t *testing.T, scheme Scheme, schedules int) {
	var hits, commits int
	var longest time.Duration
	for seed := *firstSeed; seed < *firstSeed+uint64(schedules); seed++ {
		w := simulate(seed, rules{scheme: scheme})
		if w.stale != "" {
			t.Fatalf("seed %d: %s", seed, w.stale)
		}
		if w.longestWait > longestWrite {
			t.Fatalf("seed %d: a write was held up for %v", seed, w.longestWait)
		}
		for _, p := range w.processes {
			if status := p.node.Status(p.clock()); !p.dead && (!status.Serving || len(p.fences) > 0) {
				t.Fatalf("seed %d: process %d has not recovered: %+v, with fences %v", seed, p.id, status, p.fences)
			}
		}
		hits, commits, longest = hits+w.hits, commits+w.commits, max(longest, w.longestWait)
	}
	t.Logf("%d schedules: %d hits, %d commits; the longest was held up for %v", schedules, hits, commits, longest)
	if hits < 1000*schedules || commits < 10*schedules {
		t.Errorf("only %d hits and %d commits", hits, commits)
	}
}

func TestEachSafeguardIsNeeded(t *testing.T) {
	for name, r := range map[string]rules{
		"leases":            {noLeases: true},
		"a newcomer's wait": {noMaturing: true},
		"flushing":          {noFlush: true},
		"acknowledgements":  {noFencing: true},

		"a cap on a session's lease":     {scheme: Server, noCap: true},
		"the hub's wait for holders":     {scheme: Server, noWithholding: true},
		"the blanket":                    {scheme: Server, noBlanket: true},
		"the wait for Held":              {scheme: Server, noAnswer: true},
		"open fences for a new holder":   {scheme: Server, noCatchingUp: true},
		"a client's flushing":            {scheme: Server, noFlush: true},
		"a newcomer's wait, under a hub": {scheme: Server, noMaturing: true},

		"the holdings in a Yield":     {scheme: Callback, noListing: true},
		"the wait for a downgrade":    {scheme: Callback, noAnswer: true},
		"open writes for a downgrade": {scheme: Callback, noCatchingUp: true},
		"the wait for a callback":     {scheme: Callback, noFencing: true},
		"a keeper's flushing":         {scheme: Callback, noFlush: true},
	} {
		seed := uint64(1)
		for ; simulate(seed, r).stale == ""; seed++ {
			if seed == 300 {
				t.Fatalf("without %s, no read was stale", name)
			}
		}
		t.Logf("without %s, schedule %d has a stale read", name, seed)
	}
}

// The defining rule of broadcast: once the writer's wait is over, nobody has the old row.
func TestBroadcastHasReachedAllWhenTheWriteReturns(t *testing.T) {
	w := newWorld(1, rules{scheme: Broadcast}, 4)
	w.run(time.Second, true)
	for round := range 20 {
		p, hits := w.processes[round%4], w.hits
		p.after(0, func() {
			w.rows[0]++
			p.cache[0] = 0
			seq := p.node.Broadcast(p.clock(), []byte{0})
			p.when(func() Time { return p.node.Wait(p.clock(), seq) }, func() {
				w.commits++
				for _, reader := range w.processes {
					if cached := reader.cache[0]; cached != 0 && cached != w.rows[0]+1 {
						t.Errorf("round %d: process %d holds version %d", round, reader.id, cached-1)
					}
				}
			})
		})
		if w.run(time.Millisecond, true); w.commits != round+1 || w.hits == hits {
			t.Fatalf("round %d: %d commits, and %d more hits", round, w.commits, w.hits-hits)
		}
		w.run(300*time.Millisecond, true)
	}
}

func TestJoiningAndLeavingFlushNobody(t *testing.T) {
	w := newWorld(1, rules{}, 2)
	w.run(2*time.Second, true)
	resident := w.processes[0]
	const mark = 99 // survives unless it is flushed
	resident.cache[2] = mark
	guest := w.start()
	guest.after(0, func() { guest.write(0) })
	w.run(7*time.Second, false)
	guest.after(0, func() { guest.node.Stop(); guest.dead = true })
	w.run(7*time.Second, false)
	if status := resident.node.Status(resident.clock()); w.commits != 1 || resident.cache != [3]int{0, 1, mark} || !status.Serving || status.Peers != 1 {
		t.Errorf("%d commits; the resident holds %v, and is %+v", w.commits, resident.cache, status)
	}
}

func TestADeadPeersFenceGoesThoughTheRosterNeverReturns(t *testing.T) {
	w := newWorld(1, rules{}, 2)
	w.run(2*time.Second, true)
	reader, writer := w.processes[0], w.processes[1]
	writer.after(0, func() { writer.node.Fence(writer.clock(), []byte{0}) })
	if w.run(time.Millisecond, true); len(reader.fences) != 1 {
		t.Fatal("the fence was not raised")
	}
	writer.dead, reader.connection = true, 0
	if w.run(recovery, true); len(reader.fences) != 0 {
		t.Error("the fence is still up")
	}
}

// BenchmarkTraffic counts the messages that each node receives, idle and for a write.
func BenchmarkTraffic(b *testing.B) {
	for _, size := range []int{2, 5, 10, 20, 200} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			const period = 15 * time.Second
			w := newWorld(1, rules{}, size)
			w.run(3*time.Second, false)
			measure := func(d time.Duration) (messages, bytes float64) {
				w.messages, w.bytes = 0, 0
				w.run(d, false)
				return float64(w.messages), float64(w.bytes)
			}
			for b.Loop() {
				messages, bytes := measure(period)
				b.ReportMetric(messages/period.Seconds()/float64(size), "idle-msgs/s/node")
				b.ReportMetric(bytes/period.Seconds()/float64(size), "idle-B/s/node")
				const writes = 1000
				writer := w.processes[0]
				for i := range writes {
					writer.after(time.Duration(i)*period/(2*writes), func() { writer.write(0) })
				}
				busy, _ := measure(period)
				b.ReportMetric((busy-messages)/writes, "msgs/write")
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}
