package driver

import (
	"context"
	"database/sql/driver"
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
)

// A lookup is a query that was not answered at first sight.
type lookup struct {
	call
	statement dialect.Statement
	read      *dialect.Read // nil unless it is cacheable
	key       store.Key
	varies    bool // the key holds more than the view, text and arguments
	verify    bool
	account   *store.Account    // set by openAccount
	errand    *coherence.Errand // nil unless other processes own the result
}

// analyse finds out whether the query is cacheable, unless why says that it is not, and answers it.
func (l *lookup) analyse(ctx context.Context, hints hint.Hints, why reason.Reason) (_ driver.Rows, err error) {
	c, part := l.conn, computation(hints)
	if err := c.ready(ctx, l.step()); err != nil {
		return nil, err
	}
	if l.statement, err = c.session.Analyse(ctx, l.text, l.args, l.stmt != nil); err != nil {
		return nil, err
	}
	if why == "" {
		var refusal dialect.Refusal
		if l.read, refusal, err = l.statement.Read(ctx, hints.TTL); err != nil {
			return nil, err
		}
		why = refusal.Reason
	}
	if l.read == nil {
		if part.Spoil(); why == reason.Writes {
			c.noteMarkedQuery(ctx, l.call, hints)
		}
		return l.bypass(ctx, why)
	}
	if l.read.Variant != "" {
		l.key.Args = append(append(l.key.Args, ' '), l.read.Variant...)
	}
	l.key.View, l.varies = l.read.View, l.read.Variant != "" || hints.TTL > 0
	if c.locks != nil {
		return c.locks.answer(ctx, l, part)
	}
	return l.answer(ctx, part)
}

func (l *lookup) bypass(ctx context.Context, why reason.Reason) (driver.Rows, error) {
	defer l.conn.locks.endRead()
	l.countBypass(why)
	rows, err := l.conn.stream(ctx, l.call, l.statement, dialect.Query)
	if err != nil {
		return nil, err
	}
	return rows, nil
}

func (l *lookup) countBypass(why reason.Reason) {
	if l.account == nil {
		l.openAccount(nil)
	}
	l.conn.store.CountBypass(l.account, why)
}

func (l *lookup) openAccount(footprint odg.Footprint) {
	c, statement := l.conn, l.statement.Redacted()
	if !c.account.Serves(statement, footprint) {
		c.account = c.store.Account(statement, footprint)
	}
	l.account = c.account
}

func (l *lookup) footprint() odg.Footprint {
	footprint := l.read.Plan.Footprint(&l.read.Bindings)
	l.openAccount(footprint)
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
		return l.bypass(ctx, why)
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
			return l.bypass(ctx, why)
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
			l.countBypass(reason.Cancelled)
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
