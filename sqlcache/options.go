package sqlcache

import (
	"log/slog"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/odg"
)

// A Mode says whether reads are answered from the cache. Under every mode a
// handle's writes reach the other handles on its database.
type Mode string

// The modes.
const (
	ModeOn     Mode = "on"     // answer from the cache
	ModeShadow Mode = "shadow" // answer from the database, and count what would have hit or differed
	ModeOff    Mode = "off"    // cache nothing
)

// An Update says what becomes of a cached result that a write affects. To
// propagate is to patch it from the written row, or else to run it again in the
// background. Each process decides for each of its own results.
type Update string

// The rules.
const (
	UpdateInvalidate Update = "invalidate"  // drop it
	UpdatePropagate  Update = "propagate"   // bring it up to date
	UpdateDynamic    Update = "dynamic"     // propagate, unless the last propagation went unread
	UpdateNewDynamic Update = "new-dynamic" // as dynamic, once dropping it has proved a mistake
)

// A Coherence is how a process learns of the others' writes.
type Coherence string

// The schemes that need NATS.
const (
	CoherenceO2PL      Coherence = "o2pl"      // peers acknowledge a fence before the commit; never stale
	CoherenceBroadcast Coherence = "broadcast" // peers acknowledge the changes after it; can be stale under faults
	CoherenceServer    Coherence = "server"    // "sqlcache serve" tells only the holders of a result; never stale

	CoherenceCallbackRead Coherence = "callback-read" // peers' copies are called back at each write statement; never stale
	CoherenceCallbackAll  Coherence = "callback-all"  // the same, but nothing is sent for rows that no peer holds; never stale
	CoherenceLocking      Coherence = "locking"       // each read and write takes a lock from "sqlcache serve"; never stale
)

// The schemes that need "sqlcache install --feed triggers".
const (
	CoherenceValidate Coherence = "validate" // each hit first asks the database what has changed; never stale
	CoherencePoll     Coherence = "poll"     // it is asked every Options.Poll, and at each miss
	CoherenceAlex     Coherence = "alex"     // a result lives for a share of the time since its tables changed
)

// The schemes that need nothing. With NATS, changes are also sent, unacknowledged.
const (
	CoherenceTTL        Coherence = "ttl"         // a result lives for Options.TTL
	CoherenceSlidingTTL Coherence = "sliding-ttl" // each read renews that, up to Options.MaxAge
)

// A Feed is how a process learns of other programs' writes. Each but FeedNone
// needs "sqlcache install".
type Feed string

// The feeds.
const (
	FeedNone     Feed = "none"
	FeedTriggers Feed = "triggers" // a log that triggers write
	FeedLogical  Feed = "logical"  // PostgreSQL's logical replication
)

// NATS says how to reach the other processes. Set URL or Conn, not both.
type NATS struct {
	// URL is cache_nats: one or more URLs, separated by commas. Each may hold a
	// user and password, or a token.
	URL string
	// Credentials is cache_nats_creds: the path of a .creds file.
	Credentials string
	// NKey is cache_nats_nkey: the path of a file that holds an NKey seed.
	NKey string
	// CA, Cert and Key are cache_nats_ca, cache_nats_cert and cache_nats_key: the
	// paths of PEM files for TLS.
	CA, Cert, Key string
	// Conn is a connection of the caller's, who closes it after the database.
	Conn *nats.Conn
}

// NoTTL is the [Options.TTL] that lets results live until they are invalidated.
const NoTTL time.Duration = -1

// Options are the cache_ options of a DSN, for use with a driver's Wrap
// function. A zero field means the default.
type Options struct {
	// Policy is cache_policy: what a write invalidates.
	Policy odg.Policy
	// Mode is cache_mode. The default is ModeOn.
	Mode Mode
	// Update is cache_update. The default is UpdateNewDynamic.
	Update Update
	// NATS, if set, keeps the processes on one database coherent.
	NATS NATS
	// Coherence is cache_coherence. The default is CoherenceO2PL.
	Coherence Coherence
	// Feed is cache_feed. The default is FeedNone.
	Feed Feed
	// FeedDSN is cache_feed_dsn: where and as whom to open FeedLogical's
	// replication connection. The default is the handle's own DSN, if it has one.
	FeedDSN string
	// TTL is cache_ttl: the greatest age of a result, which bounds how long
	// another program's write goes unseen. The default is one minute, or NoTTL
	// with a feed.
	TTL time.Duration
	// UncoveredTTL is cache_uncovered_ttl: the greatest age of a result that reads
	// a table which the feed does not cover. The default is TTL if a limit was
	// given, and otherwise two seconds.
	UncoveredTTL time.Duration
	// Poll is cache_poll: CoherencePoll's interval. The default is one second.
	Poll time.Duration
	// MaxAge is cache_max_age: the age beyond which reads do not renew a result
	// under CoherenceSlidingTTL. The default is one hour, or TTL if that is more.
	MaxAge time.Duration
	// AlexThreshold is cache_alex_threshold: CoherenceAlex's share. The default is 0.1.
	AlexThreshold float64
	// Revalidate is cache_revalidate: an expired result is kept if its tables have
	// not changed. It needs a feed, or "sqlcache install --feed triggers".
	Revalidate bool
	// Size is cache_size: the bytes that results, graph and plans may take.
	// The default is 256 MB, and the least is 1 MB.
	Size int64
	// MaxEntry is cache_max_entry: the bytes that one result may take.
	// The default is 4 MB, or a quarter of Size if that is less.
	MaxEntry int64
	// Disk is cache_disk: a folder for the results that memory has no room for.
	Disk string
	// DiskSize is cache_disk_size: the bytes that they may take there. The default is 1 GB.
	DiskSize int64
	// Replicas is cache_replicas: how many processes keep each result. The others
	// ask one of those before the database. The default, 0, is all of them.
	Replicas int
	// Journal is cache_journal: the folder in which statements marked
	// sqlcache:write-behind wait. Without it they are written through.
	Journal string
	// WriteBehind is cache_write_behind: how long they may wait. The default is one second.
	WriteBehind time.Duration
	// Tables is cache_tables: if not empty, only these tables are cached.
	// Each is "name" or "schema.name", and may hold * and ? as wildcards.
	Tables []string
	// Exclude is cache_exclude: tables and views that are never cached.
	Exclude []string
	// Verify is cache_verify: the share of hits, from 0 to 1, that are checked
	// against the database.
	Verify float64
	// Admin is cache_admin: the path of a unix socket, or a loopback host:port,
	// on which to answer the CLI. Only this process's user may ask.
	Admin string
	// AdminToken is cache_admin_token. With it, anyone who gives the token may
	// ask, and nobody else, and Admin may be an address that other hosts can reach.
	AdminToken string
	// AdminValues is cache_admin_values: the graph shows the values of arguments and literals.
	AdminValues bool
	// Logger receives mismatches and changes of state. The default is
	// slog.Default().
	Logger *slog.Logger
}
