package coherence

import (
	"context"
	"maps"
	"strings"
	"sync"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const (
	// leaderPatience is how long an ask waits for another asker's query.
	leaderPatience = 2 * time.Second
	// ticketLasts is how long an asker's query may take.
	ticketLasts = time.Minute
	// maxPassports bounds the identities that results are kept for.
	maxPassports = 256
)

// A lender answers asks, as an owner. It looks a result up just as it would for a
// session of its own with the same passport, so all that keeps a hit fresh keeps a
// loan fresh. It never fetches one: on a miss it begins a fill, and the asker sends
// the query. The fill comes first, for the reason that every fill does.
type lender struct {
	owners *owners
	store  *store.Store
	prime  func(context.Context) *store.View

	mu      sync.Mutex // guards the fields below
	views   map[store.Passport]*store.View
	tickets map[ticketID]*openTicket
	bytes   int64 // of the asks that are being answered, and of the tickets
}

type ticketID struct {
	asker  protocol.ID
	number uint64
}

type openTicket struct {
	fill     *store.Fill
	lifetime store.Lifetime
	expires  store.Instant
	size     int64
}

func (n *lender) init(o *owners, prime func(context.Context) *store.View) {
	n.owners, n.store, n.prime = o, o.bus.store, prime
	n.views, n.tickets = map[store.Passport]*store.View{}, map[ticketID]*openTicket{}
}

// meet notes the view of one of the handle's own sessions. A new connection may have led to another database.
func (n *lender) meet(v *store.View) {
	if v.Passport() == (store.Passport{}) || !v.Reaches(n.owners.db) {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.views[v.Passport()] == v || !v.Current() {
		return
	}
	for passport := range n.views {
		if len(n.views) < maxPassports {
			break
		}
		delete(n.views, passport)
	}
	n.views[v.Passport()] = v
}

func (n *lender) view(passport store.Passport) *store.View {
	n.mu.Lock()
	defer n.mu.Unlock()
	if v := n.views[passport]; v != nil && v.Current() {
		return v
	}
	return nil
}

// reserve reports whether there is room for so many more bytes of others' work.
func (n *lender) reserve(size int64) bool {
	const leastRoom = 512 << 10
	n.mu.Lock()
	defer n.mu.Unlock()
	if size > 0 && n.bytes+size > max(leastRoom, n.store.Options().Size/32) {
		return false
	}
	n.bytes += size
	return true
}

func (l *letter) size() int64 {
	const fixed = 4 << 10 // a goroutine, or a fill
	return int64(fixed + 2*(len(l.text)+len(l.args)+len(l.statement)+len(l.footprint)))
}

func (n *lender) receive(l *letter) {
	switch o := n.owners; l.kind {
	case ask:
		if !n.reserve(l.size()) {
			o.post(l.from, &letter{kind: notNow, number: l.number})
			return
		}
		o.running.Go(func() {
			defer n.reserve(-l.size())
			n.answer(l)
		})
	case dispute:
		if view := n.view(l.passport); view != nil {
			if e, _ := n.store.Lookup(&store.Key{View: view, Text: l.text, Args: l.args}, nil); e != nil && e.Serial() == l.serial {
				n.store.Drop(e)
			}
		}
	default:
		n.redeem(l)
	}
}

func (n *lender) answer(q *letter) {
	o := n.owners
	ctx, cancel := context.WithTimeout(o.ctx, longestAsk)
	defer cancel()
	const interval = ownerPatience / 4
	reassure := time.AfterFunc(interval, func() {
		for err := ctx.Err(); err == nil; err = sleep(ctx, interval, nil) {
			o.post(q.from, &letter{kind: working, number: q.number})
		}
	})
	defer reassure.Stop()

	a := n.consider(ctx, q)
	switch a.number = q.number; {
	case !o.post(q.from, a):
		n.end(ticketID{q.from, q.number})
		o.post(q.from, &letter{kind: unfit, number: q.number})
	case a.kind == lent:
		o.bus.owning.served.Add(1)
	}
}

func (n *lender) consider(ctx context.Context, q *letter) *letter {
	view, validates := n.view(q.passport), n.store.Options().Coherence == sqlcache.CoherenceValidate
	if view == nil || validates || !view.Trusted(store.Now()) {
		primed := n.prime(ctx)
		if primed == nil {
			return &letter{kind: unfamiliar}
		}
		n.meet(primed)
		view = n.view(q.passport)
	}
	if view == nil {
		return &letter{kind: unfamiliar}
	}
	if strings.HasPrefix(q.text, "\x00") { // as no query does, and a witness's key does
		return &letter{kind: unfit}
	}
	key := &store.Key{View: view, Text: q.text, Args: q.args}
	const mostWaits = 3
	for waits := 0; ; waits++ {
		e, why := n.store.Lookup(key, nil)
		if why == reason.Fenced && q.wait {
			e, why = n.store.Await(ctx, key)
		}
		switch {
		case why == reason.Fenced:
			return &letter{kind: notNow}
		case why != "":
			return &letter{kind: unfit}
		case e != nil && e.Age() <= q.age:
			if loan := n.lend(e); loan != nil {
				return loan
			}
		}
		if !q.claims {
			return &letter{kind: notNow}
		}
		// An entry that is too old for this asker stays until a newer takes its place.
		a, leader := n.claim(ctx, q, key, q.wait && e == nil && waits < mostWaits)
		if a != nil {
			return a
		}
		if !leader.Wait(ctx, leaderPatience) {
			waits = mostWaits
		}
	}
}

// lend returns nil if the disk has lost the result.
func (n *lender) lend(e *store.Entry) *letter {
	rows := n.store.Rows(e)
	if rows == nil {
		return nil
	}
	encoded, ok := rows.Encode()
	if !ok {
		return &letter{kind: unfit}
	}
	e.Lent()
	return &letter{kind: lent, result: encoded, age: e.Age(), took: e.Took(), serial: e.Serial()}
}

func (n *lender) footprint(l *letter) (odg.Footprint, error) {
	footprint, err := odg.ParseFootprint(l.footprint, n.owners.db.Table("").Database)
	return n.store.Options().Policy.Reduce(footprint), err
}

// claim returns an answer, or else a fill to wait for.
func (n *lender) claim(ctx context.Context, q *letter, key *store.Key, mayWait bool) (*letter, store.Leader) {
	footprint, err := n.footprint(q)
	if err != nil {
		return &letter{kind: unfit}, store.Leader{}
	}
	fill, leader := n.store.Begin(key, store.Miss{
		Footprint: footprint, Lifetime: q.lifetime, MayWait: mayWait, Cohort: q.cohort,
		Account: n.store.Account(q.statement, footprint), Uncounted: true,
	})
	if fill == nil {
		return nil, leader
	}
	if fill.Register(ctx); !fill.Sound(nil) || !n.reserve(q.size()) {
		fill.Abort()
		return &letter{kind: notNow}, store.Leader{}
	}
	id := ticketID{q.from, q.number}
	n.end(id)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.tickets[id] = &openTicket{fill, q.lifetime, store.Now().Add(ticketLasts), q.size()}
	return &letter{kind: ticket, limit: n.store.MaxResult()}, store.Leader{}
}

// take returns nil if the ticket has ended. Otherwise the caller must end its fill.
func (n *lender) take(id ticketID) *openTicket {
	n.mu.Lock()
	defer n.mu.Unlock()
	t := n.tickets[id]
	if t != nil {
		delete(n.tickets, id)
		n.bytes -= t.size
	}
	return t
}

func (n *lender) end(id ticketID) {
	if t := n.take(id); t != nil {
		t.fill.Abort()
	}
}

// redeem takes a give or a giveUp.
func (n *lender) redeem(l *letter) {
	t := n.take(ticketID{l.from, l.number})
	if t == nil {
		return
	}
	defer t.fill.Abort()
	footprint, badFootprint := n.footprint(l)
	if rows, err := store.DecodeResult(l.result); err == nil && badFootprint == nil && rows.Size() <= n.store.MaxResult() {
		t.fill.Backdate(l.age, t.lifetime)
		t.fill.Finish(rows, footprint, nil)
		n.owners.bus.owning.taken.Add(1)
	}
}

// expire ends the tickets of askers that have gone, or have taken too long.
func (n *lender) expire(now store.Instant) {
	n.mu.Lock()
	tickets := maps.Clone(n.tickets)
	maps.DeleteFunc(n.views, func(_ store.Passport, v *store.View) bool { return !v.Current() })
	n.mu.Unlock()
	for id, t := range tickets {
		if now > t.expires || !n.owners.ring.knows(id.asker) {
			n.end(id)
		}
	}
}
