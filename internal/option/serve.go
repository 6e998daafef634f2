package option

import (
	"fmt"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// UsesServe reports whether the handle hears of writes through "sqlcache serve".
func UsesServe(o *sqlcache.Options) bool {
	return o.Coherence == sqlcache.CoherenceServer || o.Coherence == sqlcache.CoherenceLocking
}

// Lockings names the lock managers of "sqlcache serve". The first is the default.
var Lockings = []string{"writer-first", "no-preference", "serial", "timestamp"}

// CheckLocking refuses a name that is not a lock manager's.
func CheckLocking(name string) error { return oneOf(name, Lockings...) }

// CheckWorkers refuses a size that a lock manager's pool cannot have.
func CheckWorkers(n int) error {
	if n < 1 {
		return fmt.Errorf("%d is not a number from 1 up, such as 100", n)
	}
	return nil
}
