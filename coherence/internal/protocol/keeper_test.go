package protocol

import (
	"slices"
	"testing"
	"time"
)

// kept returns a calm world in which keeper 0 has a permit for every row from every
// other, and keeper i holds row i and nothing else.
func kept(t *testing.T, keepers int) *world {
	t.Helper()
	w := newWorld(1, rules{scheme: Callback}, keepers)
	w.noRowLocks = true
	w.run(2*time.Second, false)
	for i, p := range w.processes {
		p.client.idle = true
		p.client.fetch(byte(i%3), 0)
	}
	w.run(10*time.Millisecond, true)
	writer := w.processes[0]
	seq := writer.announce(0, 1, 2)
	writer.step(func() { writer.party.Release(writer.clock(), seq, nil) })
	for i, p := range w.processes {
		if p.client.told = 0; p.cache[i%3] == 0 {
			t.Fatalf("keeper %d has cached nothing: %+v", p.id, p.node.Status(p.clock()))
		}
	}
	return w
}

// announce raises a fence, and sends its callbacks once its claims are answered.
func (p *process) announce(payload ...byte) (seq uint64) {
	p.step(func() { seq = p.party.Fence(p.clock(), payload) })
	p.step(func() { p.party.Wait(p.clock(), seq) })
	return seq
}

// sent counts the messages of p's, other than Beats and Grants, while do runs.
func (p *process) sent(do func()) int {
	before := p.chatter
	do()
	return p.chatter - before
}

func (p *process) writeMany(row byte, times int) {
	for range times {
		p.step(func() { p.write(row) })
	}
}

// The defining rule of callback-all.
func TestAWriterKeepsItsPermissionUntilAReaderAsksForADowngrade(t *testing.T) {
	w := kept(t, 3)
	writer, holder := w.processes[0], w.processes[1]
	if n := writer.sent(func() { writer.writeMany(1, 100) }); n != 2 || holder.cache[1] != 0 {
		t.Errorf("100 writes to a held row took %d messages, and left the holder with %v; want one fence and its release", n, holder.cache)
	}
	w.wantTold(t, 0, 1, 0)

	if n := writer.sent(func() { holder.step(func() { holder.client.fetch(1, 0) }) }); n != 1 || holder.cache[1] != w.rows[1]+1 {
		t.Errorf("a downgrade took %d answers, and left the holder with %v", n, holder.cache)
	}
	writer.writeMany(1, 100)
	if w.wantTold(t, 0, 2, 0); w.stale != "" || w.commits != 200 {
		t.Errorf("%d commits; %s", w.commits, w.stale)
	}
}

func TestACallbackWaitsForItsHolderAlone(t *testing.T) {
	w := kept(t, 3)
	writer, holder, bystander := w.processes[0], w.processes[1], w.processes[2]
	bystander.pausedUntil, holder.pausedUntil = w.now+time.Second, w.now+100*time.Millisecond
	seq := writer.announce(1)
	if writer.party.Wait(writer.clock(), seq) == 0 {
		t.Error("the write may commit before the holder has answered")
	}
	if w.run(100*time.Millisecond, true); writer.party.Wait(writer.clock(), seq) != 0 {
		t.Error("the write still waits")
	}
}

func TestOnlyAWritersPermitCostsAMissARoundTrip(t *testing.T) {
	w := kept(t, 3)
	writer, reader := w.processes[0], w.processes[1]
	fetch := func(p *process, row byte) int { return p.sent(func() { p.step(func() { p.client.fetch(row, 0) }) }) }
	if n := fetch(writer, 2); n != 0 || writer.cache[2] == 0 {
		t.Errorf("with no permit out, a miss took %d messages, and left %v", n, writer.cache)
	}
	if n := fetch(reader, 2); n != 1 {
		t.Errorf("with one permit out, a miss took %d messages", n)
	}
	w.run(permitIdle+2*LeaseTime, true)
	if n := fetch(reader, 0); n != 0 || reader.cache[0] == 0 {
		t.Errorf("once the permit had lapsed, a miss took %d messages, and left %v", n, reader.cache)
	}
	if writer.writeMany(0, 3); w.stale != "" || reader.cache != [3]int{0, 1, 1} {
		t.Errorf("the reader holds %v; %s", reader.cache, w.stale)
	}
}

// A new trigger may take a write that is still open to any table.
func TestAfterDDLAMissHearsOfTheWritesThatPassedItBy(t *testing.T) {
	w := kept(t, 2)
	writer, reader := w.processes[0], w.processes[1]
	reader.step(func() { reader.client.fetch(0, 0) })
	writer.announce(2)
	if len(reader.fences) != 0 {
		t.Fatalf("the reader has the fences %v", reader.fences)
	}
	// It has yielded no such table, and would ask nobody.
	reader.step(func() { reader.client.epoch++; reader.client.hold(9) })
	for _, payload := range reader.fences {
		if slices.Equal(payload, []byte{anyRow}) {
			return
		}
	}
	t.Errorf("the reader has the fences %v, and none on everything", reader.fences)
}

// In each of these the reader fetches a row without asking, while the writer keeps its permit.
func TestAPermitThatTheReaderHasLostSightOfEmptiesItsCache(t *testing.T) {
	for name, mute := range map[string]bool{"it has forgotten the writer": true, "the writer was off the roster": false} {
		w := kept(t, 2)
		writer, reader := w.processes[0], w.processes[1]
		writer.connection, writer.mute = 0, mute
		w.run(2*forgetAfter, true)
		if reader.step(func() { reader.client.fetch(2, 0) }); reader.cache[2] == 0 {
			t.Fatalf("when %s, the reader fetched nothing", name)
		}
		writer.mute = false
		w.run(2*BeatInterval, true)
		writer.connect()
		w.run(LeaseTime, true)
		if writer.writeMany(2, 1); w.stale != "" || w.commits != 1 {
			t.Errorf("when %s: %d commits; %s", name, w.commits, w.stale)
		}
	}
}

func TestAKeeperWithNoRoomCallsBackEveryTime(t *testing.T) {
	w := kept(t, 2)
	writer, reader := w.processes[0], w.processes[1]
	writer.client.keeper.room = 0
	reader.step(func() { reader.client.fetch(2, 0) })
	if writer.writeMany(2, 5); w.stale != "" || reader.client.told != 5 {
		t.Errorf("the reader was told of %d writes; %s", reader.client.told, w.stale)
	}
}

func TestAKeeperJoinsAndLeavesWithoutAFlush(t *testing.T) {
	w := kept(t, 2)
	resident := w.processes[1]
	guest := w.start()
	guest.client.idle = true
	guest.after(0, func() { guest.write(0) })
	w.run(3*time.Second, true)
	guest.after(0, func() { guest.node.Stop(); guest.dead = true })
	w.run(7*time.Second, true)
	if w.commits != 1 || resident.cache[1] == 0 || resident.client.told != 0 {
		t.Errorf("%d commits; the resident holds %v, and was told of %d", w.commits, resident.cache, resident.client.told)
	}
}

func TestADeferredFenceReachesEveryPeerAndStaysDeferred(t *testing.T) {
	w := kept(t, 3)
	long := append([]byte{Deferred}, make([]byte, maxGrantBytes)...)
	w.processes[0].announce(long...)
	w.start()
	w.run(time.Second, false)
	for _, p := range w.processes[1:] {
		if len(p.fences) != 1 {
			t.Errorf("keeper %d has %d fences", p.id, len(p.fences))
		}
		for _, payload := range p.fences {
			if !isDeferred(payload) {
				t.Errorf("keeper %d has the fence %v", p.id, payload)
			}
		}
	}
}
