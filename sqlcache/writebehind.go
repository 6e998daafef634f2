package sqlcache

import (
	"context"

	"github.com/sqlcache-go/sqlcache/internal/hint"
)

// WithWriteBehind returns a context whose keyed UPDATEs are acknowledged once they
// are in the journal, like those marked /* sqlcache:write-behind */. Other writes
// are sent at once, and reads are as ever.
func WithWriteBehind(ctx context.Context) context.Context {
	h := hint.FromContext(ctx)
	h.WriteBehind = true
	return hint.NewContext(ctx, h)
}

// WriteBehindStats describe the statements that were marked write-behind, and
// those that waited for one. docs/write-behind.md explains them.
type WriteBehindStats struct {
	// Deferred are the writes that were acknowledged from the journal. Each is
	// Waiting until it is Applied or Refused.
	Deferred uint64 `json:"deferred"`
	Waiting  int64  `json:"waiting"`
	Applied  uint64 `json:"applied"`
	// Refused are kept in RefusedFile, with the database's error.
	Refused     uint64 `json:"refused"`
	RefusedFile string `json:"refused_file,omitempty"`
	// Replayed are the writes applied from journals that other handles left.
	Replayed uint64 `json:"replayed"`
	// WrittenThrough are the marked statements that were sent at once, by reason.
	WrittenThrough map[string]uint64 `json:"written_through"`

	// Flushes are the transactions that applied writes, and Statements their UPDATEs.
	Flushes       uint64 `json:"flushes"`
	Statements    uint64 `json:"statements"`
	FailedFlushes uint64 `json:"failed_flushes"`

	// Waits are the statements that had writes flushed first, this process's or a peer's.
	Waits uint64 `json:"waits"`
	// Overtaken are the times that one went ahead, since its transaction held the flush up.
	Overtaken uint64 `json:"overtaken"`
	// Timeouts are the times that one gave up waiting.
	Timeouts uint64 `json:"timeouts"`

	JournalBytes int64 `json:"journal_bytes"`
	// StrandedJournals have lost their owners, and are not this handle's to replay.
	StrandedJournals int64 `json:"stranded_journals"`
	// Problem says why writes cannot be deferred or flushed now, if they cannot.
	Problem string `json:"problem,omitempty"`
}
