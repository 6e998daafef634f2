//go:build !unix || aix || solaris

package lite

import (
	"errors"
	"os"
)

var errNoLocks = errors.New("this system lacks flock; use cache_coherence=broadcast")

func lockExclusively(*os.File) error { return errNoLocks }
func isLocked(string) (bool, error)  { return false, errNoLocks }
