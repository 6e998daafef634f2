package behind

import (
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/journal"
)

// report keeps a backlog's refusals in the folder's file, and logs them.
func (q *Queue) report(b *backlog) error {
	if len(b.unreported) == 0 {
		return nil
	}
	var kept map[uint64]bool
	if b.adopted || b.reportFailed {
		var err error
		if kept, err = q.folder.Kept(b.journal.ID); err != nil {
			return err
		}
	}
	var lines []journal.Refusal
	for _, r := range b.unreported {
		if !kept[r.Seq] {
			text := spell(r.Write, b.grammar)
			statement, _ := text.Spell(b.grammar.Placeholder)
			lines = append(lines, journal.Refusal{
				Time: time.Now().UTC(), Journal: b.journal.ID, Seq: r.Seq, Database: b.journal.Database,
				Statement: statement, Args: text.Args, Error: r.cause.Error(),
			})
		}
	}
	if len(lines) > 0 {
		if err := q.folder.Keep(lines); err != nil {
			b.reportFailed = true
			return problem("refused writes cannot be kept: " + err.Error())
		}
		first := b.unreported[0]
		q.options.Logger.Error("sqlcache: the database refused writes that had been acknowledged; they are kept in a file",
			"writes", len(lines), "table", first.Graph, "cause", q.describe(first.cause), "file", q.folder.RefusedPath())
	}
	b.unreported, b.reportFailed = nil, false
	return nil
}
