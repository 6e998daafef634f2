package my

import (
	"context"
	"database/sql"
	"database/sql/driver"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A run is a statement under way.
type run struct {
	*statement
	changes []odg.Change // of compiled.write, judged by the text
	write   *store.Write // all that the text allows for; nil if nothing
	fence   *store.Fence
	ids     []odg.Value // that the server has said it gave to new rows
}

func (st *statement) bind() *run {
	r := &run{statement: st}
	if w := st.compiled.write; w != nil {
		values := st.bindings()
		r.changes = w.changes(&values)
	}
	return r
}

// textWrite returns the run's changes together with their side effects.
func (r *run) textWrite() *store.Write {
	c, db := r.compiled, r.session.monitor.db
	redefined := c.runsCode && (db.SchemaChanging() || db.Generation() != c.generation) // it may have a new body by now
	if c.write == nil && !c.writesElsewhere() && !redefined {
		return nil
	}
	w := db.NewWrite()
	if redefined {
		w.AddEverything(reason.Schema)
	}
	if c.addTo(w, c.generation); r.strays {
		w.AddEverything(reason.UnknownName)
	}
	if c.write != nil {
		c.write.addTo(w, c.generation, r.changes)
	}
	return w
}

func (st *statement) Start(ctx context.Context, _ dialect.Call) (_ dialect.Run, err error) {
	s, c := st.session, st.compiled
	r := st.bind()
	r.write = r.textWrite()
	if c.control == begin {
		s.askSettings(ctx) // for its isolation level
	}

	var committing *store.Write
	switch {
	case c.control == rollback:
	case c.control == begin || c.control == commit:
		committing = s.tx.pending
	case c.control == script || s.tx.unsure:
		committing = s.monitor.db.NewWrite()
		committing.Include(s.tx.pending)
		committing.Include(r.write)
	case !s.tx.open:
		committing = r.write
	}
	// Within a transaction, a new member does its waiting before it holds any lock.
	if committing.Empty() && !r.write.Empty() {
		if err := s.mature(ctx); err != nil {
			return nil, err
		}
	}
	if r.fence, err = s.raise(ctx, committing); err != nil {
		s.pend(nil, true)
		return nil, err
	}
	if st.source != nil && st.source.diagnoses {
		s.replay(ctx)
	}
	if s.lastHit.text = ""; c.write != nil && c.write.counted != nil {
		s.conn.watcher = r
	}
	return r, nil
}

func (*run) Rewrite() *dialect.Rewrite { return nil }
func (*run) Image([]driver.Value)      {}

func (r *run) result(result driver.Result) {
	if id, err := result.LastInsertId(); err == nil && id > 0 && len(r.compiled.write.values) == 1 {
		r.ids = append(r.ids, r.compiled.write.counted.scalar.Result(id))
	}
}

func (r *run) row(values []driver.Value) {
	if w := r.compiled.write; w.counter >= 0 && w.counter < len(values) && len(r.ids) <= len(w.values) {
		r.ids = append(r.ids, w.counted.scalar.Result(values[w.counter]))
	}
}

func (r *run) End(affected int64, err error) (retry bool) {
	s, c := r.session, r.compiled
	s.conn.watcher = nil
	if err == nil {
		// A trigger runs even for a row that stays as it was, but its writes are not among these.
		if c.write != nil {
			if c.write.returns || r.source.trailed {
				affected = -1
			}
			r.changes = c.write.narrow(r.changes, affected, r.ids)
			r.write = r.textWrite()
		}
		for _, o := range s.orphans { // the thread has moved on from those
			o.Release()
		}
		s.orphans = nil
	}
	autocommit := !s.tx.open && !s.tx.unsure && c.control == noControl
	closed := err == nil && (c.control == commit || c.control == begin)
	switch {
	case r.fence == nil:
	case err != nil && r.lost(err):
		s.orphans = append(s.orphans, s.monitor.abandon(r.fence, s.thread))
	case err == nil && autocommit:
		r.fence.Release(r.write)
	case closed:
		r.fence.Commit()
	default:
		r.fence.ReleaseAll()
	}
	if !autocommit && !closed && (r.fence != nil || !r.write.Empty()) {
		s.pend(r.write, r.fence != nil)
	}
	r.advance(err, autocommit)
	return false
}

// lost reports whether the statement may still be running, or be yet to arrive.
func (r *run) lost(err error) bool {
	// These can be sent while the thread is still at work.
	const shutdown, killed = 1053, 1927
	if number, sent := serverError(err); sent && number != shutdown && number != killed {
		return false
	}
	// A thread that answers has finished with all that was sent before.
	ctx, cancel := context.WithTimeout(context.Background(), askTimeout)
	defer cancel()
	return !r.session.conn.IsValid() || r.session.conn.Ping(ctx) != nil
}

// advance brings the session's state up to date.
func (r *run) advance(err error, autocommit bool) {
	s, c, tx := r.session, r.compiled, &r.session.tx
	tx.noteProgress(r.statement, err)
	if tx.fresh = false; c.altersSession {
		s.settings, s.id, tx.relaxed = nil, nil, false
	}
	if c.makesTemporary || c.schema != "" && s.temporary != nil {
		s.temporary = map[name]bool{}
	}
	s.reauthorised = s.reauthorised || c.altersAccess
	s.enlistment.doubted = s.enlistment.doubted || c.releasesLocks
	s.locked = (s.locked || c.locks) && (!c.unlocks || err != nil)
	tx.primed = c.primes || tx.primed && (!autocommit || err != nil || !c.innoDB)

	switch {
	case c.control == script:
		tx.unsure, tx.relaxed = true, false
	case err != nil:
		tx.unsure = tx.unsure || tx.open || c.control != noControl
		tx.primed = tx.primed || r.level != sql.LevelDefault
	case c.control == begin:
		s.began(r.level)
	case c.control != noControl:
		s.ended()
	}
}
