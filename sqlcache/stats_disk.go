package sqlcache

// DiskStats describe the results that a handle keeps in cache_disk.
type DiskStats struct {
	// Hits are those of Stats.Hits, and of ReplicaStats.Served, whose rows were read from disk.
	Hits uint64 `json:"hits"`
	// Writes are the results that were written.
	Writes uint64 `json:"writes"`
	// Errors are the reads and writes that failed, at the cost of their results.
	Errors uint64 `json:"errors"`
	// Problem says why the latest of them did, unless a write has since succeeded.
	Problem string `json:"problem,omitempty"`

	// Entries are those of Stats.Entries whose rows are on disk alone.
	Entries int64 `json:"entries"`
	// Bytes is the size of the handle's files, and MaxBytes is its limit.
	Bytes    int64 `json:"bytes"`
	MaxBytes int64 `json:"max_bytes"`
}
