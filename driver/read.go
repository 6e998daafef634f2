package driver

import (
	"context"
	"database/sql/driver"
	"math/rand/v2"
	"strconv"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/hint"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// maxScratch is the largest key buffer that a connection keeps.
const maxScratch = 64 << 10

// query is the path of every Query.
func (c *conn) query(ctx context.Context, k *call) (driver.Rows, error) {
	hints := hint.FromContext(ctx)
	rows, err := c.read(ctx, k, &hints)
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
func (c *conn) read(ctx context.Context, k *call, hints *hint.Hints) (driver.Rows, error) {
	args, why := c.admit(ctx, k, hints)
	text, args := untraced(k.text, args)
	if hints.TTL > 0 {
		args = strconv.AppendInt(append(args, '+'), int64(hints.TTL), 10)
	}
	key := store.Key{Text: text, Args: args}
	verify := c.options.Mode == sqlcache.ModeShadow || c.options.Verify > 0 && rand.Float64() < c.options.Verify
	if why == "" && !verify && hints.Computation == nil && !c.validates {
		var own *store.Write
		if key.View, own = c.session.View(); key.View != nil {
			if e, _ := c.store.Lookup(&key, own); e != nil {
				if result := c.store.Rows(e); result != nil {
					return c.hit(e, result, k), nil
				}
			}
		}
	}
	l := lookup{call: *k, key: key, verify: verify}
	return l.analyse(ctx, *hints, why)
}

// admit returns the call's arguments as a key, or why the call cannot use the
// cache whatever its text.
func (c *conn) admit(ctx context.Context, k *call, hints *hint.Hints) ([]byte, reason.Reason) {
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
