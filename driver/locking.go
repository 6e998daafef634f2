package driver

import (
	"context"
	"database/sql/driver"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A lockingSession takes a lock from "sqlcache serve" before each read and write.
// One that gets none goes to the database all the same: fences, and not locks,
// keep results fresh.
type lockingSession struct {
	dialect.Session
	locker *coherence.Locker
	begun  bool // by BeginTx, so that Finish is sure to follow

	reading  bool // a query has asked for its lock, and has not returned
	readLock *coherence.Lock
}

// View keeps hits off the path that has no analysis, and so no footprint to lock.
func (*lockingSession) View() (*store.View, *store.Write) { return nil, nil }

func (s *lockingSession) inTransaction() bool { return s.begun || s.InTransaction() }

// answer is lookup.answer under a lock.
func (s *lockingSession) answer(ctx context.Context, l *lookup, part *store.Computation) (driver.Rows, error) {
	defer s.endRead()
	if s.beginRead(ctx, l.read.Plan.Footprint(&l.read.Bindings)) {
		return l.answer(ctx, part)
	}
	if part.Spoil(); ctx.Err() != nil {
		l.countBypass(reason.Cancelled)
		return nil, ctx.Err()
	}
	return l.bypass(ctx, reason.NoLock)
}

func (s *lockingSession) beginRead(ctx context.Context, f odg.Footprint) (locked bool) {
	s.reading, s.readLock = true, s.locker.Read(ctx, f, s.inTransaction())
	return s.readLock != nil
}

// endRead is for when a query returns. It does not wait for the rows to be closed,
// since their reader may well write on another connection first.
func (s *lockingSession) endRead() {
	if s != nil {
		s.readLock.Release()
		s.reading, s.readLock = false, nil
	}
}

// settle is called whenever the transaction may have ended, with the lock of any
// write that has. Under autocommit=0 one is always open, and only its changes
// show whether it is the same one.
func (s *lockingSession) settle(written *coherence.Lock) {
	if s.begun || s.InTransaction() && !s.Uncommitted().Empty() {
		written.Keep()
		return
	}
	written.Release()
	s.locker.EndTransaction()
}

func (s *lockingSession) Analyse(ctx context.Context, text string, args []driver.NamedValue, prepared bool) (dialect.Statement, error) {
	st, err := s.Session.Analyse(ctx, text, args, prepared)
	return lockingStatement{st, s}, err
}

func (s *lockingSession) Begin(ctx context.Context, opts driver.TxOptions) (dialect.Run, error) {
	run, err := s.Session.Begin(ctx, opts)
	return lockingRun{Run: run, session: s, begins: true}, err
}

func (s *lockingSession) Finish(commit bool) (dialect.Run, error) {
	s.begun = false
	run, err := s.Session.Finish(commit)
	if err != nil && !commit { // nothing more will be tried
		s.locker.EndTransaction()
	}
	return lockingRun{Run: run, session: s}, err
}

// Prepare locks what a COPY writes, since that has no Start.
func (s *lockingSession) Prepare(ctx context.Context, text string) (stream bool, err error) {
	if stream, err = s.Session.Prepare(ctx, text); !stream || err != nil {
		return stream, err
	}
	st, err := s.Session.Analyse(ctx, text, nil, false)
	if err != nil {
		return false, err
	}
	if changes := st.Changes(); len(changes) > 0 {
		s.settle(s.locker.Write(ctx, changes, s.inTransaction()))
	}
	return true, nil
}

func (s *lockingSession) Raw(f func() error) error {
	defer s.settle(nil)
	return s.Session.Raw(f)
}

func (s *lockingSession) Close() {
	s.Session.Close()
	s.locker.EndTransaction()
}

type lockingStatement struct {
	dialect.Statement
	session *lockingSession
}

func (st lockingStatement) Start(ctx context.Context, how dialect.Call) (dialect.Run, error) {
	s, r := st.session, lockingRun{session: st.session}
	if !s.reading && ctx.Err() == nil { // the inner driver has its own answer to a context that has ended
		if changes := st.changes(ctx); len(changes) > 0 {
			r.written = s.locker.Write(ctx, changes, s.inTransaction())
		} else if how == dialect.Query {
			s.beginRead(ctx, nil) // what it reads is not known, so it waits only for its turn
		}
		if err := ctx.Err(); err != nil {
			r.written.Release()
			return nil, err
		}
	}
	var err error
	if r.Run, err = st.Statement.Start(ctx, how); err != nil {
		r.written.Release()
	}
	return r, err
}

func (st lockingStatement) changes(ctx context.Context) []odg.Change {
	if f, ok := st.Statement.(dialect.Foreseer); ok {
		return f.Foresee(ctx)
	}
	return st.Changes()
}

type lockingRun struct {
	dialect.Run
	session *lockingSession
	written *coherence.Lock
	begins  bool
}

func (r lockingRun) End(rows int64, err error) (retry bool) {
	retry = r.Run.End(rows, err)
	r.session.begun = r.session.begun || r.begins && err == nil
	r.session.settle(r.written)
	return retry
}

// lookupComputed is Store.LookupComputed, under a lock on all that the value's queries read.
func (h *handle) lookupComputed(ctx context.Context, key *store.Key, outer *store.Computation) (value any, found bool, why reason.Reason) {
	if h.store.Options().Coherence == sqlcache.CoherenceLocking {
		footprint, found := h.store.ComputedFootprint(key)
		if !found {
			return nil, false, ""
		}
		release, locked := h.bus.LockRead(ctx, footprint)
		if !locked {
			return nil, false, reason.NoLock
		}
		defer release()
	}
	return h.store.LookupComputed(key, outer)
}
