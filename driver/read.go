package driver

import (
	"context"
	"database/sql/driver"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/hint"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const (
	// maxWaits is how many other callers' queries a miss waits for, if each fails
	// or is overtaken, before it sends its own.
	maxWaits = 3
	// sharePatience is how long a miss waits for another caller's query, whose
	// connection may have died, before one of the waiters tries for them all.
	sharePatience = 2 * time.Second
	// maxScratch is the largest key buffer that a connection keeps.
	maxScratch = 64 << 10
)

// query is the path of every Query.
func (c *conn) query(ctx context.Context, k call) (driver.Rows, error) {
	hints := hint.FromContext(ctx)
	rows, err := c.read(ctx, k, hints)
	if err != nil {
		computation(hints).Spoil()
	}
	if extend := c.handle.kind.ExtendRows; extend != nil && err == nil {
		return extend(c.inner, rows.(dialect.Rows)), nil
	}
	return rows, err
}

// read needs no analysis for a hit: the entry's existence under this text and
// view shows that the statement is cacheable.
func (c *conn) read(ctx context.Context, k call, hints hint.Hints) (driver.Rows, error) {
	args, why := c.admit(ctx, k, hints)
	text, args := untraced(k.text, args)
	if hints.TTL > 0 {
		args = strconv.AppendInt(append(args, '+'), int64(hints.TTL), 10)
	}
	verify := c.options.Mode == sqlcache.ModeShadow || c.options.Verify > 0 && rand.Float64() < c.options.Verify
	if why == "" && !verify && hints.Computation == nil && !c.validates {
		if view, own := c.session.View(); view != nil {
			if e, _ := c.store.Lookup(&store.Key{View: view, Text: text, Args: args}, own); e != nil {
				if result := c.store.Rows(e); result != nil {
					return c.hit(e, result, &k), nil
				}
			}
		}
	}

	if err := c.ready(ctx, k.step()); err != nil {
		return nil, err
	}
	st, err := c.session.Analyse(ctx, k.text, k.args, k.stmt != nil)
	if err != nil {
		return nil, err
	}
	if why != "" {
		computation(hints).Spoil()
		return c.bypass(ctx, k, st, why)
	}
	read, refusal, err := st.Read(ctx, hints.TTL)
	if err != nil {
		return nil, err
	}
	if read == nil {
		computation(hints).Spoil()
		if refusal.Reason == reason.Writes {
			c.noteMarkedQuery(ctx, k, hints)
		}
		return c.bypass(ctx, k, st, refusal.Reason)
	}
	if read.Variant != "" {
		args = append(append(args, ' '), read.Variant...)
	}
	varies := read.Variant != "" || hints.TTL > 0
	r := lookup{call: k, statement: st, read: read, key: store.Key{View: read.View, Text: text, Args: args}, varies: varies, verify: verify}
	if c.locks != nil {
		return c.locks.answer(ctx, &r, computation(hints))
	}
	return r.answer(ctx, computation(hints))
}

// admit returns the call's arguments as a key, or why the call cannot use the
// cache whatever its text.
func (c *conn) admit(ctx context.Context, k call, hints hint.Hints) ([]byte, reason.Reason) {
	switch {
	case c.options.Mode == sqlcache.ModeOff:
		return nil, reason.ModeOff
	case hints.Bypass:
		return nil, reason.Hint
	case c.streams > 0:
		return nil, reason.Busy
	case ctx.Err() != nil:
		return nil, reason.Cancelled
	}
	key, ok := k.appendKey(c.key[:0])
	if cap(key) <= maxScratch {
		c.key = key
	}
	if !ok {
		return nil, reason.Argument
	}
	return key, ""
}

func (c *conn) hit(e *store.Entry, result *store.Result, k *call) driver.Rows {
	c.store.CountHit(c.slot, e)
	if c.session.Hit(); c.recaller != nil {
		c.recaller.Recall(k.text, k.args, k.stmt != nil)
	}
	return c.replay(result)
}

func (c *conn) bypass(ctx context.Context, k call, st dialect.Statement, why reason.Reason) (driver.Rows, error) {
	defer c.locks.endRead()
	c.store.CountBypass(st.Redacted(), why)
	rows, err := c.stream(ctx, k, st, dialect.Query)
	if err != nil {
		return nil, err
	}
	return rows, nil
}

// A lookup is a cacheable read that was not answered at first sight.
type lookup struct {
	call
	statement dialect.Statement
	read      *dialect.Read
	key       store.Key
	varies    bool // the key holds more than the view, text and arguments
	verify    bool
	account   *store.Account    // set by footprint
	errand    *coherence.Errand // nil unless other processes own the result
}

