package coherence

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/internal/store"
)

// A FeedSink takes in a feed, from the database or from the peer that reads it.
type FeedSink interface {
	// Restart says that transactions may have been missed, and no more will be.
	Restart()
	Deliver(transactions []store.Notice)
	// Redefined says that the schema may have changed.
	Redefined()
	// Reached says that all that was committed before t has been delivered, and
	// Progress returns the latest such time.
	Reached(t store.Instant)
	Progress() store.Instant
	SetRelayed(relayed bool)
	// SetWaiting says that the reading is held up by what would hold up any other reader too.
	SetWaiting(waiting bool)
}

// A relay has one handle read a feed for all. Safety does not rest on there
// being only one: each handle follows a single numbered stream, empties its
// cache at any break in it, and counts its progress from its own asking. So the
// choice of reader is only a matter of who is heard.
type relay struct {
	bus     *Bus
	db      *store.Database
	sink    FeedSink
	read    func(context.Context, FeedSink)
	id      uint64
	subject string
	inbox   chan *nats.Msg
	running sync.WaitGroup

	conn          *nats.Conn
	subscriptions []*nats.Subscription
	lead          *lead // nil unless this handle reads

	// As a follower:
	reader, stream, seq uint64 // stream is 0 after a break
	pending             []store.Notice
	followed            store.Instant // when reader last vouched for the stream
	takeOver            store.Instant // when to read, if nobody else has been heard to
	lastHealthy         store.Instant
}

const (
	askInterval = 250 * time.Millisecond
	// silence is how long a reader may go unheard before it is doubted, and maxLag how far it may be behind.
	silence, maxLag = 3 * askInterval, 1200 * time.Millisecond
	// startTime is how long a reader that is heard is given to make progress.
	startTime = 3 * time.Second
)

// Relay feeds sink until ctx ends: by calling read, which must go on until its
// own context ends, or from the peer that does. Every process must give the
// same name for one feed of one server.
func (b *Bus) Relay(ctx context.Context, db *store.Database, name string, sink FeedSink, read func(context.Context, FeedSink)) {
	if b == nil {
		read(ctx, sink)
		return
	}
	r := &relay{
		bus: b, db: db, sink: sink, read: read, id: newID(), inbox: make(chan *nats.Msg, queueLength),
		subject: fmt.Sprintf("sqlcache.feed.%x", sha256.Sum256([]byte(name)))[:len("sqlcache.feed.")+32],
	}
	sink.SetRelayed(true)
	_ = sleep(ctx, askInterval, b.tried) // the loop sees ctx too
	r.lastHealthy = store.Now()
	r.postpone(askInterval / 2)
	r.run(ctx)
}

func newID() uint64 { return rand.Uint64()>>11 | 1 } // JSON's other readers keep 53 bits

func (r *relay) run(ctx context.Context) {
	const tick = askInterval / 5
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	defer r.close()
	r.subscribe()
	r.ask()
	for ticks := 1; ; {
		select {
		case msg := <-r.inbox:
			r.receive(msg.Data)
			if len(r.inbox) == 0 || len(r.pending) >= queueLength {
				r.deliver()
			}
		case <-ticker.C:
			if r.conn != r.bus.conn.Load() {
				r.subscribe()
			}
			if ticks++; ticks%int(askInterval/tick) == 0 {
				r.ask()
			}
			if r.lead == nil && len(r.inbox) == 0 && store.Now() > r.takeOver {
				r.startReading(ctx)
			}
		case <-ctx.Done():
			return
		}
	}
}

func (r *relay) close() {
	if r.lead != nil {
		r.stopReading()
		r.send(r.subject, relayed{Kind: goodbye})
	}
	r.unsubscribe()
	r.running.Wait()
}

// subscribe feeds one channel from all the subjects, which keeps each sender's order.
func (r *relay) subscribe() {
	r.unsubscribe()
	if r.conn = r.bus.conn.Load(); r.conn != nil {
		r.listen(r.subject)
		r.listen(r.address(r.id))
		if r.lead != nil {
			r.listen(r.subject + ".ask")
		}
	}
}

func (r *relay) listen(subject string) {
	if sub, err := r.conn.ChanSubscribe(subject, r.inbox); err == nil { // or else conn has closed
		r.subscriptions = append(r.subscriptions, sub)
	}
}

