package coherence

import (
	"cmp"
	"fmt"

	"github.com/sqlcache-go/sqlcache/internal/option"
)

// A Locking is a rule by which Serve grants the locks of cache_coherence=locking.
type Locking string

// The lock managers.
const (
	LockingWriterFirst  Locking = "writer-first"  // a read waits while a conflicting write does; the default
	LockingNoPreference Locking = "no-preference" // a waiting read and a waiting write have the same chance
	LockingSerial       Locking = "serial"        // one statement at a time, in the order of arrival
	LockingTimestamp    Locking = "timestamp"     // a request that comes after a conflicting younger one is rejected
)

// DefaultWorkers is the size of the lock manager's pool, unless another is given.
const DefaultWorkers = 100

func (o *ServeOptions) completeLocking() error {
	o.Locking, o.Workers = cmp.Or(o.Locking, LockingWriterFirst), cmp.Or(o.Workers, DefaultWorkers)
	if err := option.CheckLocking(string(o.Locking)); err != nil {
		return fmt.Errorf("sqlcache: Locking: %w", err)
	}
	if err := option.CheckWorkers(o.Workers); err != nil {
		return fmt.Errorf("sqlcache: Workers: %w", err)
	}
	return nil
}
