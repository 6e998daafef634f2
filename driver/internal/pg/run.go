package pg

import (
	"context"
	"database/sql/driver"
	"errors"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A run is a statement under way.
type run struct {
	*statement
	values  plan.Bindings
	changes [][]odg.Change // of each of compiled.writes, judged by the text
	write   *store.Write   // all that the text allows for; nil if nothing
	capture *capture       // nil unless the statement is rewritten
	fence   *store.Fence
	xid     string // of the transaction that it commits, if the feed will echo that
}

func (st *statement) bind() *run {
	r := &st.first
	if r.statement != nil {
		r = new(run)
	}
	r.statement = st
	if writes := st.compiled.writes; len(writes) > 0 {
		r.values, r.changes = st.bindings(), make([][]odg.Change, len(writes))
		for i, w := range writes {
			r.changes[i] = w.changes(&r.values)
		}
	}
	return r
}

// textWrite returns the run's changes together with their side effects.
func (r *run) textWrite() *store.Write {
	c, m := r.compiled, r.session.monitor
	unforeseen := r.unforeseen()
	if len(c.writes) == 0 && !c.writesElsewhere() && unforeseen == "" || r.session.standby && r.source != nil && r.source.selects {
		return nil
	}
	w := m.db.NewWrite()
	if c.addTo(w, m, c.generation); unforeseen != "" {
		w.AddEverything(unforeseen)
	}
	for i, changes := range r.changes {
		why := reason.NoImages
		if r.capture != nil && r.capture.overflowed {
			why = reason.TooManyRows
		}
		c.writes[i].addTo(w, c.generation, changes, why)
	}
	return w
}

// unforeseen returns why the statement may write where its analysis does not say, if it may.
func (st *statement) unforeseen() reason.Reason {
	c, m := st.compiled, st.session.monitor
	switch cat := m.latest.Load(); {
	case c.schema != "":
		return ""
	case st.renamed && (len(c.writes) > 0 || len(c.wide) > 0 || c.writesTemporary):
		return reason.Reparsed
	case c.defines && (!cat.current() || cat.EventTriggers):
		return reason.Trigger
	case c.followsCode && m.db.SchemaChanging(): // the function may have a new body by now
		return reason.Schema
	default:
		return ""
	}
}

func (st *statement) Start(ctx context.Context, how dialect.Call) (_ dialect.Run, err error) {
	s, c := st.session, st.compiled
	r := st.bind()
	r.write = r.textWrite()
	if st.mayRewrite(how) {
		if r.capture = newCapture(r); r.capture != nil && how == dialect.Exec && len(st.args) == 0 {
			r.capture.Option = s.dialect.client.ExecOption
		}
	}

	var committing *store.Write
	switch verb := c.control.verb; {
	case verb == rollback:
	case verb == commit && !s.tx.aborted && !s.tx.unsure:
		committing = s.tx.pending
		if r.xid, err = s.transactionID(ctx, c.control); err != nil {
			return nil, err
		}
	case verb >= script || s.tx.unsure:
		committing = s.monitor.db.NewWrite()
		committing.Include(s.tx.pending)
		committing.Include(r.write)
	case !s.tx.open:
		committing = r.write
	}
	// Within a transaction, a new member does its waiting before it holds any lock.
	if c.control.verb == begin && s.enlistment.impatient || s.tx.open && !r.write.Empty() {
		if err := s.roster.peers().Mature(ctx, s.enlistment.since); err != nil {
			return nil, err
		}
	}
	if r.fence, err = s.raise(ctx, committing); err != nil {
		s.detachPending()
		return nil, err
	}
	if r.capture != nil && len(r.capture.returned) > 0 {
		r.fence.Narrows()
	}
	return r, nil
}

// mayRewrite: a query must have rows to add columns to, and an Exec must have
// none, since the driver would now decode them.
func (st *statement) mayRewrite(how dialect.Call) bool {
	return st.compiled.rewritable && !st.instructed && !st.renamed && !st.rezoned && how != dialect.Verbatim &&
		(how == dialect.Query) == (st.source.clauses.returning > 0) && st.id.view.Coherent(store.Now())
}

func (r *run) Rewrite() *dialect.Rewrite {
	if r.capture == nil {
		return nil
	}
	return &r.capture.Rewrite
}

func (r *run) Image(values []driver.Value) { r.capture.add(values) }

// errUnwatched ends a run whose outcome nobody saw.
var errUnwatched = errors.New("the connection was used directly")

// An outcome is what is known of a statement when its call returns.
type outcome uint8

const (
	succeeded outcome = iota
	refused           // by the server, which has rolled it back
	finished          // one way or the other
	lost              // it may still be running, or yet to arrive
)

func (r *run) End(rows int64, err error) (retry bool) {
	s, c := r.session, r.compiled
	out := r.judge(err)
	if out == succeeded {
		r.narrow(rows)
		for _, o := range s.orphans { // the backend has moved on from those
			o.Release()
		}
		s.orphans = nil
	}
	autocommit := !s.tx.open && !s.tx.unsure && c.control.verb == noControl
	if r.fence != nil && out != succeeded {
		s.detachPending()
	}
	if out == succeeded {
		r.markFence()
	}
	switch {
	case r.fence == nil:
	case out == lost:
		s.orphans = append(s.orphans, s.monitor.abandon(r.fence, s.backend))
	case out == refused && (autocommit && !c.commits || c.control.verb == commit):
		r.fence.Release(nil)
	case out == succeeded && autocommit:
		r.fence.Release(r.write)
	case out == succeeded && c.control.verb == commit && !s.tx.unsure:
		r.fence.Commit()
	default:
		r.fence.ReleaseAll()
	}
	if !autocommit && !r.write.Empty() && (out != refused || c.control.verb >= script) {
		s.pending().Include(r.write)
	}
	r.advance(out, err)

	if err == nil || r.capture == nil || !autocommit {
		return false
	}
	// Our additions were checked against a catalog that another program may just
	// have changed. Errors of these classes come before anything is run.
	e, _ := s.dialect.client.ServerError(err)
	return !e.Nested && (strings.HasPrefix(e.Code, "42") || e.Code == "0A000" || e.Code == "26000")
}

func (r *run) judge(err error) outcome {
	if err == nil {
		return succeeded
	}
	s := r.session
	// Errors that end the connection can follow a commit.
	if e, ok := s.dialect.client.ServerError(err); ok && !strings.HasPrefix(e.Code, "08") && !strings.HasPrefix(e.Code, "57P") {
		return refused
	}
	if r.fence == nil {
		return lost
	}
	// A backend that answers has finished with all that was sent before.
	ctx, cancel := context.WithTimeout(context.Background(), askTimeout)
	defer cancel()
	if _, err := s.conn.ExecContext(ctx, ";", nil); err == nil {
		return finished
	}
	return lost
}

// narrow replaces what the text allowed for with what the statement did.
func (r *run) narrow(rows int64) {
	imaged := r.capture != nil && len(r.capture.returned) > 0
	switch {
	case !r.compiled.counted:
		return
	case rows == 0:
		r.changes[0] = nil
	case imaged && !r.capture.overflowed:
		r.changes[0] = r.capture.changes
	case !imaged && (rows != 1 || len(r.changes[0]) != 1):
		return
	case !imaged:
		r.changes[0][0].Certain = true
	}
	r.write = r.textWrite()
}

// advance brings the session's state up to date.
func (r *run) advance(out outcome, err error) {
	s, c := r.session, r.compiled
	if c.altersNames && s.tx.ranCode {
		s.pending().AddEverything(reason.Trigger) // a deferred one will now look its names up elsewhere
	}
	if src := r.source; s.tx.open && src != nil && (!src.nameless || src.locks || c.schema != "") {
		s.tx.underway = true
	}
	s.tx.ranCode = s.tx.ranCode || s.tx.open && c.followsCode && len(c.wide) > 0
	if c.altersIdentity || c.fetches && s.tx.altered { // a cursor's query runs as it is fetched
		s.id, s.tx.level = nil, unknownLevel
	}
	if c.altersIdentity || c.altersSettings {
		s.settings, s.tx.altered = nil, s.tx.open || c.control.verb >= script
	}
	if c.deallocates {
		s.prepared = nil
	}
	if c.unlocks {
		s.roster.withdraw(&s.enlistment)
	}
	switch verb := c.control.verb; {
	case out == succeeded:
		s.follow(c.control)
		s.remember(r.statement)
	case verb == commit && out == refused:
		s.endTransaction()
	case verb == noControl:
		s.Failed(err)
	default:
		s.doubt()
	}
}
