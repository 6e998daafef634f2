package protocol

import (
	"slices"
	"strings"
	"testing"
	"time"
)

// served returns a calm world in which client i holds row i, and nothing else.
func served(t *testing.T, clients int) *world {
	t.Helper()
	w := newWorld(1, rules{scheme: Server}, clients)
	w.run(2*time.Second, false)
	for i, p := range w.processes {
		p.client.idle = true
		p.client.fetch(byte(i%3), 0)
	}
	w.run(time.Second, true)
	for i, p := range w.processes {
		if p.client.told = 0; p.cache[i%3] == 0 {
			t.Fatalf("client %d has cached nothing: %+v", p.id, p.client.Status(p.clock()))
		}
	}
	return w
}

// step runs do within p, and gives its messages time to arrive.
func (p *process) step(do func()) {
	p.after(0, do)
	p.world.after(10*time.Millisecond, func() {})
	p.world.run(10*time.Millisecond, true)
}

func (p *process) fence(payload ...byte) (seq uint64) {
	p.step(func() { seq = p.node.Fence(p.clock(), payload) })
	return seq
}

func (w *world) wantTold(t *testing.T, want ...int) {
	t.Helper()
	var got []int
	for _, p := range w.processes {
		got = append(got, p.client.told)
	}
	if !slices.Equal(got, want) {
		t.Errorf("the clients were told of %v writes, want %v", got, want)
	}
}

// The defining rule of the Server scheme.
func TestOnlyHoldersAreToldAndTheWriteWaitsForThem(t *testing.T) {
	w := served(t, 3)
	writer, holder, bystander := w.processes[0], w.processes[1], w.processes[2]
	bystander.pausedUntil, holder.pausedUntil = w.now+time.Second, w.now+100*time.Millisecond
	seq := writer.fence(0, 1)
	if writer.node.Wait(writer.clock(), seq) == 0 {
		t.Error("the write may commit before the holder has answered")
	}
	if w.run(100*time.Millisecond, true); writer.node.Wait(writer.clock(), seq) != 0 {
		t.Error("the write waits for a client that holds another row")
	}
	writer.step(func() { writer.node.Release(writer.clock(), seq, []byte{1}) })
	w.run(2*time.Second, true)
	if w.wantTold(t, 0, 1, 0); holder.cache[1] != 0 || bystander.cache[2] == 0 {
		t.Errorf("the holder has %v, and the bystander %v", holder.cache, bystander.cache)
	}
	// It has forgotten that holding.
	writer.fence(1)
	w.wantTold(t, 0, 1, 0)
}

func TestAReleaseWiderThanItsFenceReachesOtherHolders(t *testing.T) {
	w := served(t, 3)
	writer := w.processes[0]
	seq := writer.fence(1)
	writer.step(func() { writer.node.Release(writer.clock(), seq, []byte{1, 2}) })
	if w.wantTold(t, 0, 1, 1); w.processes[2].cache[2] != 0 {
		t.Error("the result was kept")
	}
}

// A trigger that comes between a write's fence and its commit may take it anywhere.
func TestAFenceThatMeetsDDLCoversEverything(t *testing.T) {
	for _, ddlFirst := range []bool{true, false} {
		w := served(t, 3)
		writer, migrator := w.processes[0], w.processes[1]
		var seq, ddl uint64
		if ddlFirst {
			ddl, seq = migrator.fence(anySchema), writer.fence(0)
		} else {
			seq, ddl = writer.fence(0), migrator.fence(anySchema)
		}
		migrator.step(func() { migrator.node.Release(migrator.clock(), ddl, []byte{anySchema}) })
		for _, p := range w.processes[1:] {
			if p.client.fetch(2, 0); len(p.fences) != 1 {
				t.Errorf("client %d has the fences %v", p.id, p.fences)
			}
		}
		w.run(time.Second, true)
		writer.step(func() { writer.node.Release(writer.clock(), seq, []byte{0}) })
		for _, p := range w.processes[1:] {
			if len(p.fences) > 0 || p.cache[2] != 0 {
				t.Errorf("client %d is left with %v, and the fences %v", p.id, p.cache, p.fences)
			}
		}
	}
}

