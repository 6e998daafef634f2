package coherence

import (
	"context"
	"sync"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/odg"
)

const (
	// holdPatience is how long a miss waits for its footprint to be registered,
	// before it goes on and leaves its result unstored.
	holdPatience = 250 * time.Millisecond
	// forgetDelay lets forgotten holdings gather into one message.
	forgetDelay = 20 * time.Millisecond
)

// A registrar is the state that keeps a member's holdings known: to sqlcache
// serve, or to the peers that write. Member.mu is held.
type registrar interface {
	hold(t protocol.Time, footprint odg.Footprint, encoded []byte) (holding uint64, sure bool)
	unanswered(holding uint64)
	forget(holdings []uint64)
}

// A directory is the store.Directory of a member that is told only of the writes that concern it.
type directory struct {
	*Member
	registrar registrar
	pending   map[uint64]chan bool // by holding; guarded by Member.mu

	forgetMu  sync.Mutex // guards forgotten; nothing is called while it is held
	forgotten []uint64
	forgot    chan struct{} // signalled when that is no longer empty
}

func newDirectory(m *Member, r registrar) *directory {
	return &directory{Member: m, registrar: r, pending: map[uint64]chan bool{}, forgot: make(chan struct{}, 1)}
}

func (d *directory) Register(ctx context.Context, footprint odg.Footprint) (forget func(), ok bool) {
	footprint, encoded := holdingOf(footprint, d.db.Table("").Database, d.bus.store.Options(), d.bus.maxPayload())
	if encoded == nil {
		return func() {}, true // only the schema bears on it, and all hear of that
	}
	var holding uint64
	var answered chan bool
	d.step(func(t protocol.Time) {
		if holding, ok = d.registrar.hold(t, footprint, encoded); holding != 0 && !ok {
			answered = make(chan bool, 1)
			d.pending[holding] = answered
		}
	})
	if holding == 0 {
		return nil, false
	}
	if ok || d.await(ctx, holding, answered) {
		return func() { d.forget(holding) }, true
	}
	d.step(func(protocol.Time) { delete(d.pending, holding) })
	d.forget(holding)
	return nil, false
}

func (d *directory) await(ctx context.Context, holding uint64, answered <-chan bool) (ok bool) {
	timer := time.NewTimer(holdPatience)
	defer timer.Stop()
	select {
	case ok = <-answered:
	case <-timer.C:
		d.step(func(protocol.Time) { d.registrar.unanswered(holding) })
	case <-ctx.Done():
	}
	return ok
}

// Held is for the hosts of the states that register.
func (h host) Held(holding uint64, ok bool) {
	if answered := h.directory.pending[holding]; answered != nil {
		delete(h.directory.pending, holding)
		answered <- ok
	}
}

// forget is called under the store's lock, and perhaps under Member.mu.
func (d *directory) forget(holding uint64) {
	if d.ctx.Err() != nil {
		return
	}
	d.forgetMu.Lock()
	defer d.forgetMu.Unlock()
	if d.forgotten = append(d.forgotten, holding); len(d.forgotten) == 1 {
		select {
		case d.forgot <- struct{}{}:
		default:
		}
	}
}

func (d *directory) keepForgetting() {
	for {
		select {
		case <-d.forgot:
		case <-d.ctx.Done():
			return
		}
		_ = sleep(d.ctx, forgetDelay, nil) // once closed, step does nothing
		d.sendForgotten()
	}
}

func (d *directory) sendForgotten() {
	d.forgetMu.Lock()
	holdings := d.forgotten
	d.forgotten = nil
	d.forgetMu.Unlock()
	if len(holdings) > 0 {
		d.step(func(protocol.Time) { d.registrar.forget(holdings) })
	}
}
