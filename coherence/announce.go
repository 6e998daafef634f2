package coherence

import (
	"context"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// maxFenceBytes keeps fences small: they are short-lived, and the release is exact.
const maxFenceBytes = 4 << 10

// Mature waits until a member that has been on the roster since the given time
// may commit.
func (m *Member) Mature(ctx context.Context, since store.Instant) error {
	if m == nil || m.scheme == protocol.Loose {
		return nil
	}
	at := protocol.MayCommitAt(protocol.Time(since))
	if !m.NeedsRoster() {
		m.step(func(protocol.Time) { at = m.node.Settled() })
	}
	return sleep(ctx, at-now(), nil)
}

// An encoder makes a write's payloads. A member that is out of touch may have
// missed DDL, and misjudged its write.
type encoder struct {
	member  *Member
	flushes uint64
	inTouch bool
}

func (m *Member) newEncoder() encoder {
	m.used.Store(true)
	return encoder{m, m.bus.counts.flushes.Load(), m.lease.Holds(store.Now())}
}

func (e encoder) trusted() bool {
	return e.inTouch && e.member.lease.Holds(store.Now()) && e.member.bus.counts.flushes.Load() == e.flushes
}

func (e encoder) encode(n store.Notice, limit int) []byte {
	bus := e.member.bus
	return appendNotice(withhold(n, bus.store.Options()), e.trusted(), min(limit, bus.maxPayload()))
}

// Announce extends a fence to the peers, and returns once the write may commit.
// Releasing the fence then tells them how it ended. If ctx ends first, the write
// must not be sent.
//
// A deferred fence is extended only where peers can answer it with a demand.
func (m *Member) Announce(ctx context.Context, f *store.Fence) error {
	if m == nil || f == nil || m.silent || f.Deferred() && (!m.NeedsRoster() || m.client != nil) {
		return nil
	}
	m.bus.counts.writes.Add(1)
	e := m.newEncoder()
	if !m.NeedsRoster() {
		f.After(func(committed store.Notice) { m.broadcast(e.encode(committed, math.MaxInt)) })
		return nil
	}

	var fences []uint64
	widened, called := f.Widened(), m.takeCallbacks(f)
	if f.Deferred() {
		m.step(func(protocol.Time) { m.deferred[f] = struct{}{} })
	}
	f.After(func(committed store.Notice) {
		payload := e.encode(committed, math.MaxInt)
		m.step(func(t protocol.Time) {
			delete(m.deferred, f)
			for _, seq := range fences {
				m.party.Release(t, seq, payload)
			}
			// They all hold until the first has been applied, so that alone need say what was committed.
			for _, seq := range called {
				m.party.Release(t, seq, payload)
				payload = nil
			}
		})
	})
	for _, seq := range called {
		if err := m.wait(ctx, m.party, seq); err != nil {
			return err
		}
	}
	// A peer's DDL may come between, and others may see its release before our
	// fence, which they would then take as it stands.
	for told := len(called) > 0; !told || f.Widened() != widened; told = true {
		widened = f.Widened()
		payload := e.encode(f.Notice(), maxFenceBytes)
		if f.Deferred() {
			payload = append([]byte{protocol.Deferred}, payload...)
		}
		fences = append(fences, m.fence(payload))
		if err := m.wait(ctx, m.party, fences[len(fences)-1]); err != nil {
			return err
		}
	}
	return nil
}

func (m *Member) fence(payload []byte) (seq uint64) {
	m.step(func(t protocol.Time) { seq = m.party.Fence(t, payload) })
	return seq
}

// demanded answers a peer that waits for the deferred writes.
func (m *Member) demanded() {
	var fences []*store.Fence
	m.step(func(protocol.Time) { fences = slices.Collect(maps.Keys(m.deferred)) })
	for _, f := range fences {
		f.Demand()
	}
}

func (m *Member) broadcast(payload []byte) {
	switch {
	case payload == nil:
	case m.scheme == protocol.Loose:
		m.step(func(protocol.Time) { m.node.Notify(payload) })
	default:
		var seq uint64
		m.step(func(t protocol.Time) { seq = m.node.Broadcast(t, payload) })
		_ = m.wait(m.ctx, m.node, seq) // the write has committed, whatever becomes of this
	}
}

type waiter struct {
	party   protocol.Party
	seq     uint64
	cleared chan struct{}
}

// wait returns once no peer can serve a hit in ignorance of the party's message seq.
func (m *Member) wait(ctx context.Context, party protocol.Party, seq uint64) error {
	w := waiter{party, seq, make(chan struct{})}
	var until protocol.Time
	m.step(func(t protocol.Time) {
		if until = party.Wait(t, seq); until != 0 {
			m.waiters = append(m.waiters, w)
		}
	})
	for until != 0 {
		if err := sleep(ctx, until-now(), w.cleared); err != nil || now() < until {
			return err
		}
		until = 0
		if m.step(func(t protocol.Time) { until = party.Wait(t, seq) }); until == 0 {
			m.bus.counts.unacknowledged.Add(1)
		}
	}
	return nil
}

// wake requires m.mu.
func (m *Member) wake(t protocol.Time) {
	m.waiters = slices.DeleteFunc(m.waiters, func(w waiter) bool {
		cleared := w.party.Wait(t, w.seq) == 0
		if cleared {
			close(w.cleared)
		}
		return cleared
	})
}

func sleep(ctx context.Context, d time.Duration, interrupt <-chan struct{}) error {
	if d <= 0 {
		return nil
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-interrupt:
	case <-ctx.Done():
		return ctx.Err()
	}
	return nil
}
