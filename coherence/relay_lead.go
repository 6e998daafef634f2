package coherence

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A lead is a relay's turn at reading. It is the sink of what is read, and
// passes that on to the peers and then to the handle's own.
type lead struct {
	FeedSink
	relay   *relay
	cancel  context.CancelFunc
	since   int64
	waiting atomic.Bool

	mu          sync.Mutex // guards the fields below, and keeps messages in order
	stream, seq uint64
	announced   uint64 // the stream, once it has got somewhere
	generation  uint64
	lastSent    store.Instant
}

func (r *relay) startReading(ctx context.Context) {
	l := &lead{FeedSink: r.sink, relay: r, since: time.Now().UnixMilli()}
	ctx, l.cancel = context.WithCancel(ctx)
	r.deliver()
	r.lead, r.reader, r.stream = l, 0, 0
	r.subscribe()
	r.sink.SetRelayed(false)
	r.running.Go(func() { r.read(ctx, l) })
	r.ask()
}

// stopReading does not wait: whatever the reader yet delivers is still true.
func (r *relay) stopReading() {
	if r.lead != nil {
		r.lead.cancel()
		r.lead, r.lastHealthy = nil, store.Now()
		r.postpone(silence)
		r.subscribe()
		r.sink.SetRelayed(true)
	}
}

func (l *lead) SetWaiting(waiting bool) { l.waiting.Store(waiting) }

func (l *lead) Restart() {
	l.mu.Lock()
	l.stream, l.seq = newID(), 0
	l.mu.Unlock()
	l.FeedSink.Restart()
}

func (l *lead) Reached(t store.Instant) {
	l.FeedSink.Reached(t)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.announced != l.stream {
		l.announced = l.stream
		l.relay.send(l.relay.subject, relayed{Kind: started})
	}
}

func (l *lead) Redefined() {
	l.mu.Lock()
	l.publish(relayed{Redefined: true})
	l.mu.Unlock()
	l.FeedSink.Redefined()
}

func (l *lead) Deliver(transactions []store.Notice) {
	const overhead = 256
	bus := l.relay.bus
	limit := (bus.maxPayload() - overhead) / 2 // JSON spells bytes at some length
	l.mu.Lock()
	l.checkGeneration()
	var m relayed
	size := 0
	for _, t := range transactions {
		payload := appendNotice(withholdUnlisted(withhold(t, bus.store.Options()), bus.store.Options()), true, limit)
		if payload == nil {
			continue
		}
		if size += len(payload) + 4; size > limit && len(m.Notices) > 0 {
			l.publish(m)
			m, size = relayed{}, len(payload)
		}
		m.Notices = append(m.Notices, payload)
	}
	if len(m.Notices) > 0 {
		l.publish(m)
		l.lastSent = store.Now()
	}
	l.mu.Unlock()
	l.FeedSink.Deliver(transactions)
}

// withholdUnlisted leaves out the values of the tables that cache_tables does not
// name, since a feed also reports those that the program never touches.
func withholdUnlisted(n store.Notice, opts *sqlcache.Options) store.Notice {
	if len(opts.Tables) == 0 {
		return n
	}
	n.Changes = slices.Clone(n.Changes)
	for i, c := range n.Changes {
		if schema, name, _ := strings.Cut(strings.ReplaceAll(c.Table.Name, `"`, ""), "."); !option.Listed(opts, schema, name) {
			n.Changes[i] = odg.Change{Table: c.Table, Verb: c.Verb, Changed: c.Changed}
		}
	}
	return n
}

// publish requires l.mu.
func (l *lead) publish(m relayed) {
	l.seq++
	m.Kind, m.Stream, m.Seq = batch, l.stream, l.seq
	l.relay.send(l.relay.subject, m)
}

// checkGeneration requires l.mu. A peer may have noticed DDL before we did, and
// so not have understood the names in what we have lately sent.
func (l *lead) checkGeneration() {
	const unnoticed = 5 * time.Second
	generation := l.relay.db.Generation()
	if generation != l.generation && l.lastSent != 0 && store.Now() < l.lastSent.Add(unnoticed) {
		l.publish(relayed{Notices: [][]byte{{anyRows}}})
	}
	l.generation = generation
}

// state requires l.mu, under which Progress cannot run ahead of what has been sent.
func (l *lead) state() relayed {
	progress := l.Progress()
	m := relayed{Kind: answer, From: l.relay.id, Seq: l.seq, Lag: time.Duration(store.Now() - progress), Since: l.since, Waiting: l.waiting.Load()}
	if l.announced == l.stream {
		m.Stream = l.stream
	}
	return m
}

func (l *lead) answer(q *relayed) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.checkGeneration()
	m := l.state()
	m.Stamp = q.Stamp
	l.relay.send(l.relay.address(q.From), m)
}

// yieldsTo reports whether another reader should be left to it. Wall clocks only
// break the tie, in favour of the one that more are likely to be following.
func (l *lead) yieldsTo(other *relayed) bool {
	l.mu.Lock()
	own := l.state()
	l.mu.Unlock()
	junior := cmp.Or(cmp.Compare(own.Since, other.Since), cmp.Compare(own.From, other.From)) > 0
	if other.healthy() {
		return junior || !own.healthy()
	}
	// Of those that have yet to get anywhere, one that began long before may be broken.
	return junior && !own.healthy() && (other.Waiting || own.Since-other.Since < silence.Milliseconds())
}
