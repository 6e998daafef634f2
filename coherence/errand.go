package coherence

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/internal/wire"
	"github.com/sqlcache-go/sqlcache/odg"
)

// longestAsk bounds all the waiting of one read for its owners.
const longestAsk = leaderPatience + 2*ownerPatience

// An Errand is one read's dealings with the other owners of its result.
type Errand struct {
	owners *owners
	others []protocol.ID // by rank
	rank   int           // the member's own among the owners, or -1
	view   *store.View

	question  letter
	footprint odg.Footprint
	tickets   []*letter
	passing   bool // what kept an owner from helping will soon be over
}

// A Want is what a read that has missed tells an owner.
type Want struct {
	store.Miss
	// Statement is its text as stats show it.
	Statement string
	// Copies is set if an owner's answer shows all the writes that this process, or any other
	// owner, has heard of. Only then can it be stored, with no change to come that would drop it.
	Copies bool
}

// A Loan is an owner's answer.
type Loan struct {
	Result *store.Result
	// Age is at most what the result had reached when the ask was sent.
	Age, Took time.Duration
	owner     protocol.ID
	serial    uint64
}

// Errand returns nil unless some other process owns the result under k.
func (m *Member) Errand(k *store.Key) *Errand {
	if m == nil || m.owners == nil {
		return nil
	}
	o, passport := m.owners, k.View.Passport()
	if passport == (store.Passport{}) {
		return nil
	}
	o.lender.meet(k.View)
	peers := o.ring.live(passport, m.NeedsRoster(), store.Now())
	if len(peers) == 0 || !m.bus.connected.Load() {
		return nil
	}
	name := sha256.Sum256(append(wire.AppendBytes(passport[:], k.Text), k.Args...))
	ranked := rendezvous(append(peers, m.id), binary.LittleEndian.Uint64(name[:]), m.bus.store.Options().Replicas)
	e := &Errand{owners: o, rank: slices.Index(ranked, m.id), view: k.View, question: letter{passport: passport, text: k.Text, args: k.Args}}
	if e.others = slices.DeleteFunc(ranked, func(id protocol.ID) bool { return id == m.id }); len(e.others) == 0 {
		return nil
	}
	return e
}

// Owns reports whether this process is an owner too. It then begins its own fill before it asks.
func (e *Errand) Owns() bool { return e != nil && e.rank >= 0 }

// Awaited reports whether any owner waits for Give.
func (e *Errand) Awaited() bool { return len(e.tickets) > 0 }

// Delegated reports whether the result will be, or soon can be, kept by another and not here.
func (e *Errand) Delegated() bool { return e != nil && !e.Owns() && (e.passing || len(e.tickets) > 0) }

// Ask returns the result if an owner has it. The owners before that one, or else
// all of them, then wait for Give or Close.
func (e *Errand) Ask(ctx context.Context, w Want) *Loan {
	database := e.owners.db.Table("").Database
	if slices.ContainsFunc(w.Footprint, func(u odg.Use) bool { return u.Table.Database != database }) {
		return nil
	}
	q := &e.question
	q.statement, q.cohort, q.lifetime = w.Statement, w.Cohort, w.Lifetime
	q.footprint, e.footprint = odg.AppendFootprint(nil, w.Footprint), w.Footprint
	limit := longestAsk
	if deadline, ok := ctx.Deadline(); ok { // the database must have time to answer
		limit = min(limit, time.Until(deadline)/4)
	}
	until := store.Now().Add(limit)

	// Any owner will do for a hit, which spreads a hot result's readers. Misses go
	// by rank, so that they all meet at the first, and only there may one wait.
	if i := rand.N(len(e.others)); i > 0 && !e.Owns() {
		if loan := e.ask(ctx, e.others[i], until); loan != nil {
			e.owners.bus.owning.hits.Add(1)
			return loan
		}
	}
	for i, id := range e.others {
		q.claims, q.wait = true, w.MayWait && i == 0 && e.rank != 0
		wanted := w.Copies || !e.Owns() && len(e.tickets) == 0
		if loan := e.ask(ctx, id, until); loan != nil && wanted {
			e.owners.bus.owning.hits.Add(1)
			return loan
		}
	}
	return nil
}

