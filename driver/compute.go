package driver

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/hint"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/internal/weigh"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// computation returns nil unless the statement is a part of one.
func computation(h hint.Hints) *store.Computation {
	c, _ := h.Computation.(*store.Computation)
	return c
}

// witness makes the value that is being computed, if any, depend on this read.
func (l *lookup) witness(ctx context.Context, part *store.Computation) *store.Entry {
	switch c := l.conn; {
	case part == nil:
	case !l.read.Own.Empty() || c.validates && part.Store() != c.store: // only the value's own handle is asked to validate it
		part.Spoil()
	default:
		return c.store.Witness(ctx, part, l.read.View, l.footprint(), l.lifetime())
	}
	return nil
}

// CacheCompute serves sqlcache.Compute. check calls CacheCheck on a connection of the pool.
func (h *handle) CacheCompute(ctx context.Context, kind reflect.Type, name string,
	check func(context.Context) error, compute func(context.Context) (any, error),
) (any, error) {
	s, o, hints := h.store, h.store.Options(), hint.FromContext(ctx)
	outer, validates := computation(hints), o.Coherence == sqlcache.CoherenceValidate
	if o.Mode != sqlcache.ModeOn || hints.Bypass || ctx.Err() != nil || validates && outer != nil && outer.Store() != s || validates && check(ctx) != nil {
		return compute(ctx) // its queries still count for any outer value
	}
	key := store.ComputedKey(kind, name)
	if hints.TTL > 0 {
		key.Text += fmt.Sprint(" ", hints.TTL)
	}
	patience := sharePatience
	for checked, waitsLeft := validates, maxWaits; ; {
		value, found, why := h.lookupComputed(ctx, key, outer)
		if why == reason.NoFeed && !checked && check(ctx) == nil {
			value, found, why = h.lookupComputed(ctx, key, outer)
		}
		if checked = true; found {
			return value, nil
		}
		fill, part, leader := s.BeginComputed(key, kind.String(), why == "" && waitsLeft > 0)
		if fill != nil {
			hints.Computation = part
			return fillComputed(hint.NewContext(ctx, hints), fill, part, outer, o.MaxEntry, compute)
		}
		if leader.Wait(ctx, patience) {
			waitsLeft--
		} else if patience *= 2; ctx.Err() != nil {
			return nil, ctx.Err()
		}
	}
}

func fillComputed(ctx context.Context, fill *store.Fill, part, outer *store.Computation, limit int64, compute func(context.Context) (any, error)) (any, error) {
	defer fill.Abort()
	kept := false
	defer func() {
		if !kept { // it has failed or panicked, and the caller may go on
			outer.Spoil()
		}
	}()
	value, err := compute(ctx)
	if kept = err == nil && ctx.Err() == nil; kept { // or else a query may have failed before it reached us
		fill.FinishComputed(part, outer, value, weigh.Bytes(value, limit))
	}
	return value, err
}

// CacheCheck asks the database what has changed, as a read would.
func (c *conn) CacheCheck(ctx context.Context) error {
	read, err := c.readNothing(ctx)
	if read == nil || read.Pull == nil {
		return errors.Join(err, errors.New("sqlcache: the database cannot be asked what has changed"))
	}
	return read.Follower.Check(ctx, read.Pull)
}

// readNothing does all that comes before any read is looked up. It returns nil if none could be.
func (c *conn) readNothing(ctx context.Context) (*dialect.Read, error) {
	if err := c.wake(ctx); err != nil {
		return nil, err
	}
	st, err := c.session.Analyse(ctx, "SELECT 1", nil, false)
	if err != nil {
		return nil, err
	}
	read, _, err := st.Read(ctx, time.Second)
	return read, err
}
