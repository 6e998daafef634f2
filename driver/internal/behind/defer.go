package behind

import (
	"context"
	"crypto/sha256"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const (
	// Each hit looks at every fence, and a lease has room to list only a few.
	guardedRows, guardedRowsWithPeers = 32, 4
	// rowLifetime is the longest that a row is believed in, since another program may delete it.
	rowLifetime = time.Minute
	// incrementsOnly is listed among a fence's columns if its writes all commute.
	incrementsOnly = "(increments)"
)

// An Outcome is what Defer has done with a statement. If it has no Result, the
// statement is to be sent.
type Outcome struct {
	Result driver.Result
	// Refusal is why a marked statement is to be sent. Otherwise it is zero.
	dialect.Refusal
	// Clear is set if it need wait for no other write.
	Clear bool
}

func through(why reason.Reason, detail string) Outcome {
	return Outcome{Refusal: dialect.Refusal{Reason: why, Detail: detail}}
}

// Defer acknowledges a statement without sending it, if it is marked for that and qualifies.
func (q *Queue) Defer(ctx context.Context, s Session, step dialect.Step, hinted bool) (Outcome, error) {
	u, refusal := q.qualify(ctx, s, step, hinted)
	if u == nil {
		return Outcome{Refusal: refusal}, nil
	}
	b, refusal := q.backlog(ctx)
	switch {
	case b == nil:
		return Outcome{Refusal: refusal}, nil
	case !b.serves(u.writer):
		return through(reason.Session, ""), nil
	case int64(len(step.Text)+u.argumentBytes) > q.store.BacklogRoom()/4:
		return through(reason.JournalFull, "it is too large"), nil
	}
	if err := q.awaitRivals(ctx, s, u); err != nil {
		return Outcome{}, err
	}
	row, why := q.findRow(ctx, s, u)
	if row == "" {
		return Outcome{Refusal: dialect.Refusal{Reason: why}, Clear: why == reason.NoRow}, nil
	}
	u.write.Row = row
	if err := ctx.Err(); err != nil {
		return Outcome{}, err
	}

	c := q.claim(ctx, s, u)
	w, fresh, err := b.add(ctx, &u.write, c)
	switch {
	case ctx.Err() != nil && err != nil:
		return Outcome{}, ctx.Err()
	case errors.Is(err, errFull):
		return through(reason.JournalFull, ""), nil
	case err != nil:
		return through(reason.JournalFailed, describeLocal(err)), nil
	}
	if _, bytes := b.load(); bytes > c.room/2 || fresh && w.demanded(b) {
		q.demand()
	} else if fresh {
		signal(q.arrived)
	}
	if b.journal.Sync(w.Seq) != nil {
		// It may be on the disk all the same, so it can be sent only with the marker.
		if err := b.outcome(ctx, w, q.demand); err != nil {
			q.counts.deferred.Add(1)
			return Outcome{}, err
		}
	}
	q.counts.deferred.Add(1)
	return Outcome{Result: s.Acknowledge(context.WithoutCancel(ctx))}, nil
}

// demanded reports whether a reader asked for a flush before there was anything to flush.
func (w *waiting) demanded(b *backlog) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return w.guard.fence.Demanded()
}

// Explain says what Defer would do with a statement, if its row is there.
func (q *Queue) Explain(ctx context.Context, s Session, step dialect.Step, hinted bool) (deferred bool, why dialect.Refusal) {
	u, refusal := q.qualify(ctx, s, step, hinted)
	if b, h := q.own.Load(), q.hitch.Load(); u != nil && h != nil {
		return false, h.Refusal
	} else if u != nil && b != nil && !b.serves(u.writer) {
		return false, dialect.Refusal{Reason: reason.Session}
	}
	return u != nil, refusal
}

// qualify returns no update, and no refusal, for a statement that is not marked.
func (q *Queue) qualify(ctx context.Context, s Session, step dialect.Step, hinted bool) (*update, dialect.Refusal) {
	refuse := func(why reason.Reason, detail string) (*update, dialect.Refusal) {
		return nil, dialect.Refusal{Reason: why, Detail: detail}
	}
	c, refusal := s.Candidate(ctx, step, hinted)
	switch {
	case c == nil && (refusal.Reason == "" || refusal.Reason == reason.BadHint):
		return nil, refusal
	case q.folder == "":
		return refuse(reason.NoJournal, "")
	case q.options.Mode != sqlcache.ModeOn:
		return refuse(reason.ModeOff, "cache_mode="+string(q.options.Mode))
	case c == nil:
		return refuse(refusal.Reason, refusal.Detail)
	}
	p := &parser{grammar: s.Grammar(), tokens: c.Tokens}
	schema, name := p.table()
	if p.refusal.Reason == "" {
		p.target, p.refusal = q.known.target(ctx, s, c.View, schema, name)
	}
	if p.refusal.Reason == "" {
		p.now = sync.OnceValue(func() time.Time { return q.known.now(ctx, s).UTC() })
		p.rest(len(step.Args))
	}
	if c.CountsChanges && !p.changes {
		p.refuse(reason.ChangedRows, "")
	}
	if p.refusal.Reason != "" {
		return refuse(p.refusal.Reason, p.refusal.Detail)
	}
	if !q.known.accepts(ctx, s, c, step) {
		return refuse(reason.Rejected, "")
	}
	p.graph, p.identify, p.view, p.writer = p.target.Name, p.target.Identify, c.View, c.Identity
	return &p.update, dialect.Refusal{}
}

