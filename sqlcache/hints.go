package sqlcache

import (
	"context"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/hint"
)

// WithBypass returns a context whose reads go to the database, like those
// marked /* sqlcache:bypass */. Its writes still invalidate.
func WithBypass(ctx context.Context) context.Context {
	h := hint.FromContext(ctx)
	h.Bypass, h.TTL = true, 0
	return hint.NewContext(ctx, h)
}

// WithTTL returns a context whose reads are cached for up to ttl even if they
// call now() or random(), like those marked /* sqlcache:ttl=30s */. Writes
// still invalidate them. A ttl that is not positive bypasses the cache.
func WithTTL(ctx context.Context, ttl time.Duration) context.Context {
	h := hint.FromContext(ctx)
	h.Bypass, h.TTL = h.Bypass || ttl <= 0, max(0, ttl)
	return hint.NewContext(ctx, h)
}
