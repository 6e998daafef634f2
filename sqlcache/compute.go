package sqlcache

import (
	"context"
	"errors"
	"reflect"
	"time"
)

// Compute returns the value that is cached under key and T, or else calls compute
// and caches what it returns. The value depends on each query that compute makes
// through sqlcache with the context that it is given, and is served only while
// those queries' results could be. Calls may nest.
//
// The key must hold all else that the value depends on, including whatever decides
// who may see it, such as a tenant or role. The value is shared between callers,
// and must not be altered. It never reflects the caller's uncommitted writes.
//
// Nothing is cached if compute fails, writes, makes no query, or makes one that
// cannot be cached, or if the value is larger than [Options.MaxEntry]. What lies
// behind its unexported pointers is not weighed, unless it has a method
// CacheSize() int64 that gives its bytes.
func Compute[T any](ctx context.Context, c *Cache, key string, compute func(context.Context) (T, error)) (T, error) {
	check := func(ctx context.Context) error {
		// The caller may hold the last connection itself, in a transaction.
		if pool := c.db.Stats(); pool.MaxOpenConnections > 0 && pool.InUse >= pool.MaxOpenConnections {
			return errors.New("sqlcache: no connection is free")
		}
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		return c.onConn(ctx, func(conn cachingConn) error { return conn.CacheCheck(ctx) })
	}
	boxed, err := c.driver.CacheCompute(ctx, reflect.TypeFor[T](), key, check, func(ctx context.Context) (any, error) { return compute(ctx) })
	value, _ := boxed.(T) // a nil interface has no type
	return value, err
}
