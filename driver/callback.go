package driver

import (
	"context"
	"database/sql/driver"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// A callingSession has the peers' copies called back at each statement of a
// transaction. A statement that commits does so under every scheme that fences.
type callingSession struct {
	dialect.Session
	called *store.Write // the open transaction's, once peers have heard of it
}

// follow is called whenever the transaction may have written more, or ended.
func (s *callingSession) follow(ctx context.Context) {
	w, open := s.Uncommitted(), s.InTransaction()
	if w != s.called || !open {
		s.withdraw()
	}
	if _, peers := s.Peers(); open && !w.Empty() {
		s.called = w
		peers.CallBack(ctx, w)
	}
}

func (s *callingSession) withdraw() {
	if _, peers := s.Peers(); s.called != nil {
		peers.Withdraw(s.called)
		s.called = nil
	}
}

func (s *callingSession) Analyse(ctx context.Context, text string, args []driver.NamedValue, prepared bool) (dialect.Statement, error) {
	st, err := s.Session.Analyse(ctx, text, args, prepared)
	return callingStatement{st, s}, err
}

func (s *callingSession) Finish(commit bool) (dialect.Run, error) {
	run, err := s.Session.Finish(commit)
	return callingRun{run, s, context.Background()}, err
}

func (s *callingSession) Raw(f func() error) error {
	defer s.follow(context.Background())
	return s.Session.Raw(f)
}

func (s *callingSession) Close() {
	s.withdraw()
	s.Session.Close()
}

type callingStatement struct {
	dialect.Statement
	session *callingSession
}

func (st callingStatement) Start(ctx context.Context, how dialect.Call) (dialect.Run, error) {
	run, err := st.Statement.Start(ctx, how)
	return callingRun{run, st.session, ctx}, err
}

type callingRun struct {
	dialect.Run
	session *callingSession
	ctx     context.Context // of its statement
}

func (r callingRun) End(rows int64, err error) (retry bool) {
	defer r.session.follow(r.ctx)
	return r.Run.End(rows, err)
}
