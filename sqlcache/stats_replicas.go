package sqlcache

// ReplicaStats describe the results that a handle and its peers keep for one another.
type ReplicaStats struct {
	// Copies is cache_replicas.
	Copies int `json:"copies"`
	// Peers is the number of other handles that may now be asked as owners.
	Peers int `json:"peers"`

	// Hits are those of Stats.Hits that an owner answered.
	Hits uint64 `json:"hits"`
	// Served are the peers' reads that this handle answered. They are not in Stats.Hits.
	Served uint64 `json:"served"`
	// Given are the results that it sent to their owners, and Taken those that it was sent.
	Given uint64 `json:"given"`
	Taken uint64 `json:"taken"`
	// Declined are the times that an owner could not help, and Unanswered the times that none said so in time.
	Declined   uint64 `json:"declined"`
	Unanswered uint64 `json:"unanswered"`
}
