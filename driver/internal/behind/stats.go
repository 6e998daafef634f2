package behind

import (
	"cmp"
	"maps"
	"sync"
	"sync/atomic"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// counts are as in sqlcache.WriteBehindStats.
type counts struct {
	deferred, applied, replayed, refused atomic.Uint64
	flushes, statements, failures        atomic.Uint64
	waits, overtaken, timeouts           atomic.Uint64
	stranded                             atomic.Int64
	problem                              atomic.Pointer[string] // of the last flush

	mu      sync.Mutex // guards through
	through map[string]uint64
}

// CountThrough notes that a marked statement is sent at once, and logs the first for each reason.
func (q *Queue) CountThrough(why dialect.Refusal, redacted func() string) {
	c := &q.counts
	c.mu.Lock()
	if c.through == nil {
		c.through = map[string]uint64{}
	}
	c.through[string(why.Reason)]++
	first := c.through[string(why.Reason)] == 1
	c.mu.Unlock()
	if first {
		meaning, advice := why.Reason.ExplainThrough()
		q.options.Logger.Warn("sqlcache: a statement marked write-behind is written through, because "+meaning,
			"reason", string(why.Reason), "detail", why.Detail, "advice", advice, "statement", redacted())
	}
}

func (q *Queue) count(b *backlog, a *attempt, taken int) {
	c := &q.counts
	c.flushes.Add(1)
	c.statements.Add(a.sent)
	if c.refused.Add(uint64(len(a.refused))); !b.adopted {
		c.applied.Add(uint64(taken - len(a.held) - len(a.refused)))
	} else if c.replayed.Add(a.applied); a.applied > 0 {
		q.options.Logger.Info("sqlcache: replayed the writes of a journal that had lost its owner", "writes", a.applied)
	}
}

// noteProblem logs when flushing starts to fail for more than a lock, and when it works again.
func (q *Queue) noteProblem(err error) {
	var now *string
	if err != nil {
		now = new(q.describe(err))
	}
	serious := func(p *string) bool { return p != nil && *p != string(errBlocked) }
	switch before := q.counts.problem.Swap(now); {
	case serious(now) && !serious(before):
		q.options.Logger.Warn("sqlcache: write-behind cannot flush; the writes wait in the journal", "cause", *now)
	case serious(before) && now == nil:
		q.options.Logger.Info("sqlcache: write-behind can flush again")
	}
}

// Stats returns nil if the handle has no journal, and has met no marked statement or waiting write.
func (q *Queue) Stats() *sqlcache.WriteBehindStats {
	c := &q.counts
	s := &sqlcache.WriteBehindStats{
		Deferred: c.deferred.Load(), Applied: c.applied.Load(), Replayed: c.replayed.Load(), Refused: c.refused.Load(),
		Flushes: c.flushes.Load(), Statements: c.statements.Load(), FailedFlushes: c.failures.Load(),
		Waits: c.waits.Load(), Overtaken: c.overtaken.Load(), Timeouts: c.timeouts.Load(),
		StrandedJournals: c.stranded.Load(), WrittenThrough: map[string]uint64{},
	}
	c.mu.Lock()
	maps.Copy(s.WrittenThrough, c.through)
	c.mu.Unlock()
	if q.folder == "" {
		if s.Waits == 0 && len(s.WrittenThrough) == 0 {
			return nil
		}
		return s
	}
	s.RefusedFile = q.folder.RefusedPath()
	if h := q.hitch.Load(); h != nil {
		meaning, _ := h.Reason.ExplainThrough()
		s.Problem = meaning + " (" + h.Detail + ")"
	}
	if b := q.own.Load(); b != nil && !q.closed.Load() {
		count, _ := b.load()
		s.Waiting, s.JournalBytes = int64(count), b.journal.Size()
		if err := b.journal.Err(); err != nil {
			s.Problem = describeLocal(err)
		}
	}
	s.Problem = *cmp.Or(c.problem.Load(), &s.Problem)
	return s
}
