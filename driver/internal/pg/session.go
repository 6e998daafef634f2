package pg

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"strings"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

type session struct {
	dialect *Dialect
	monitor *monitor
	conn    dialect.Conn
	backend int64

	roster     *roster // nil without NATS
	enlistment enlistment

	standby        bool
	standbyChecked store.Lease
	resetAlters    bool

	id       *identity         // nil if it may have changed
	settings map[string]string // those that statements have named, quoted
	tx       transaction
	prepared map[string]string // the statements of PREPARE, by name
	meant    map[uint64]uint64 // see meaning.go
	orphans  []*store.Orphan   // of this connection, should it turn out to be alive
	recent   recent
}

func newSession(d *Dialect, conn dialect.Conn, m *monitor, srv server) *session {
	s := &session{dialect: d, monitor: m, conn: conn, backend: srv.Backend, standby: srv.Standby}
	s.resetAlters = d.client.ResetAlters != nil && d.client.ResetAlters(conn)
	return s
}

func (s *session) View() (*store.View, *store.Write) {
	if s.id == nil || s.tx.refusal() != "" {
		return nil, nil
	}
	return s.id.view, s.tx.pending
}

func (s *session) Peers() (*store.Database, *coherence.Member) { return s.monitor.db, s.roster.peers() }

func (s *session) Uncommitted() *store.Write { return s.tx.pending }
func (s *session) InTransaction() bool       { return s.tx.open && !s.tx.unsure }

func (s *session) Hit() { s.tx.owesSnapshot = s.tx.open }

func (s *session) Reset() {
	if s.resetAlters {
		s.id, s.prepared = nil, nil
		s.roster.withdraw(&s.enlistment)
	}
}

func (s *session) Close() {
	s.roster.withdraw(&s.enlistment)
	s.dialect.Leave(s.monitor.serverID)
}

func (s *session) Analyse(ctx context.Context, text string, args []driver.NamedValue, prepared bool) (dialect.Statement, error) {
	s.probe(ctx)
	s.noticePromotion(ctx)
	st := &statement{session: s, source: s.source(text), args: args}
	if option := s.dialect.client.Option; option != nil && len(args) > 0 {
		var replaces bool
		if st.instructed, replaces = option(args[0].Value); replaces {
			st.compiled = anything
			return st, nil
		}
	}
	err := st.compile(ctx)
	if err == nil && st.compiled.executes != "" {
		if inner, ok := s.prepared[st.compiled.executes]; ok {
			st.source, st.instructed = s.dialect.source(inner), true
			err = st.compile(ctx)
		}
	}
	if err == nil {
		st.checkMeaning(prepared || st.instructed)
	}
	if err == nil && st.compiled.setsIsolation && s.tx.owesSnapshot {
		// The bare driver's read took a snapshot, after which this statement fails.
		if _, err = s.conn.ExecContext(ctx, "SELECT", nil); err != nil {
			s.Failed(err)
		}
	}
	return st, err
}

// noticePromotion looks every second or so, between transactions.
func (s *session) noticePromotion(ctx context.Context) {
	if s.standby && !s.tx.open && !s.tx.unsure && !s.standbyChecked.Holds(store.Now()) {
		_ = s.checkStandby(ctx) // the user's statement meets the same fault
	}
}

func (s *session) checkStandby(ctx context.Context) error {
	srv, err := s.dialect.identifyServer(ctx, s.conn)
	if err == nil {
		if s.standby && !srv.Standby {
			s.id = nil
			s.monitor.becomePrimary()
		}
		s.standby = srv.Standby
		s.standbyChecked.Renew(store.Now().Add(dialect.PollInterval))
	}
	return err
}

func (s *session) Begin(ctx context.Context, opts driver.TxOptions) (dialect.Run, error) {
	s.noticePromotion(ctx)
	c := control{verb: begin}
	switch sql.IsolationLevel(opts.Isolation) {
	case sql.LevelDefault:
	case sql.LevelReadUncommitted, sql.LevelReadCommitted:
		c.level = readCommitted
	default:
		c.level = stricter
	}
	return s.startControl(ctx, c)
}

func (s *session) Finish(commits bool) (dialect.Run, error) {
	if commits {
		return s.startControl(context.Background(), control{verb: commit})
	}
	return s.startControl(context.Background(), control{verb: rollback})
}

func (s *session) startControl(ctx context.Context, c control) (dialect.Run, error) {
	st := &statement{session: s, compiled: &compiled{control: c}}
	return st.Start(ctx, dialect.Verbatim)
}

// Prepare runs the analysis of a COPY, which lib/pq starts at once. It does so
// only within a transaction, and pgx cannot feed one through database/sql.
func (s *session) Prepare(ctx context.Context, text string) (stream bool, err error) {
	if !s.dialect.client.StreamsCopy || !s.dialect.source(text).copies {
		return false, nil
	}
	st, err := s.Analyse(ctx, text, nil, false)
	if err != nil {
		return false, err
	}
	if s.tx.open || s.tx.unsure {
		s.pending().Include(st.(*statement).bind().textWrite())
	}
	return true, nil
}

func (s *session) Raw(f func() error) (err error) {
	st := &statement{session: s, compiled: rawAccess}
	run, err := st.Start(context.Background(), dialect.Verbatim)
	if err != nil {
		return err
	}
	// Even a nil error does not show that all that f sent has been answered.
	defer run.End(-1, errUnwatched)
	return f()
}

func (s *session) Invalidate(ctx context.Context, tables []string) error {
	w := s.monitor.db.NewWrite()
	if len(tables) == 0 {
		w.AddSchema(reason.Manual)
	}
	for _, table := range tables {
		t := lex(table)
		name, end := t.qualifiedName(0)
		if name.name == "" || end != len(t.list) || t.odd {
			return fmt.Errorf("sqlcache: %q is not a table's name", table)
		}
		id, err := s.identify(ctx)
		if err != nil {
			return err
		}
		c := newCompiler(ctx, s, id)
		c.why = reason.Manual
		c.writeAnyhow(name)
		if c.out.everything == reason.UnknownName {
			return fmt.Errorf("sqlcache: there is no table or view %q", table)
		}
		c.out.addTo(w, s.monitor, c.out.generation)
	}
	fence, err := s.raise(ctx, w)
	fence.ReleaseAll()
	return err
}

// remember notes what PREPARE and its kin have done.
func (s *session) remember(st *statement) {
	const maxPrepared = 1000
	c := st.compiled
	if len(s.prepared) >= maxPrepared {
		s.prepared = nil
	}
	if c.prepares == "" {
		return
	}
	t := lex(st.source.text)
	for i, tok := range t.list {
		if t.is(i, "as") {
			if s.prepared == nil {
				s.prepared = map[string]string{}
			}
			s.prepared[c.prepares] = strings.Clone(t.text[tok.end:])
			return
		}
	}
}
