package lock

import (
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/odg"
)

var sharingRules = []Rule{WriterFirst, NoPreference, Timestamp}

func eachRule(t *testing.T, rules []Rule, workers int, test func(b *world)) {
	for _, rule := range rules {
		t.Run(rule.String(), func(t *testing.T) {
			b := newWorld(t, rule, workers)
			test(b)
			b.end()
		})
	}
}

func TestSerialRunsOneStatementAtATimeInOrderOfArrival(t *testing.T) {
	b := newWorld(t, Serial, 100)
	calls := []*call{b.session().read(1), b.session().read(1), b.session().write(2), b.session().read(3), b.session().ask(false, nil), b.session().write(4)}
	for i, k := range calls {
		b.want(granted, k)
		b.want(waiting, calls[i+1:]...)
		k.release()
	}
	tx := b.session().begin()
	kept, other := tx.write(1).keep(), b.session().read(2)
	own := tx.read(3)
	b.want(granted, kept, own)
	own.release()
	b.want(waiting, other)
	kept.release()
	b.want(granted, other)
}

func TestWriterFirstGrantsNoReadWhileAWriteWaits(t *testing.T) {
	b := newWorld(t, WriterFirst, 100)
	first, second := b.session().read(1), b.session().read(1)
	write, early, laterWrite, late := b.session().write(1), b.session().read(1), b.session().write(1), b.session().read(1)
	b.want(granted, first, second, b.session().read(2))
	first.release()
	b.want(waiting, write, early, laterWrite, late)
	second.release()
	b.want(granted, write)
	b.want(waiting, early, laterWrite, late)
	write.release()
	b.want(granted, laterWrite)
	b.want(waiting, early, late)
	laterWrite.release()
	b.want(granted, early, late)
}

func TestNoPreferenceGivesAReadAndAWriteTheSameChance(t *testing.T) {
	const rounds = 400
	b := newWorld(t, NoPreference, 100)
	holder, reader, writer := b.session(), b.session(), b.session()
	for _, readFirst := range []bool{true, false} {
		readsWon := 0
		for range rounds {
			held := holder.write(1)
			var winner, loser *call
			if readFirst {
				winner, loser = reader.read(1), writer.write(1)
			} else {
				loser, winner = writer.write(1), reader.read(1)
			}
			if held.release(); winner.outcome == granted {
				readsWon++
			} else {
				winner, loser = loser, winner
			}
			b.want(granted, winner)
			b.want(waiting, loser)
			winner.release()
			b.want(granted, loser)
			loser.release()
		}
		if readsWon < rounds*4/10 || readsWon > rounds*6/10 {
			t.Errorf("the read came first: %t, and won %d of %d tosses", readFirst, readsWon, rounds)
		}
	}
}

func TestNoPreferenceLetsNoStreamOfReadsStarveAWrite(t *testing.T) {
	b := newWorld(t, NoPreference, 100)
	read, write := b.session().read(1), b.session().write(1)
	for range 20 {
		next := b.session().read(1)
		b.want(waiting, next)
		if read.release(); write.outcome == granted {
			return
		}
		read = next
	}
	t.Error("the write is still waiting")
}

func TestTimestampRejectsWhatComesAfterAYoungerConflict(t *testing.T) {
	type statement func(*caller, ...int64) *call
	read, write := (*caller).read, (*caller).write
	for name, c := range map[string]struct {
		younger, older statement
		row            int64
		rejections     int
	}{
		"a read after a write":  {write, read, 1, 1},
		"a write after a read":  {read, write, 1, 1},
		"a write after a write": {write, write, 1, 1},
		"a read after a read":   {read, read, 1, 0},
		"another row":           {write, write, 2, 0},
	} {
		t.Run(name, func(t *testing.T) {
			b := newWorld(t, Timestamp, 100)
			old := b.session().begin()
			old.read(9).release()
			first := old.stamp
			young := c.younger(b.session(), 1)
			young.release()
			k := c.older(old, c.row)
			if b.want(granted, k); k.request.Rejections != c.rejections {
				t.Errorf("it was rejected %d times", k.request.Rejections)
			}
			if restamped := k.request.Stamp > young.request.Stamp; restamped != (c.rejections > 0) || !restamped && k.request.Stamp != first {
				t.Errorf("its timestamp went from %v to %v, past %v", first, k.request.Stamp, young.request.Stamp)
			}
		})
	}
}

