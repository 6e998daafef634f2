package feed

import (
	"math"
	"sync"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A ledger holds the tables' versions, as the times of their latest changes.
type ledger struct {
	mu     sync.RWMutex // guards the fields below
	tables map[string]version
	// floor holds for every table.
	floor version
}

type version struct {
	changed store.Instant // may be negative
	// heard is when that was learnt. A result that was asked for later has seen it.
	heard store.Instant
}

func (l *ledger) reset() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tables, l.floor = map[string]version{}, version{changed: math.MinInt64, heard: store.Now()}
}

// Changed notes that a table was last changed so long ago, or with no name, that
// any may have been. After a Restart it should be called for every table that
// has a known age.
func (f *Follower) Changed(table string, age time.Duration) {
	l, now := &f.ledger, store.Now()
	v := version{changed: now.Add(-max(0, age)), heard: now}
	l.mu.Lock()
	defer l.mu.Unlock()
	if table == "" {
		l.floor = version{max(v.changed, l.floor.changed), now}
		return
	}
	if known, ok := l.tables[table]; ok {
		v.changed = max(v.changed, known.changed)
	}
	l.tables[table] = v
}

func (l *ledger) latest(footprint odg.Footprint) version {
	l.mu.RLock()
	defer l.mu.RUnlock()
	latest := l.floor
	for i := range footprint {
		v, ok := l.tables[footprint[i].Table.Name]
		if !ok { // all that is known is that it has not changed while we have listened
			v.changed = l.floor.heard
		}
		latest = version{max(latest.changed, v.changed), max(latest.heard, v.heard)}
	}
	return latest
}

// Unchanged reports whether a result that was right at the given time, and has
// not been invalidated, was still right at Progress.
func (f *Follower) Unchanged(footprint odg.Footprint, since store.Instant) bool {
	return f.applies || f.ledger.latest(footprint).heard < since
}

// Age returns the time since any of a footprint's tables changed, or 0 if that is not known.
func (f *Follower) Age(footprint odg.Footprint) time.Duration {
	v := f.ledger.latest(footprint)
	if v.changed == math.MinInt64 || v.heard == 0 {
		return 0
	}
	return time.Duration(store.Now() - v.changed)
}