func TestAHubThatStopsHoldsNoWriteUp(t *testing.T) {
	w := served(t, 2)
	hub, p := w.hubs[0], w.processes[0]
	hub.step(func() { hub.hub.Stop(hub.clock()) })
	status := p.client.Status(p.clock())
	if !hub.hub.Done() || len(p.fences) > 0 || p.node.Wait(p.clock(), p.fence(0)) != 0 {
		t.Errorf("the hub is done: %t; the client has the fences %v", hub.hub.Done(), p.fences)
	}
	if status.Serving || len(status.WaitingFor) != 1 || !strings.Contains(status.WaitingFor[0], `run "sqlcache serve`) {
		t.Errorf("the client is %+v", status)
	}
}

func TestTheBlanketGoesThoughTheRosterNeverReturns(t *testing.T) {
	w := served(t, 2)
	hub, p := w.hubs[0], w.processes[0]
	p.connection, w.processes[1].connection = 0, 0
	if hub.step(func() { hub.hub.Unreadable(hub.clock(), 2) }); len(p.fences) != 1 {
		t.Fatal("the blanket was not raised")
	}
	w.processes[1].dead = true
	w.run(3*time.Second, true)
	if status := p.client.Status(p.clock()); len(p.fences) != 0 || !strings.Contains(status.WaitingFor[0], "which is waiting for the roster") {
		t.Errorf("the client is %+v, with the fences %v", status, p.fences)
	}
}

func TestAHubGivesBackItsRoomAndEnds(t *testing.T) {
	w := served(t, 3)
	for _, p := range w.processes {
		p.dead = true
	}
	if w.run(recovery, false); !w.hubs[0].hub.Done() || *w.hubs[0].hub.room != 1<<20 {
		t.Errorf("done: %t, with room for %d", w.hubs[0].hub.Done(), *w.hubs[0].hub.room)
	}
}

func TestANewHubStaysForTheLeasesThatItAskedFor(t *testing.T) {
	p := newWorld(1, rules{scheme: Server}, 0).hubs[0]
	if p.hub.Receive(p.clock(), &Message{Kind: Ack, From: 1, Scheme: Server, To: 2}); p.hub.Done() {
		t.Error("a hub that began with a message for another is done")
	}
}

func TestHoldingsWithoutRoomAreEverythingUntilAFlush(t *testing.T) {
	const room = 1000
	h := holdings{room: new(room)}
	other, _ := hubHost{}.Read([]byte{1})
	for id := range uint64(10) {
		h.add(1+id, holdingOf(0))
	}
	if h.endBelow(10); !h.affectedBy(other) || *h.room != room {
		t.Errorf("with holding 10 left, there is room for %d", *h.room)
	}
	h.endBelow(11)
	if h.add(11, holdingOf(0)); h.affectedBy(other) {
		t.Error("after a flush, everything is still held")
	}
	if h.remove(11); *h.room != room {
		t.Errorf("there is room for %d", *h.room)
	}
	if h.add(12, []byte{0xff}); !h.affectedBy(other) {
		t.Error("a malformed footprint is not taken for everything")
	}
}

func TestIdleTrafficIsLinear(t *testing.T) {
	each := func(clients int) int {
		w := served(t, clients)
		w.messages = 0
		w.run(10*time.Second, false)
		return w.messages / clients
	}
	if few, many := each(4), each(40); many > few {
		t.Errorf("each of 4 clients costs %d messages, and each of 40 costs %d", few, many)
	}
}

func TestAClientWithoutARosterStopsTheOthersHits(t *testing.T) {
	w := served(t, 2)
	unsound, p := w.processes[0], w.processes[1]
	unsound.step(func() { unsound.node.Unsound(unsound.clock()) })
	for range 2 {
		if status := p.client.Status(p.clock()); status.Serving || !strings.HasSuffix(status.WaitingFor[0], "does not use server") {
			t.Errorf("its peer is %+v", status)
		}
		if status := unsound.client.Status(unsound.clock()); status.Serving {
			t.Errorf("it is %+v", status)
		}
		w.run(recovery, true)
	}
}