func TestTimestampGrantsTheOldestFirst(t *testing.T) {
	b := newWorld(t, Timestamp, 100)
	holder, old := b.session().begin(), b.session().begin()
	held := holder.write(1).keep()
	old.read(9).release()
	young, late := b.session().write(1), old.write(1)
	held.release()
	b.want(granted, late)
	b.want(waiting, young)
	late.release()
	if b.want(granted, young); young.request.Rejections+late.request.Rejections > 0 {
		t.Error("a request that was in time was rejected")
	}
}

func TestTimestampRejectsWhatIsOlderThanItRemembers(t *testing.T) {
	b := newWorld(t, Timestamp, 100)
	old := b.session().begin()
	old.read(9).release()
	b.session().write(1).release()
	b.pass(2 * historyAge)
	if k := old.read(1); k.outcome != granted || k.request.Rejections != 1 || len(b.table.history.grants) != 1 {
		t.Errorf("it is %s after %d rejections, with %d grants remembered", k.outcome, k.request.Rejections, len(b.table.history.grants))
	}
}

func TestTimestampLetsADistantClientInAtLast(t *testing.T) {
	b := newWorld(t, Timestamp, 100)
	near, far := b.session(), b.session()
	b.lose = func(m *Message) bool { // each of its requests is overtaken
		if m.Kind == Acquire && m.Client == far.client.id {
			b.now += time.Microsecond
			r := &Request{Write: true, Claim: writeOf(1), Decided: func(Outcome) {}}
			near.client.Acquire(b.now, r)
			near.client.Release(r)
			for _, overtaking := range b.mail[len(b.mail)-2:] {
				b.table.Receive(b.now, overtaking)
			}
			b.mail = nil
		}
		return false
	}
	if k := far.read(1); k.outcome != granted || k.request.Rejections != maxRejections {
		t.Errorf("it is %s after %d rejections", k.outcome, k.request.Rejections)
	}
}

func TestWhatConflicts(t *testing.T) {
	cell := func(column string, n int64) odg.Cell { return odg.Cell{Column: column, Value: odg.Int(n)} }
	one, two := odg.Row{cell("id", 1)}, odg.Row{cell("id", 2)}
	write := func(c odg.Change) claim { return writeClaim([]odg.Change{c}) }
	update := func(from, to odg.Row, column string) claim {
		return write(odg.Change{Table: items, Verb: odg.Update, Old: from, New: to, Changed: odg.ColumnsOf(column)})
	}
	insert := func(row odg.Row) claim { return write(odg.Change{Table: items, Verb: odg.Insert, New: row}) }
	null := odg.Row{{Column: "id", Value: odg.Null()}}
	for name, c := range map[string]struct {
		a, b claim
		want bool
	}{
		"two reads":                     {readClaim(readOf(1)), readClaim(readOf(1)), false},
		"a read and its row":            {readClaim(readOf(1, 3)), update(one, one, "v"), true},
		"a read and another row":        {readClaim(readOf(1, 3)), update(two, two, "v"), false},
		"a read and another column":     {readClaim(readOf(1)), update(one, one, "w"), false},
		"a read and a row to come":      {readClaim(readOf(2)), insert(two), true},
		"two columns of one row":        {update(one, one, "v"), update(one, one, "w"), true},
		"two rows":                      {update(one, one, "v"), update(two, two, "v"), false},
		"a row and one that becomes it": {update(one, two, "id"), insert(two), true},
		"rows that may be one":          {update(one, one, "v"), write(odg.Change{Table: items, Verb: odg.Delete, Old: odg.Row{cell("grp", 5)}}), true},
		"two NULLs":                     {insert(null), insert(null), true},
		"a NULL and a value":            {insert(null), insert(one), false},
		"two tables":                    {write(odg.Change{Table: items}), write(odg.Change{Table: odg.Table{Name: "other"}}), false},
		"everything and a read":         {write(odg.Change{}), readClaim(readOf(1)), true},
		"everything and a mere turn":    {write(odg.Change{}), readClaim(nil), false},
		"a malformed read":              {readClaim([]byte{0xff}), insert(one), true},
	} {
		if c.a.conflicts(&c.b) != c.want || c.b.conflicts(&c.a) != c.want {
			t.Errorf("%s: want %t", name, c.want)
		}
	}
}

func TestWorkersBoundTheStatementsUnderWay(t *testing.T) {
	eachRule(t, sharingRules, 2, func(b *world) {
		first, blocked := b.session().begin().write(1), b.session().read(1)
		second, third, fourth := b.session().read(2), b.session().read(3), b.session().read(4)
		b.want(granted, first, second) // one that waits for a lock takes no worker
		b.want(waiting, blocked, third, fourth)
		first.keep() // nor does a transaction between statements
		b.want(granted, third)
		b.want(waiting, blocked, fourth)
		second.release()
		b.want(granted, fourth)
	})
}