// serves reports whether a flush would make a session's writes just as the session would.
func (b *backlog) serves(id dialect.Identity) bool {
	return id.Database == b.journal.Database && id.Role == b.journal.Role && slices.Equal(id.Settings, b.journal.Settings)
}

// footprint is that of a read of some of the row's columns.
func (u *update) footprint(reads odg.Columns) odg.Footprint {
	conditions := []odg.Predicate{odg.Maybe()}
	for _, cell := range u.pinned {
		conditions = append(conditions, odg.In(cell.Column, cell.Value))
	}
	return odg.Footprint{{Table: u.graph, Reads: reads, Where: odg.And(conditions...)}}
}

// awaitRivals has the writes sent that this one must not overtake. Its own
// backlog keeps its order, and increments may come in any.
func (q *Queue) awaitRivals(ctx context.Context, s Session, u *update) error {
	presence, whole := u.footprint(odg.ColumnsOf(u.tested...)), u.footprint(odg.AllColumns())
	return q.await(ctx, s, slices.DeleteFunc(q.store.DeferredFences(), func(f *store.Fence) bool {
		return !f.Bears(presence) && (f.RaisedBy(q.store) || !f.Bears(whole) || u.commutes && commutes(f))
	}))
}

func commutes(f *store.Fence) bool {
	return !slices.ContainsFunc(f.Notice().Changes, func(c odg.Change) bool { return !slices.Contains(c.Changed.Names(), incrementsOnly) })
}

// findRow returns the name of the one row that the write is to, or why there is none.
func (q *Queue) findRow(ctx context.Context, s Session, u *update) (string, reason.Reason) {
	text := selection(u.identify, &u.write)
	query, args := text.Spell(s.Grammar().Placeholder)
	key := store.Key{View: u.view, Text: "\x00" + query, Args: strconv.AppendUint(nil, q.counts.refused.Load(), 36)} // a row may have gone
	key.Args, _ = dialect.AppendKey(key.Args, args)
	lifetime := rowLifetime
	if q.options.TTL > 0 {
		lifetime = min(lifetime, q.options.TTL)
	}
	return q.store.Fact(ctx, &key, u.footprint(odg.ColumnsOf(u.tested...)), lifetime, func() (string, reason.Reason) {
		switch rows, err := s.Ask(ctx, query, args); {
		case err != nil:
			return "", reason.Rejected
		case len(rows) == 0:
			return "", reason.NoRow
		case len(rows) > 1:
			return "", reason.NotKeyed
		default:
			return fmt.Sprintf("%.12x", sha256.Sum256([]byte(rows[0][0]))), ""
		}
	})
}

func (q *Queue) claim(ctx context.Context, s Session, u *update) claim {
	columns := u.changed
	if u.commutes {
		columns = append(slices.Clip(columns), incrementsOnly)
	}
	change := odg.Change{Table: u.graph, Verb: odg.Update, Changed: odg.ColumnsOf(columns...)}
	c := claim{key: guardKey{table: u.graph.Name, columns: fmt.Sprintf("%q", change.Changed.Names())}, rows: guardedRows, room: q.store.BacklogRoom()}
	for _, cell := range u.pinned {
		c.key.row += strconv.Quote(cell.Column) + strconv.Quote(cell.Value.String())
	}
	if _, peers := s.Peers(); peers != nil {
		c.rows, c.peers = guardedRowsWithPeers, peers.Lease()
	}
	c.raise = func(anyRow bool) (*store.Fence, error) {
		if !anyRow {
			change.Old, change.New = u.pinned, u.pinned
		}
		return q.raise(ctx, s, change)
	}
	return c
}

// raise fences a change, here and at the peers, until its writes are flushed.
func (q *Queue) raise(ctx context.Context, s Session, change odg.Change) (*store.Fence, error) {
	if err := s.Mature(ctx); err != nil {
		return nil, err
	}
	db, peers := s.Peers()
	w := db.NewWrite()
	w.Add(db.Generation(), change, "")
	f := q.store.Defer(w, q.demand)
	if err := peers.Announce(ctx, f); err != nil {
		f.Release(nil)
		return nil, err
	}
	return f, nil
}
