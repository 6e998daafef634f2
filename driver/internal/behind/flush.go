package behind

import (
	"context"
	"errors"
	"slices"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/journal"
)

// A problem is an error of ours, which is safe to log.
type problem string

func (p problem) Error() string { return string(p) }

const (
	errGone     problem = "the row has gone, or no longer meets the condition"
	errUnmarked problem = "the journal's marker has gone from the database, so whether this was applied cannot be told"
	errEarlier  problem = "the database refused it, and the reason was lost with the connection or the process"
	errBlocked  problem = "another transaction holds a lock that the writes need"
)

// errRetrace ends an attempt that needs savepoints, and has none.
var errRetrace = errors.New("a write failed")

// An attempt is one transaction that applies a journal's writes and moves its marker.
type attempt struct {
	*link
	// careful is set if each statement has a savepoint, so that one which fails is left out.
	careful bool

	held    []*waiting
	refused []refusal
	// sent counts the UPDATEs that took effect, and applied the writes in them.
	sent, applied uint64
}

type refusal struct {
	*waiting
	cause error
}

// flush applies writes, but for those that it returns as held or refused.
// unreported are the earlier refusals that the marker must go on listing.
//
// After an error any of them may have been committed or none, and the marker says which.
func (l *link) flush(ctx context.Context, id string, writes []*waiting, unreported []refusal) (a *attempt, err error) {
	for _, careful := range []bool{false, true} {
		a = &attempt{link: l, careful: careful}
		if err = a.run(ctx, id, writes, unreported); err != nil {
			if _, failed := l.Exec(ctx, "ROLLBACK", nil); failed != nil && l.InTransaction() || !l.blocks(err) && !errors.Is(err, errRetrace) {
				l.broken = true
			}
		}
		if !errors.Is(err, errRetrace) || l.broken {
			break
		}
	}
	return a, err
}

func (l *link) blocks(err error) bool {
	fault, _ := l.Judge(err)
	return fault == dialect.Blocked || errors.Is(err, errBlocked)
}

func (a *attempt) run(ctx context.Context, id string, writes []*waiting, unreported []refusal) error {
	if _, err := a.Exec(ctx, a.Grammar().Begin, nil); err != nil {
		return err
	}
	// This waits for an earlier attempt whose outcome nobody saw.
	mark, err := a.mark(ctx, id)
	if err != nil {
		return err
	}
	var due []*waiting
	for _, w := range writes {
		switch {
		case mark.Waits(w.Seq):
			due = append(due, w)
		case mark.Refuses(w.Seq):
			a.refused = append(a.refused, refusal{w, errEarlier})
		}
	}
	for _, row := range byRow(due) {
		done, err := a.applyAll(ctx, row)
		if a.careful && a.blocks(err) {
			err = a.hold(ctx, row[done:])
		}
		if err != nil {
			return err
		}
	}
	if len(a.held) == len(writes) {
		return errBlocked
	}

	next := journal.Mark{Through: max(mark.Through, writes[len(writes)-1].Seq)}
	slices.SortFunc(a.held, bySeq)
	for _, w := range a.held {
		next.Held = append(next.Held, w.Seq)
	}
	for _, r := range slices.Concat(unreported, a.refused) {
		next.Refused = append(next.Refused, r.Seq)
	}
	slices.Sort(next.Refused)
	if _, err = a.Marker(ctx, dialect.MarkerSet, id, next.String()); err == nil {
		_, err = a.Exec(ctx, "COMMIT", nil)
	}
	return err
}

func (a *attempt) mark(ctx context.Context, id string) (journal.Mark, error) {
	text, err := a.Marker(ctx, dialect.MarkerLock, id, "")
	if err != nil {
		if fault, _ := a.Judge(err); fault != dialect.Missing && fault != dialect.Refused {
			return journal.Mark{}, err
		}
	}
	mark, err := journal.ParseMark(text)
	if err != nil {
		return mark, errUnmarked
	}
	return mark, nil
}

// hold leaves a locked row's writes for later, so that the other rows need not wait.
func (a *attempt) hold(ctx context.Context, writes []*waiting) (err error) {
	if hurry := a.Grammar().Hurry; len(a.held) == 0 && hurry != "" {
		_, err = a.Ask(ctx, hurry, nil)
	}
	a.held = append(a.held, writes...)
	return err
}

// applyAll applies or refuses a row's writes in order, and returns how many it has dealt with.
func (a *attempt) applyAll(ctx context.Context, writes []*waiting) (done int, err error) {
	// After a failure it sends half as many at once, and after a success twice.
	for most := len(writes); done < len(writes); {
		merged, n := coalesce(writes[done:min(len(writes), done+most)])
		cause, err := a.apply(ctx, &merged)
		switch {
		case err != nil:
			return done, err
		case cause == nil:
			done, most = done+n, min(len(writes), 2*most)
			a.sent, a.applied = a.sent+1, a.applied+uint64(n)
		case n > 1:
			most = n / 2
		default:
			// The row is as it was, so the same statement would fare the same.
			for first := writes[done]; done < len(writes) && alike(first.Write, writes[done].Write); done++ {
				a.refused = append(a.refused, refusal{writes[done], cause})
			}
		}
	}
	return done, nil
}

// apply returns why the database refuses a write, if it does.
func (a *attempt) apply(ctx context.Context, w *journal.Write) (cause, err error) {
	g := a.Grammar()
	if a.careful {
		if _, err := a.Exec(ctx, "SAVEPOINT sqlcache_write", nil); err != nil {
			return nil, err
		}
	}
	text, args := spell(w, g).Spell(g.Placeholder)
	rows, cause := a.Exec(ctx, text, args)
	if cause != nil {
		fault, _ := a.Judge(cause)
		if fault == dialect.Passing || fault == dialect.ReadOnly || ctx.Err() != nil {
			return nil, cause
		} else if !a.careful {
			return nil, errRetrace
		}
		// An error that is not the database's is the write's own fault if the connection lives.
		if _, err := a.Exec(ctx, "ROLLBACK TO SAVEPOINT sqlcache_write", nil); err != nil {
			return nil, err
		} else if fault == dialect.Blocked {
			return nil, cause
		}
	} else if rows == 0 {
		if cause, err = a.checkGone(ctx, w); err != nil {
			return nil, err
		}
	}
	if a.careful {
		_, err = a.Exec(ctx, "RELEASE SAVEPOINT sqlcache_write", nil)
	}
	return cause, err
}

func (a *attempt) checkGone(ctx context.Context, w *journal.Write) (cause, err error) {
	if g := a.Grammar(); g.CountsChanges {
		text, args := selection("1", w).Spell(g.Placeholder)
		if rows, err := a.Ask(ctx, text, args); err != nil || len(rows) > 0 {
			return nil, err
		}
	}
	return errGone, nil
}

func selection(outputs string, w *journal.Write) (t journal.Text) {
	t.AddSQL("SELECT " + outputs + " FROM " + w.Table + " WHERE ")
	t.Add(w.Where)
	t.AddSQL(" LIMIT 2")
	return t
}