func (e *Errand) ask(ctx context.Context, id protocol.ID, until store.Instant) *Loan {
	o, q := e.owners, e.question
	after, ok := o.bus.store.Horizon(e.view, e.footprint)
	sent := store.Now()
	if !ok || sent >= until || !e.view.Trusted(sent) {
		e.passing = e.passing || !ok
		return nil
	}
	if q.kind, q.age = ask, math.MaxInt64; after != 0 {
		q.age = time.Duration(sent - after)
		q.age -= q.age / protocol.Drift
	}
	a := o.exchange(ctx, id, &q, until)
	switch {
	case a == nil:
	case a.kind == ticket:
		e.tickets = append(e.tickets, a)
	case a.kind == notNow:
		e.passing = e.passing || q.claims
	case a.kind == lent:
		if rows, err := store.DecodeResult(a.result); err == nil {
			return &Loan{Result: rows, Age: a.age + a.age/protocol.Drift, Took: a.took, owner: id, serial: a.serial}
		}
		fallthrough
	default:
		o.bus.owning.declined.Add(1)
	}
	return nil
}

// Give sends a result of the given age to the owners that wait for it, and reports whether any will keep it.
func (e *Errand) Give(result *store.Result, footprint odg.Footprint, age time.Duration) (given bool) {
	if len(e.tickets) == 0 {
		return false
	}
	encoded, ok := result.Encode()
	l := letter{kind: give, result: encoded, footprint: odg.AppendFootprint(nil, footprint), age: age}
	e.tickets = slices.DeleteFunc(e.tickets, func(t *letter) bool {
		l.number = t.number
		sent := ok && result.Size() <= t.limit && e.owners.post(t.from, &l)
		if sent {
			given = true
			e.owners.bus.owning.given.Add(1)
		}
		return sent
	})
	e.Close()
	return given
}

// Close tells the owners that still wait that no result will come. It does nothing to a nil Errand.
func (e *Errand) Close() {
	if e == nil {
		return
	}
	for _, t := range e.tickets {
		e.owners.post(t.from, &letter{kind: giveUp, number: t.number})
	}
	e.tickets = nil
}

// Stands reports whether the owner would make the very same loan again.
func (e *Errand) Stands(ctx context.Context, loan *Loan) bool {
	e.question.claims, e.question.wait = false, false
	again := e.ask(ctx, loan.owner, store.Now().Add(ownerPatience))
	return again != nil && again.serial == loan.serial
}

// Dispute has the owner drop what it lent.
func (e *Errand) Dispute(loan *Loan) {
	l := e.question
	l.kind, l.serial = dispute, loan.serial
	e.owners.post(loan.owner, &l)
}

// exchange sends an ask, and returns the answer, or nil if none came in time.
func (o *owners) exchange(ctx context.Context, id protocol.ID, q *letter, until store.Instant) *letter {
	q.number = o.asks.Add(1)
	answers := make(chan *letter, 2) // for a working, and the answer
	o.answersMu.Lock()
	o.answers[q.number] = answers
	o.answersMu.Unlock()
	defer func() {
		o.answersMu.Lock()
		delete(o.answers, q.number)
		o.answersMu.Unlock()
		for len(answers) > 0 {
			o.refuse(<-answers)
		}
	}()

	sent := store.Now()
	owe := func(since store.Instant) { // unless it has owed another for longer
		o.ring.update(id, func(p *ringPeer) {
			if p.owes == 0 || since == 0 && p.owes == sent {
				p.owes = since
			}
		})
	}
	if owe(sent); !o.post(id, q) {
		owe(0)
		return nil
	}
	timer := time.NewTimer(min(ownerPatience, time.Duration(until-sent)))
	defer timer.Stop()
	for {
		select {
		case a := <-answers:
			if a.kind == working {
				timer.Reset(min(ownerPatience, time.Duration(until-store.Now())))
				continue
			}
			o.ring.update(id, func(p *ringPeer) {
				if p.penalty = 0; a.kind == unfamiliar {
					p.unfamiliar[q.passport] = store.Now().Add(leastShun)
				}
			})
			return a
		case <-timer.C:
			o.bus.owning.unanswered.Add(1)
			if now := store.Now(); now >= sent.Add(ownerPatience) {
				o.ring.update(id, func(p *ringPeer) { p.shun(now) })
			}
		case <-ctx.Done():
		}
		return nil
	}
}

// answered takes a letter from an owner.
func (o *owners) answered(a *letter) {
	o.ring.update(a.from, func(p *ringPeer) {
		p.review(store.Now())
		p.owes = 0
	})
	o.answersMu.Lock()
	defer o.answersMu.Unlock()
	if answers := o.answers[a.number]; answers != nil && len(answers) < cap(answers) && (a.kind != working || len(answers) == 0) {
		answers <- a
	} else {
		o.refuse(a)
	}
}

// refuse is for an answer that came too late.
func (o *owners) refuse(a *letter) {
	if a.kind == ticket {
		o.post(a.from, &letter{kind: giveUp, number: a.number})
	}
}
