package sqlcache

import "time"

// Stats counts what one *sql.DB's cache has done. Each query is one hit, one
// miss or one bypass. docs/caching.md explains the names in the maps.
type Stats struct {
	// Name is the handle's host, process id and serial number, as "web-1:4711#1".
	Name string `json:"name"`
	// Driver is the driver's name, such as "sqlcache-postgres".
	Driver string `json:"driver"`
	// Database is the database's name or file, once a connection has been made.
	Database string `json:"database"`
	Policy   string `json:"policy"`
	Mode     string `json:"mode"`
	Update   string `json:"update"`
	// Coherence is the scheme, which may be one that needs no NATS.
	Coherence string `json:"coherence"`

	// Hits are reads answered from the cache, or that could have been, in shadow
	// mode or when picked for verifying.
	Hits uint64 `json:"hits"`
	// SharedMisses are the hits that waited for another caller's query.
	SharedMisses uint64 `json:"shared_misses"`
	// Misses are cacheable reads that were sent to the database.
	Misses uint64 `json:"misses"`
	// Bypasses are the other queries, by reason.
	Bypasses map[string]uint64 `json:"bypasses"`
	// TimeSaved adds up, for each hit, what its result took to fetch.
	TimeSaved time.Duration `json:"time_saved_ns"`
	// ComputedHits and ComputedMisses count the calls of [Compute]. They are in no other count of reads.
	ComputedHits   uint64 `json:"computed_hits"`
	ComputedMisses uint64 `json:"computed_misses"`

	// Invalidations are results dropped because a write could affect them.
	Invalidations uint64 `json:"invalidations"`
	// InvalidationsByCause add up to Invalidations.
	InvalidationsByCause map[string]uint64 `json:"invalidations_by_cause"`
	// WideInvalidations are this handle's writes that were taken to touch a
	// whole table or database, by reason.
	WideInvalidations map[string]uint64 `json:"wide_invalidations"`
	// MistakenInvalidations are those whose result was asked for again soon,
	// and before another write would have affected it.
	MistakenInvalidations uint64 `json:"mistaken_invalidations"`
	// Patches and Refreshes are propagations: results brought up to date from a
	// written row, and by a query in the background.
	Patches   uint64 `json:"patches"`
	Refreshes uint64 `json:"refreshes"`
	// PropagationsRead were served at least once. PropagationsWasted never were.
	PropagationsRead   uint64 `json:"propagations_read"`
	PropagationsWasted uint64 `json:"propagations_wasted"`
	// DiscardedFills are results not kept because a write overtook their query.
	DiscardedFills uint64 `json:"discarded_fills"`
	// Evictions are results dropped or refused for lack of room.
	Evictions uint64 `json:"evictions"`
	// Expirations are results found to be older than their time limit.
	Expirations uint64 `json:"expirations"`
	// Revalidations are results that reached that limit, and were kept since
	// nothing had changed.
	Revalidations uint64 `json:"revalidations"`

	// Verified are hits checked against the database, and Mismatches those
	// that differed from it.
	Verified   uint64 `json:"verified"`
	Mismatches uint64 `json:"mismatches"`

	// Entries is the number of results held.
	Entries int64 `json:"entries"`
	// Bytes estimates the memory in use, and MaxBytes is its limit.
	Bytes    int64 `json:"bytes"`
	MaxBytes int64 `json:"max_bytes"`

	// Cluster is nil without NATS.
	Cluster *ClusterStats `json:"cluster,omitempty"`
	// Feed is nil unless the handle has a feed, or asks for table versions.
	Feed *FeedStats `json:"feed,omitempty"`
	// Disk is nil without cache_disk.
	Disk *DiskStats `json:"disk,omitempty"`
	// Replicas is nil unless cache_replicas is a number.
	Replicas *ReplicaStats `json:"replicas,omitempty"`
	// WriteBehind is nil without cache_journal, until a statement is marked for it or waits for one that was.
	WriteBehind *WriteBehindStats `json:"write_behind,omitempty"`
	// Locks is nil unless the scheme is locking.
	Locks *LockStats `json:"locks,omitempty"`

	// Tables and Statements are filled in by [Cache.Details], the busiest first.
	Tables     []TableStats     `json:"tables,omitempty"`
	Statements []StatementStats `json:"statements,omitempty"`
}

// FeedStats describe what a handle has learnt from the database of others' writes.
type FeedStats struct {
	// Kind is "triggers" or "logical".
	Kind string `json:"kind"`
	// Following is whether the handle has heard enough for hits to be served.
	Following bool `json:"following"`
	// Reader is whether it reads from the database, and not through a peer.
	Reader bool `json:"reader"`
	// Problem says why the feed cannot be read, if it cannot.
	Problem string `json:"problem,omitempty"`
	// Uncovered names the tables that have been read, and that the feed does not cover.
	Uncovered []string `json:"uncovered"`

	// Transactions are those that the feed reported. On SQLite, other programs' count
	// as one if they are read together. Echoes are those among them that were
	// ignored, having been made through sqlcache and applied already.
	Transactions uint64 `json:"transactions"`
	Echoes       uint64 `json:"echoes"`
	// Checks are the times that the handle asked the database what had changed.
	Checks uint64 `json:"checks"`
	// Flushes are the times that the cache was emptied because a change may have been missed.
	Flushes uint64 `json:"flushes"`
}

// ClusterStats describe a handle's dealings with its peers.
type ClusterStats struct {
	// Name is as in Stats.
	Name      string `json:"name"`
	Coherence string `json:"coherence"`
	// Connected is whether NATS is reachable, and Coherent whether hits may be served.
	Connected bool `json:"connected"`
	Coherent  bool `json:"coherent"`
	// Peers is the number of other handles on the database.
	Peers int `json:"peers"`
	// WaitingFor names what is holding hits up: peers, the roster or NATS.
	WaitingFor []string `json:"waiting_for"`

	// Flushes are the times that the cache was emptied because a write may have been missed.
	Flushes uint64 `json:"flushes"`
	// Writes are the commits that peers were told of. UnacknowledgedWrites are
	// those that went ahead only when some peer's lease ran out.
	Writes               uint64 `json:"writes"`
	UnacknowledgedWrites uint64 `json:"unacknowledged_writes"`

	MessagesSent     uint64 `json:"messages_sent"`
	MessagesReceived uint64 `json:"messages_received"`
	BytesSent        uint64 `json:"bytes_sent"`
	BytesReceived    uint64 `json:"bytes_received"`
	// Unreadable are the messages that were malformed or of a newer version.
	Unreadable uint64 `json:"unreadable"`
}

// HitRate returns hits as a share of hits and misses, or 0 if there are none.
func (s Stats) HitRate() float64 {
	if s.Hits == 0 {
		return 0
	}
	return float64(s.Hits) / float64(s.Hits+s.Misses)
}
