package store

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/option"
)

// A Mark is a transaction's place in a feed: the numbers of its first and last
// records. The zero Mark is none.
type Mark struct{ First, Last uint64 }

// echoes remember the transactions whose changes a store has applied, so that
// hearing of them again from a feed undoes no propagation. To forget one costs
// only hits. They go in two halves, as a Memo's contents do.
type echoes struct {
	mu         sync.Mutex // guards the fields below
	young, old map[echoKey]uint64
	turned     Instant
}

// An echoKey holds the generation, since DDL may start a feed's numbers afresh.
type echoKey struct{ generation, first uint64 }

const (
	echoesLast = 30 * time.Second
	// cacheBytesPerEcho keeps them to about a hundredth of the store's size.
	cacheBytesPerEcho = 8 << 10
)

// turn requires e.mu.
func (e *echoes) turn(full bool) {
	now := Now()
	if !full && e.young != nil && now < e.turned.Add(echoesLast) {
		return
	}
	if e.old = e.young; now > e.turned.Add(2*echoesLast) {
		e.old = nil
	}
	e.young, e.turned = map[echoKey]uint64{}, now
}

func (s *Store) expectEcho(d *Database, m Mark) {
	if m == (Mark{}) || !option.FollowsChanges(&s.options) {
		return
	}
	e := &s.echoes
	e.mu.Lock()
	defer e.mu.Unlock()
	e.turn(int64(len(e.young)) >= s.options.Size/cacheBytesPerEcho)
	e.young[echoKey{d.Generation(), m.First}] = m.Last
}

// Echo reports whether s has applied the transaction whose first record has the
// given number, and if so gives that of its last.
func (s *Store) Echo(d *Database, first uint64) (last uint64, ok bool) {
	e := &s.echoes
	e.mu.Lock()
	defer e.mu.Unlock()
	e.turn(false)
	key := echoKey{d.Generation(), first}
	if last, ok = e.young[key]; !ok {
		last, ok = e.old[key]
	}
	return last, ok
}

// AwaitEchoes waits a little for the writes that are now committing to any of
// the named tables, since a feed can report one before its writer has its answer.
func (s *Store) AwaitEchoes(d *Database, named func(table string) bool) {
	const patience = 20 * time.Millisecond
	deadline := Now().Add(patience)
	for _, f := range d.raised() {
		if f.concerns(s) && f.orphan.Load() == nil && slices.ContainsFunc(f.write.covers, func(c cover) bool { return named(c.Table.Name) }) {
			wait(context.Background(), f.lowered, time.Duration(deadline-Now()))
		}
	}
}
