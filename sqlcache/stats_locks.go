package sqlcache

import "time"

// LockStats describe a handle's requests for locks, under cache_coherence=locking.
// Each request is counted once: in Reads, Writes, Timeouts, Deadlocks or Unavailable.
type LockStats struct {
	// Manager and Workers are the --locking and --workers of the "sqlcache serve"
	// in use. They are empty if there is none.
	Manager string `json:"manager"`
	Workers int    `json:"workers"`
	// Open is the number of locks that are held or waited for now.
	Open int `json:"open"`

	// Reads and Writes are the locks that were granted.
	Reads  uint64 `json:"reads"`
	Writes uint64 `json:"writes"`
	// Timeouts are the requests that had waited too long, or whose context ended.
	Timeouts uint64 `json:"timeouts"`
	// Deadlocks are those that were refused to break a deadlock, or what may have been one.
	Deadlocks uint64 `json:"deadlocks"`
	// Unavailable are those for which there was no lock manager, or no room in it.
	Unavailable uint64 `json:"unavailable"`

	// Rejections are the times that a request was made again with a new timestamp.
	Rejections uint64 `json:"rejections"`
	// Waited adds up the time that requests took, their round trips included.
	Waited time.Duration `json:"waited_ns"`
}
