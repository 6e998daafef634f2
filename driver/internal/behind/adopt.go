package behind

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/journal"
	"github.com/sqlcache-go/sqlcache/odg"
)

// search adopts the journals whose owners have gone, and tries once to replay them.
// An error means that one which may be this database's has been left unfenced.
func (q *Queue) search(ctx context.Context) error {
	ids, err := q.folder.List()
	if err != nil {
		return err
	}
	maps.DeleteFunc(q.foreign, func(id string, _ time.Time) bool { return !slices.Contains(ids, id) })
	defer func() { q.counts.stranded.Store(int64(len(q.foreign))) }()
	ids = slices.DeleteFunc(ids, func(id string) bool {
		return time.Now().Before(q.foreign[id]) || slices.ContainsFunc(q.backlogs(), func(b *backlog) bool { return b.journal.ID == id })
	})
	if len(ids) == 0 || q.closed.Load() && q.searched.Load() {
		return nil
	}
	// Once there may be writes to flush, a neighbour that is paused must not hold those up.
	patience := stallPatience
	if q.searched.Load() {
		patience = restAfter
	}
	holding, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	defer q.folder.Hold(holding)()
	before := len(q.adopted)
	for _, id := range ids {
		if err = q.adopt(ctx, id); err != nil {
			break
		}
	}
	if len(q.adopted) > before {
		_ = q.flushAll(ctx) // their fences stay up until another try succeeds
	}
	return err
}

func (q *Queue) adopt(ctx context.Context, id string) error {
	o, err := q.folder.Adopt(id)
	if err != nil {
		q.leaveAlone(id, err.Error())
	}
	if o == nil {
		return nil
	}
	b, why, err := q.fenceOrphan(ctx, o)
	if b == nil {
		if o.Close(); why != "" {
			q.leaveAlone(id, why)
		}
		return err
	}
	if q.adopted = append(q.adopted, b); o.Damaged != "" {
		q.options.Logger.Error("sqlcache: a journal is damaged, and some of its writes may be lost; the others are replayed", "copy", o.Damaged)
	}
	return nil
}

func (q *Queue) leaveAlone(id, why string) {
	const pause = time.Minute
	if _, known := q.foreign[id]; !known {
		q.options.Logger.Warn("sqlcache: a journal that has lost its owner is left as it is", "folder", string(q.folder), "journal", id, "cause", why)
	}
	q.foreign[id] = time.Now().Add(pause)
}

// fenceOrphan returns a journal's backlog, or why it is not this handle's to replay.
func (q *Queue) fenceOrphan(ctx context.Context, o *journal.Orphan) (_ *backlog, why string, err error) {
	var l *link
	for range 2 { // an idle connection may have died
		if l, err = q.connect(ctx, nil); err != nil {
			return nil, "", err
		}
		if why, err = l.disowns(ctx, o); err == nil {
			break
		}
		l.broken = true
	}
	if why != "" || err != nil {
		return nil, why, err
	}
	b := &backlog{journal: o.Journal, grammar: l.Grammar(), adopted: true, guards: map[guardKey]*guard{}, count: len(o.Writes)}
	db, _ := l.Peers()
	for _, w := range o.Writes {
		key := guardKey{table: w.Graph}
		if b.guards[key] == nil {
			fence, err := q.raise(ctx, l, odg.Change{Table: db.Table(w.Graph), Verb: odg.Update, Changed: odg.AllColumns()})
			if err != nil {
				for _, g := range b.guards {
					g.fence.Release(nil)
				}
				return nil, "", err
			}
			b.guards[key] = &guard{key: key, fence: fence}
		}
		b.writes = append(b.writes, &waiting{Write: w, guard: b.guards[key]})
	}
	return b, "", nil
}

func (l *link) disowns(ctx context.Context, o *journal.Orphan) (why string, err error) {
	const elsewhere = "it is another database's"
	renamed := o.Database != l.identity.Database
	if renamed && !l.inherits(&o.Header) {
		return elsewhere, nil
	}
	mark, err := l.Marker(ctx, dialect.MarkerLock, o.ID, "")
	if err == nil { // no journal has this ID, so it only shows that we may write
		_, err = l.Marker(ctx, dialect.MarkerDrop, "0", "")
	}
	if err != nil {
		switch fault, code := l.Judge(err); {
		case fault == dialect.Refused || fault == dialect.ReadOnly:
			return "this connection may not write the markers: " + code, nil
		case fault == dialect.Blocked && (!renamed || mark != ""):
		case fault != dialect.Missing:
			return "", err
		}
	}
	if renamed && mark == "" {
		return elsewhere, nil
	}
	if o.Role == l.identity.Role {
		return "", nil
	}
	// A role with fewer privileges would have the writes refused.
	tried, g := map[string]bool{}, l.Grammar()
	for _, w := range o.Writes {
		shape := w.Table
		for _, a := range w.Set {
			shape += a.Column
		}
		if tried[shape] {
			continue
		}
		tried[shape] = true
		text, args := spell(w, g).Spell(g.Placeholder)
		if _, err := l.Ask(ctx, "EXPLAIN "+text, args); err != nil {
			if fault, code := l.Judge(err); fault == dialect.Refused || fault == dialect.Missing {
				return fmt.Sprintf("it is another role's, whose writes this one cannot make: %s", code), nil
			}
			return "", err
		}
	}
	return "", nil
}
