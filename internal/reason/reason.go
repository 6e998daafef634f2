// Package reason names why a read went to the database, and why a write
// invalidated more than its rows. The names appear in stats, so they are part
// of the public surface. Each has a row in docs/caching.md.
package reason

// A Reason is a stable name for a cause. The empty Reason is none.
type Reason string

// Why a read bypassed the cache.
const (
	Hint            Reason = "hint"
	BadHint         Reason = "bad-hint"
	ModeOff         Reason = "mode-off"
	Excluded        Reason = "excluded-table"
	NotSelect       Reason = "not-a-select"
	Script          Reason = "several-statements"
	NoTable         Reason = "no-table"
	Volatile        Reason = "volatile"
	Clock           Reason = "clock"
	Locking         Reason = "locking-read"
	Writes          Reason = "writes"
	Untracked       Reason = "untracked-table"
	Temporary       Reason = "temporary-table"
	ComputedSetting Reason = "computed-setting"
	Argument        Reason = "argument-type"
	Isolation       Reason = "isolation-level"
	Aborted         Reason = "aborted-transaction"
	OwnWrite        Reason = "own-write"
	Busy            Reason = "open-rows"
	Cancelled       Reason = "cancelled"
	Fenced          Reason = "fenced"
	OpenEnded       Reason = "open-ended"
	NoLease         Reason = "no-lease"
	NoLock          Reason = "no-lock"
	NoFeed          Reason = "no-feed"
	Uncovered       Reason = "uncovered-table"
	Oversized       Reason = "oversized-result"
	NotReused       Reason = "not-reused"
	Standby         Reason = "standby"
)

// Why a read bypassed the cache, or a write was widened.
const (
	Unparsed       Reason = "unparsed"
	TooComplex     Reason = "too-complex"
	Unsupported    Reason = "unsupported"
	UnknownName    Reason = "unknown-name"
	OpaqueFunction Reason = "opaque-function"
	Reparsed       Reason = "changed-meaning"
	HiddenCatalog  Reason = "hidden-catalog"
	NoCatalog      Reason = "catalog-unavailable"
)

// Why a result was invalidated, besides OwnWrite, Schema and Manual.
const (
	PeerWrite    Reason = "peer-write"
	OutsideWrite Reason = "outside-write"
	Resync       Reason = "resync"
)

// Why a write invalidated a whole table or database.
const (
	Schema         Reason = "schema-change"
	OutsideSchema  Reason = "outside-schema-change"
	Function       Reason = "function"
	Trigger        Reason = "trigger"
	Rule           Reason = "rule"
	Cascade        Reason = "foreign-key-action"
	View           Reason = "view"
	WholeTable     Reason = "whole-table"
	Copy           Reason = "copy"
	TooManyRows    Reason = "too-many-rows"
	NoImages       Reason = "no-row-images"
	UnknownOutcome Reason = "unknown-outcome"
	Raw            Reason = "raw-connection"
	Manual         Reason = "manual"
)
