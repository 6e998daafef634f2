package store

import (
	"github.com/sqlcache-go/sqlcache/internal/reason"
)

// An Orphan is a fence whose writer lost touch with the database, so that the
// write may yet commit. Any handle may release it once it knows the write is over.
type Orphan struct {
	Server  string // as the dialect names it
	Backend int64
	Since   Instant
	fence   *Fence
}

// Abandon leaves the fence up, to be found through [Database.Orphans].
func (f *Fence) Abandon(server string, backend int64) *Orphan {
	f.origin.counts.wide.add(reason.UnknownOutcome, 1)
	o := &Orphan{Server: server, Backend: backend, Since: Now(), fence: f}
	f.orphan.Store(o)
	return o
}

// Orphans returns the fences that were abandoned and are still up.
func (d *Database) Orphans() []*Orphan {
	var orphans []*Orphan
	for _, f := range d.raised() {
		if o := f.orphan.Load(); o != nil {
			orphans = append(orphans, o)
		}
	}
	return orphans
}

// Release treats the write as committed. Only the first call has any effect.
func (o *Orphan) Release() {
	if o.fence.orphan.CompareAndSwap(o, nil) {
		o.fence.ReleaseAll()
	}
}
