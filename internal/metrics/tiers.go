package metrics

import "github.com/sqlcache-go/sqlcache/sqlcache"

type (
	disk     = sqlcache.DiskStats
	replicas = sqlcache.ReplicaStats
)

var tierMetrics = []Metric{
	counter("disk.hits", "{read}", "Hits whose rows were read from disk.", ofDisk(func(d *disk) uint64 { return d.Hits })),
	counter("disk.writes", "{result}", "Results written to disk.", ofDisk(func(d *disk) uint64 { return d.Writes })),
	counter("disk.errors", "{error}", "Reads and writes of the disk that failed.", ofDisk(func(d *disk) uint64 { return d.Errors })),
	gauge("disk.failing", "", "1 from such a failure until a write succeeds.", ofDisk(func(d *disk) int { return flag(d.Problem != "") })),
	{
		name: "disk.entry.count", plural: "disk.entries", Kind: Level, Unit: "{result}", Help: "Results whose rows are on disk alone.",
		read: ofDisk(func(d *disk) int64 { return d.Entries }),
	},
	{name: "disk.usage", Kind: Level, Unit: Bytes, Help: "Size of the handle's files.", read: ofDisk(func(d *disk) int64 { return d.Bytes })},
	{name: "disk.limit", Kind: Level, Unit: Bytes, Help: "The limit that cache_disk_size sets.", read: ofDisk(func(d *disk) int64 { return d.MaxBytes })},

	gauge("replicas.copies", "{copy}", "The number that cache_replicas sets.", ofReplicas(func(r *replicas) int { return r.Copies })),
	gauge("replicas.peers", "{handle}", "Other handles that may be asked as owners.", ofReplicas(func(r *replicas) int { return r.Peers })),
	counter("replicas.hits", "{read}", "Hits that an owner answered.", ofReplicas(func(r *replicas) uint64 { return r.Hits })),
	counter("replicas.served", "{read}", "Peers' reads that the handle answered.", ofReplicas(func(r *replicas) uint64 { return r.Served })),
	counter("replicas.given", "{result}", "Results sent to their owners.", ofReplicas(func(r *replicas) uint64 { return r.Given })),
	counter("replicas.taken", "{result}", "Results received as their owner.", ofReplicas(func(r *replicas) uint64 { return r.Taken })),
	counter("replicas.declined", "{request}", "Times that an owner could not help.", ofReplicas(func(r *replicas) uint64 { return r.Declined })),
	counter("replicas.unanswered", "{request}", "Times that an owner did not answer in time.", ofReplicas(func(r *replicas) uint64 { return r.Unanswered })),
}

func ofDisk[N number](value func(*disk) N) func(*stats, emitter) {
	return ofPart(func(s *stats) *disk { return s.Disk }, value)
}

func ofReplicas[N number](value func(*replicas) N) func(*stats, emitter) {
	return ofPart(func(s *stats) *replicas { return s.Replicas }, value)
}

// ofPart reads a part of the stats that only some handles have.
func ofPart[P any, N number](part func(*stats) *P, value func(*P) N) func(*stats, emitter) {
	return func(s *stats, emit emitter) {
		if p := part(s); p != nil {
			emit(float64(value(p)))
		}
	}
}
