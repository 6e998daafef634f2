package sqlcache

import (
	"context"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/hint"
)

// WithBypass returns a context whose reads go to the database, like those
// marked /* sqlcache:bypass */. Its writes still invalidate.
func WithBypass(ctx context.Context) context.Context {
	return hint.NewContext(ctx, hint.Hints{Bypass: true})
}

// WithTTL returns a context whose reads are cached for up to ttl even if they
// call now() or random(), like those marked /* sqlcache:ttl=30s */. Writes
// still invalidate them. A ttl that is not positive bypasses the cache.
func WithTTL(ctx context.Context, ttl time.Duration) context.Context {
	return hint.NewContext(ctx, hint.Hints{TTL: max(0, ttl), Bypass: ttl <= 0 || hint.FromContext(ctx).Bypass})
}