func (l *lookup) footprint() odg.Footprint {
	footprint := l.read.Plan.Footprint(&l.read.Bindings)
	l.account = l.conn.store.Account(l.statement.Redacted(), footprint)
	return l.conn.options.Policy.Reduce(footprint)
}

func (l *lookup) miss(footprint odg.Footprint, mayWait, refresh bool) store.Miss {
	return store.Miss{
		Footprint: footprint, Lifetime: l.lifetime(),
		MayWait: mayWait, Cohort: l.read.Cohort, Refresh: refresh, Account: l.account, Uncounted: l.errand.Owns(),
	}
}

func (l *lookup) answer(ctx context.Context, part *store.Computation) (driver.Rows, error) {
	c, read := l.conn, l.read
	shadow := c.options.Mode == sqlcache.ModeShadow
	l.errand = l.owners(part)
	defer l.errand.Close()
	if why := l.consult(ctx); why != "" {
		part.Spoil()
		return c.bypass(ctx, l.call, l.statement, why)
	}
	witness := l.witness(ctx, part)
	var footprint odg.Footprint
	patience, waitsLeft := sharePatience, maxWaits
	switch {
	case read.InTransaction || shadow:
		waitsLeft = 0
	case read.Cohort != "": // each wait would add its time limit again
		waitsLeft = 1
	}
	for waits := 0; ; waits++ {
		e, why := c.store.Lookup(&l.key, read.Own)
		if why == reason.Fenced && !read.InTransaction { // or else the writer may be waiting for us
			e, why = c.store.Await(ctx, &l.key)
		}
		if e != nil {
			result := c.store.Rows(e)
			if result == nil {
				continue // the disk has lost it
			}
			if witness.Inherit(e); waits > 0 {
				c.store.CountSharedMiss()
			}
			if shadow || l.verify && !read.Volatile {
				return l.verifyEntry(ctx, e, result)
			}
			return c.hit(e, result, &l.call), nil
		}
		if why == "" && footprint == nil {
			if footprint = l.footprint(); read.Own.Affects(footprint) {
				why = reason.OwnWrite
			} else if l.account.Rests() {
				why = reason.NotReused
			}
		}
		if why != "" {
			return c.bypass(ctx, l.call, l.statement, why)
		}

		if loan := l.askOwner(ctx, footprint, waitsLeft > 0); loan != nil {
			return l.borrow(ctx, loan, nil, footprint)
		}

		fill, leader := c.store.Begin(&l.key, l.miss(footprint, waitsLeft > 0 && !l.errand.Delegated(), false))
		if fill != nil {
			return l.fill(ctx, fill, footprint)
		}
		if leader.Wait(ctx, patience) {
			waitsLeft--
		} else if patience *= 2; ctx.Err() != nil {
			c.store.CountBypass(l.statement.Redacted(), reason.Cancelled)
			return nil, ctx.Err()
		}
	}
}

// fill reads the whole result before the caller sees a row, so that it is
// stored even if the caller stops early, and nobody waits on a slow caller.
func (l *lookup) fill(ctx context.Context, fill *store.Fill, footprint odg.Footprint) (driver.Rows, error) {
	c := l.conn
	defer fill.Abort()
	if fill.Register(ctx); l.errand.Owns() {
		if loan := l.errand.Ask(ctx, l.want(footprint, !l.read.InTransaction)); loan != nil {
			return l.borrow(ctx, loan, fill, footprint)
		}
		fill.Count()
	}
	live, err := c.stream(ctx, l.call, l.statement, dialect.Verbatim)
	if err != nil {
		return nil, err
	}
	rows, result, oversized := live.buffer(ctx, l.account)
	if oversized {
		fill.Finish(nil, footprint, nil)
	}
	if result != nil && !l.namesTrace(result) {
		l.keep(fill, result, footprint, 0)
	}
	return rows, nil
}

func (l *lookup) narrow(footprint odg.Footprint, result *store.Result) odg.Footprint {
	if l.conn.options.Policy != odg.PolicyValue {
		return footprint
	}
	return l.read.Plan.Narrow(footprint, &l.read.Bindings, result)
}

// keep stores a result that was of the given age when its fill began, here or with its owners.
func (l *lookup) keep(fill *store.Fill, result *store.Result, footprint odg.Footprint, age time.Duration) {
	if footprint = l.narrow(footprint, result); l.delegate(fill, result, footprint, age) {
		return
	}
	var recipe store.Recipe
	if fill.Propagates() {
		recipe = l.recipe(result)
	}
	fill.Finish(result, footprint, recipe)
}
