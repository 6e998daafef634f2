package lock

import (
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/odg"
)

const testRoom = 1 << 20

var items = odg.Table{Name: "items"}

func readOf(ids ...int64) []byte {
	values := make([]odg.Value, len(ids))
	for i, id := range ids {
		values[i] = odg.Int(id)
	}
	return odg.AppendFootprint(nil, odg.Footprint{{Table: items, Reads: odg.ColumnsOf("v"), Where: odg.In("id", values...)}})
}

func writeOf(ids ...int64) []byte {
	changes := make([]odg.Change, len(ids))
	for i, id := range ids {
		row := odg.Row{{Column: "id", Value: odg.Int(id)}}
		changes[i] = odg.Change{Table: items, Verb: odg.Update, Old: row, New: row, Changed: odg.ColumnsOf("v")}
	}
	return odg.AppendChanges(nil, changes)
}

func newConfig(id ServerID, rule Rule, workers int) *Config {
	return &Config{ID: id, Rule: rule, Workers: workers, Room: new(testRoom), Changes: func(claim []byte) []odg.Change {
		changes, _ := odg.ParseChanges(claim, "")
		return changes
	}}
}

// A world is one table and its clients, between which messages pass at once.
type world struct {
	t       *testing.T
	now     Time
	table   *Table
	clients []*Client
	silent  map[*Client]bool // neither heard nor hearing
	mail    []*Message
	lose    func(*Message) bool
}

func newWorld(t *testing.T, rule Rule, workers int) *world {
	b := &world{t: t, now: time.Minute, silent: map[*Client]bool{}, lose: func(*Message) bool { return false }}
	b.table = NewTable(newConfig(7, rule, workers), 1, b.post)
	return b
}

func (b *world) post(m *Message) { b.mail = append(b.mail, m) }

func (b *world) deliver() {
	for len(b.mail) > 0 {
		m := b.mail[0]
		if b.mail = b.mail[1:]; m.Client == 0 || int(m.Client) > len(b.clients) {
			continue
		}
		switch c := b.clients[m.Client-1]; {
		case b.silent[c] || b.lose(m):
		case m.Kind >= Grant:
			c.Receive(b.now, m)
		default:
			b.table.Receive(b.now, m)
		}
	}
}

func (b *world) pass(d time.Duration) {
	const step = time.Millisecond
	for range d / step {
		if b.now += step; b.now%TickInterval == 0 {
			b.table.Tick(b.now)
		}
		if b.now%RenewInterval == 0 {
			for _, c := range b.clients {
				c.Tick(b.now)
			}
		}
		b.deliver()
	}
}

// end has every client die, after which nothing may be left.
func (b *world) end() {
	b.t.Helper()
	b.table.Tick(b.now + Lease)
	if t := b.table; !t.Idle() || *t.Room != testRoom || t.busy != 0 || len(t.queue)+len(t.holders) > 0 {
		b.t.Errorf("%d bytes, %d workers, %d requests and %d locks are left", testRoom-*t.Room, t.busy, len(t.queue), len(t.holders))
	}
}

// A caller is a connection with a client of its own.
type caller struct {
	*world
	client        *Client
	inTransaction bool
	stamp         Time
}

func (b *world) session() *caller {
	c := NewClient(ClientID(len(b.clients)+1), b.post)
	b.clients = append(b.clients, c)
	c.Tick(b.now)
	b.deliver()
	return &caller{world: b, client: c}
}

func (c *caller) begin() *caller {
	c.inTransaction = true
	return c
}

func (c *caller) read(ids ...int64) *call  { return c.ask(false, readOf(ids...)) }
func (c *caller) write(ids ...int64) *call { return c.ask(true, writeOf(ids...)) }

// A call is a request, and what has become of it.
type call struct {
	*caller
	request Request
	outcome string
}

const (
	waiting     = "waiting"
	granted     = "granted"
	timedOut    = "timed out"
	deadlocked  = "deadlocked"
	unavailable = "unavailable"
)

func (c *caller) ask(write bool, claim []byte) *call {
	c.pass(time.Millisecond)
	k := &call{caller: c, outcome: waiting}
	k.request = Request{Write: write, InTransaction: c.inTransaction, Claim: claim, Stamp: c.stamp, Decided: func(o Outcome) {
		if k.outcome != waiting {
			c.t.Errorf("a request that was %s was decided again", k.outcome)
		}
		if k.outcome = []string{granted, timedOut, deadlocked, unavailable}[o]; c.inTransaction {
			c.stamp = k.request.Stamp
		}
	}}
	c.client.Acquire(c.now, &k.request)
	c.deliver()
	return k
}

func (k *call) keep() *call {
	k.client.Keep(&k.request)
	k.deliver()
	return k
}

func (k *call) release() {
	k.client.Release(&k.request)
	k.deliver()
}

func (b *world) want(outcome string, calls ...*call) {
	b.t.Helper()
	for i, k := range calls {
		if k.outcome != outcome {
			b.t.Fatalf("request %d is %s, want %s", i+1, k.outcome, outcome)
		}
	}
}
