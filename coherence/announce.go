package coherence

import (
	"context"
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

// Announce extends a fence to the peers, and returns once the write may commit.
// Releasing the fence then tells them how it ended. If ctx ends first, the write
// must not be sent.
func (m *Member) Announce(ctx context.Context, f *store.Fence) error {
	if m == nil || f == nil || m.silent {
		return nil
	}
	m.used.Store(true)
	m.bus.counts.writes.Add(1)
	// A member that is out of touch may have missed DDL, and misjudged its write.
	flushes, inTouch := m.bus.counts.flushes.Load(), m.lease.Holds(store.Now())
	encode := func(n store.Notice, limit int) []byte {
		trusted := inTouch && m.lease.Holds(store.Now()) && m.bus.counts.flushes.Load() == flushes
		return appendNotice(withhold(n, m.bus.store.Options()), trusted, min(limit, m.bus.maxPayload()))
	}
	if !m.NeedsRoster() {
		f.After(func(committed store.Notice) { m.broadcast(encode(committed, m.bus.maxPayload())) })
		return nil
	}

	var fences []uint64
	f.After(func(committed store.Notice) {
		payload := encode(committed, m.bus.maxPayload())
		m.step(func(protocol.Time) {
			for _, seq := range fences {
				m.node.Release(seq, payload)
			}
		})
	})
	for {
		widened := f.Widened()
		payload := encode(f.Notice(), maxFenceBytes)
		var seq uint64
		m.step(func(t protocol.Time) { seq = m.node.Fence(t, payload) })
		fences = append(fences, seq)
		// A peer's DDL may have come between, and others may see its release
		// before our fence, which they would then take as it stands.
		if err := m.wait(ctx, seq); err != nil || f.Widened() == widened {
			return err
		}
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
		_ = m.wait(m.ctx, seq) // the write has committed, whatever becomes of this
	}
}

type waiter struct {
	seq     uint64
	cleared chan struct{}
}

// wait returns once no peer can serve a hit in ignorance of message seq.
func (m *Member) wait(ctx context.Context, seq uint64) error {
	w := waiter{seq, make(chan struct{})}
	var until protocol.Time
	m.step(func(t protocol.Time) {
		if until = m.node.Wait(t, seq); until != 0 {
			m.waiters = append(m.waiters, w)
		}
	})
	for until != 0 {
		if err := sleep(ctx, until-now(), w.cleared); err != nil || now() < until {
			return err
		}
		until = 0
		if m.step(func(t protocol.Time) { until = m.node.Wait(t, seq) }); until == 0 {
			m.bus.counts.unacknowledged.Add(1)
		}
	}
	return nil
}

// wake requires m.mu.
func (m *Member) wake(t protocol.Time) {
	m.waiters = slices.DeleteFunc(m.waiters, func(w waiter) bool {
		cleared := m.node.Wait(t, w.seq) == 0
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