func (r *relay) unsubscribe() {
	for _, sub := range r.subscriptions {
		_ = sub.Unsubscribe() // it fails only if the connection has closed
	}
	r.subscriptions = nil
}

func (r *relay) address(id uint64) string { return fmt.Sprintf("%s.%x", r.subject, id) }

func (r *relay) send(subject string, m relayed) {
	m.Version, m.From = relayVersion, r.id
	data, _ := json.Marshal(m) // numbers and bytes always encode
	r.bus.send(subject, data)
}

func (r *relay) ask() { r.send(r.subject+".ask", relayed{Kind: question, Stamp: store.Now()}) }

// postpone adds a little by chance, so that one follower takes over before the others.
func (r *relay) postpone(d time.Duration) {
	r.takeOver = store.Now().Add(d + rand.N(d/2+askInterval/5))
}

func (r *relay) receive(data []byte) {
	counts := &r.bus.counts
	counts.received.Add(1)
	counts.bytesReceived.Add(uint64(len(data)))
	var m relayed
	if json.Unmarshal(data, &m) != nil || m.Version != relayVersion { // each version has a reader of its own
		counts.unreadable.Add(1)
		return
	}
	switch {
	case m.From == r.id:
	case m.Kind == question && r.lead != nil:
		r.lead.answer(&m)
	case m.Kind == answer && r.lead != nil && !r.lead.yieldsTo(&m):
	case m.Kind == answer:
		r.stopReading()
		r.answered(&m)
	case m.Kind == started:
		r.ask()
	case m.Kind == goodbye && m.From == r.reader:
		r.reader, r.stream = 0, 0
		r.postpone(askInterval / 5)
	case m.Kind == batch && r.stream != 0 && m.Stream == r.stream:
		r.follow(&m)
	}
}

func (r *relay) follow(m *relayed) {
	if r.seq++; m.Seq != r.seq {
		r.stream = 0
		r.ask()
		return
	}
	if m.Redefined {
		r.sink.Redefined()
	}
	for _, payload := range m.Notices {
		r.pending = append(r.pending, parseNotice(payload, r.db))
	}
}

func (r *relay) deliver() {
	if len(r.pending) > 0 {
		r.sink.Deliver(r.pending)
		r.pending = nil
	}
}

func (r *relay) answered(m *relayed) {
	now := store.Now()
	if !m.healthy() {
		if m.Waiting {
			r.lastHealthy = now
		}
		if now < r.lastHealthy.Add(startTime) {
			r.postpone(silence)
		}
		return
	}
	if m.Stamp <= 0 || m.Stamp > now || m.From != r.reader && r.reader != 0 && now < r.followed.Add(silence) {
		return
	}
	if r.deliver(); m.Stream != r.stream || m.Seq != r.seq {
		r.reader, r.stream, r.seq = m.From, m.Stream, m.Seq
		r.sink.Restart()
	}
	r.sink.Reached(m.Stamp.Add(-m.Lag))
	r.followed, r.lastHealthy = now, now
	r.postpone(silence)
}

const relayVersion = 1

type relayKind string

const (
	question relayKind = "ask"     // to whoever reads
	answer   relayKind = "answer"  // to the one who asked
	started  relayKind = "started" // there is a new stream to ask about
	batch    relayKind = "batch"
	goodbye  relayKind = "goodbye"
)

// A relayed is a relay's message.
type relayed struct {
	Version int       `json:"v"`
	Kind    relayKind `json:"kind"`
	From    uint64    `json:"from"`
	// Seq counts a Stream's batches. Stream is 0 until the reader has one.
	Stream uint64 `json:"stream,omitempty"`
	Seq    uint64 `json:"seq,omitempty"`
	// Stamp is the time of a question on its sender's clock. The answer repeats it.
	Stamp store.Instant `json:"stamp,omitempty"`
	// Lag is how far behind the reader is, and Since when it began, in Unix milliseconds.
	Lag     time.Duration `json:"lag,omitempty"`
	Since   int64         `json:"since,omitempty"`
	Waiting bool          `json:"waiting,omitempty"`

	Notices   [][]byte `json:"notices,omitempty"`
	Redefined bool     `json:"redefined,omitempty"`
}

func (m *relayed) healthy() bool { return m.Stream != 0 && m.Lag >= 0 && m.Lag < maxLag }
