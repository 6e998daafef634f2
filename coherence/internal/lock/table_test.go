package lock

import (
	"testing"
	"time"
)

var allRules = append([]Rule{Serial}, sharingRules...)

func TestADeadHoldersLocksAreFreed(t *testing.T) {
	eachRule(t, allRules, 1, func(b *world) {
		dead := b.session().begin()
		b.want(granted, dead.write(1).keep(), dead.write(2))
		b.silent[dead.client] = true
		next := b.session().write(1, 2)
		b.pass(Lease - RenewInterval)
		b.want(waiting, next)
		b.pass(RenewInterval + TickInterval)
		b.want(granted, next)
	})
}

func TestALiveHolderKeepsItsLockAndHoldsUpOneRequest(t *testing.T) {
	eachRule(t, allRules, 100, func(b *world) {
		tx := b.session().begin()
		held := tx.write(1).keep()
		b.pass(time.Minute)
		first := b.session().read(1)
		b.pass(maxWait - TickInterval)
		second := b.session().write(1)
		b.want(waiting, first, second)
		b.pass(2 * TickInterval)
		later := tx.write(2).keep()
		b.want(timedOut, first, second, b.session().read(1), b.session().read(2))
		held.release()
		later.release()
		b.want(granted, tx.write(1).keep())
		b.want(waiting, b.session().read(1))
	})
}

func TestASlowStatementGivesUpItsWorker(t *testing.T) {
	eachRule(t, sharingRules, 1, func(b *world) {
		b.want(granted, b.session().write(1))
		first := b.session().read(2)
		b.pass(maxWait + TickInterval)
		b.want(timedOut, first)
		b.want(granted, b.session().read(2))
		b.want(waiting, b.session().read(3))
	})
}

func TestACycleOfLocksIsBrokenAtOnce(t *testing.T) {
	eachRule(t, []Rule{WriterFirst, NoPreference}, 100, func(b *world) {
		x, y, z := b.session().begin(), b.session().begin(), b.session().begin()
		x.write(1).keep()
		y.write(2).keep()
		held := z.write(3).keep()
		xWaits, yWaits := x.write(2), y.write(3)
		b.want(deadlocked, z.read(1))
		b.want(waiting, xWaits, yWaits)
		b.want(deadlocked, z.write(1), xWaits, yWaits) // for the database to judge
		held.release()
		b.want(granted, y.write(3))
	})
	eachRule(t, []Rule{Timestamp}, 100, func(b *world) {
		x, y := b.session().begin(), b.session().begin()
		x.write(1).keep()
		y.write(2).keep()
		xWaits := x.write(2)
		b.want(deadlocked, y.write(1), xWaits)
	})
}

func TestATransactionPassesThoseThatWaitForIt(t *testing.T) {
	eachRule(t, allRules, 100, func(b *world) {
		tx := b.session().begin()
		tx.write(1).keep()
		direct, indirect := b.session().write(1, 2), b.session().write(2, 3)
		b.want(granted, tx.write(1).keep(), tx.write(3).keep(), tx.read(2))
		b.want(waiting, direct, indirect)
	})
}

func TestATransactionDoesNotWaitForWhatMayBeWaitingForItInTheDatabase(t *testing.T) {
	for name, workers := range map[string]int{"its lock": 100, "its worker": 1} {
		t.Run(name, func(t *testing.T) {
			eachRule(t, allRules, workers, func(b *world) {
				row := int64(1)
				b.want(granted, b.session().write(row))
				if workers == 1 {
					row++
				}
				inside, outside := b.session().begin().write(row), b.session().write(row)
				b.pass(stall - TickInterval)
				b.want(waiting, inside, outside)
				b.pass(2 * TickInterval)
				b.want(deadlocked, inside, b.session().begin().read(row))
				b.want(waiting, outside)
			})
		})
	}
}

func TestEachLostMessageIsMadeUpFor(t *testing.T) {
	for _, kind := range []Kind{Acquire, Grant, Update} {
		eachRule(t, allRules, 1, func(b *world) {
			first, second, lost := b.session(), b.session(), false
			b.lose = func(m *Message) bool {
				loses := m.Kind == kind && !lost
				lost = lost || loses
				return loses
			}
			held := first.write(1)
			b.pass(RenewInterval)
			next := second.write(1)
			b.want(granted, held)
			b.want(waiting, next)
			held.release()
			b.pass(RenewInterval)
			if b.want(granted, next); !lost {
				t.Errorf("no message of kind %d was sent", kind)
			}
		})
	}
}

func TestARepeatedRequestLeavesNoLock(t *testing.T) {
	eachRule(t, allRules, 1, func(b *world) {
		var request *Message
		b.lose = func(m *Message) bool {
			if m.Kind == Acquire {
				request = m
			}
			return false
		}
		k := b.session().write(1)
		b.post(request)
		k.release()
		b.post(request)
		b.deliver()
		b.want(granted, b.session().write(1))
	})
}

func TestLocksOutlastARestartAndAPause(t *testing.T) {
	eachRule(t, allRules, 100, func(b *world) {
		tx, other := b.session().begin(), b.session()
		held := tx.write(1).keep()
		b.table = NewTable(newConfig(8, b.table.Rule, 100), 1, b.post)
		b.pass(silence + RenewInterval)
		waiter := other.read(1)
		b.want(waiting, waiter)
		held.release()
		b.want(granted, waiter)
		waiter.release()

		held, b.silent[tx.client] = tx.write(1).keep(), true
		b.pass(Lease + RenewInterval)
		usurper := other.write(1)
		b.want(granted, held, usurper)
		b.silent[tx.client] = false
		b.pass(2 * RenewInterval)
		usurper.release()
		b.pass(RenewInterval)
		b.want(waiting, other.read(1))
	})
}

func TestWithoutAServerNothingWaits(t *testing.T) {
	b := newWorld(t, WriterFirst, 100)
	c := b.session()
	b.silent[c.client] = true
	first := c.read(1)
	b.pass(silence + RenewInterval)
	b.want(unavailable, first, c.read(1))
	b.silent[c.client] = false
	b.pass(RenewInterval)
	b.want(granted, c.write(1))
	other := b.session()
	waiter := other.read(1)
	b.silent[other.client] = true
	other.client.Receive(b.now, &Message{Kind: Leave, Server: b.table.ID})
	b.want(unavailable, waiter, other.read(2))
}

func TestMemoryIsBounded(t *testing.T) {
	eachRule(t, sharingRules, 100, func(b *world) {
		tx, last := b.session().begin(), (*call)(nil)
		for id := int64(0); last == nil || last.outcome == granted; id++ {
			if last = tx.write(id, -id, id<<20, id<<30).keep(); *b.table.Room < 0 {
				t.Fatalf("%d bytes too many are in use", -*b.table.Room)
			}
		}
		b.want(unavailable, last)
	})
}
