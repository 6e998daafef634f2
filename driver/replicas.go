package driver

import (
	"context"
	"database/sql/driver"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// share is called with each new connection, before the dialect has seen it.
func (h *handle) share(inner dialect.Conn) {
	if o := h.store.Options(); o.Replicas > 0 && o.Mode == sqlcache.ModeOn {
		h.shared.Do(func() {
			if likeness, ok := likeness(h.kind, o, inner); ok {
				h.bus.Share(coherence.Sharing{Likeness: likeness, Prime: h.prime})
			} else {
				o.Logger.Warn("sqlcache: cache_replicas cannot see the inner driver's settings through the wrapped connector, so this handle keeps its own results")
			}
		})
	}
}

// prime is as in coherence.Sharing. With it, a process that is idle can be an owner.
func (h *handle) prime(ctx context.Context) *store.View {
	primed := make(chan *store.View, 1)
	check := func(ctx context.Context, c *conn) error {
		var view *store.View
		defer func() { primed <- view }()
		if c == nil {
			return nil
		}
		read, err := c.readNothing(ctx)
		if read != nil && read.Pull != nil {
			err = read.Follower.Check(ctx, read.Pull)
		}
		if read != nil && err == nil {
			view = read.View
		}
		return err
	}
	if !h.refresher.submit(ctx, check) {
		return nil
	}
	select {
	case view := <-primed:
		return view
	case <-ctx.Done():
		return nil
	}
}

// owners returns nil unless other processes are to be asked for the result. A
// computed value is kept here whoever owns its parts, so those are fetched here too.
func (l *lookup) owners(part *store.Computation) *coherence.Errand {
	if l.conn.options.Replicas == 0 || l.read.Private {
		return nil
	}
	_, peers := l.conn.session.Peers()
	if errand := peers.Errand(&l.key); part == nil {
		return errand
	}
	return nil
}

func (l *lookup) want(footprint odg.Footprint, mayWait bool) coherence.Want {
	// With a feed or without fences, an owner may be yet to hear what this process has heard.
	copies := option.Fences(l.conn.options) && l.read.Follower == nil
	return coherence.Want{Miss: l.miss(footprint, mayWait, false), Statement: l.statement.Redacted(), Copies: copies}
}

// askOwner is for a process that is no owner itself. If no owner will take the
// result, this process is left to keep it like any other.
func (l *lookup) askOwner(ctx context.Context, footprint odg.Footprint, mayWait bool) *coherence.Loan {
	if l.errand == nil || l.errand.Owns() {
		return nil
	}
	loan := l.errand.Ask(ctx, l.want(footprint, mayWait))
	if loan == nil && !l.errand.Delegated() {
		l.errand = nil
	}
	return loan
}

// borrow answers with an owner's result. fill is nil unless this process is an owner too.
func (l *lookup) borrow(ctx context.Context, loan *coherence.Loan, fill *store.Fill, footprint odg.Footprint) (driver.Rows, error) {
	c, e := l.conn, store.Borrowed(l.account, loan.Took)
	if l.verify && !l.read.Volatile {
		l.errand.Close()
		return l.verifyHit(ctx, e, loan.Result, func() bool { return l.errand.Stands(ctx, loan) }, func() { l.errand.Dispute(loan) })
	}
	if fill != nil {
		fill.Backdate(loan.Age, l.lifetime())
		l.keep(fill, loan.Result, footprint, loan.Age)
	} else if l.errand.Awaited() {
		l.errand.Give(loan.Result, l.narrow(footprint, loan.Result), loan.Age)
	}
	return c.hit(e, loan.Result, &l.call), nil
}

// delegate gives a result to the owners that wait for it, and reports whether
// this process can do without a copy.
func (l *lookup) delegate(fill *store.Fill, result *store.Result, footprint odg.Footprint, age time.Duration) bool {
	if l.errand == nil || !fill.Sound(footprint) {
		return l.errand.Delegated()
	}
	return l.errand.Give(result, footprint, age) && !l.errand.Owns() || l.errand.Delegated()
}
