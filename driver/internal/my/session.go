package my

import (
	"bytes"
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

var _ dialect.Recaller = (*session)(nil)

type session struct {
	dialect *Dialect
	monitor *monitor
	conn    *conn
	thread  string

	firstGrants  string // empty if they are not known
	reauthorised bool
	enlistment   enlistment

	settings *settings // nil if they may have changed
	mode     lexMode   // as last known
	id       *identity // likewise nil
	writer   writer    // as last found
	tx       transaction
	locked   bool // it may have locked tables, and so be unable to read others
	// temporary says which names have been found to be temporary tables. It is nil if there can be none.
	temporary map[name]bool
	prepared  meanings
	lastHit   recollection
	orphans   []*store.Orphan // of this connection, should it turn out to be alive
}

func (s *session) View() (*store.View, *store.Write) {
	if !s.id.current() || s.refusal() != "" || s.temporary != nil || s.prepared.differFrom(s.id.meaning) {
		return nil, nil
	}
	return s.id.view, s.tx.pending
}

func (s *session) Peers() (*store.Database, *coherence.Member) {
	return s.monitor.db, s.monitor.roster.peers()
}

func (s *session) Uncommitted() *store.Write { return s.tx.pending }
func (s *session) InTransaction() bool       { return s.tx.open && !s.tx.unsure }

func (*session) Hit()   {}
func (*session) Reset() {}

func (s *session) Close() { s.dialect.Leave(s.monitor.server) }

// A recollection is a read that the server did not see.
type recollection struct {
	text     string
	args     []driver.NamedValue
	prepared bool
}

// Recall implements dialect.Recaller.
func (s *session) Recall(text string, args []driver.NamedValue, prepared bool) {
	kept := s.lastHit.args[:0]
	kept = append(kept, args...)
	for i := range kept {
		if b, ok := kept[i].Value.([]byte); ok {
			kept[i].Value = bytes.Clone(b)
		}
	}
	s.lastHit = recollection{text, kept, prepared}
}

// replay runs the last statement after all, if it was a hit, for one that asks
// how many rows it found or what it warned of. Any fault is left for that one to meet.
func (s *session) replay(ctx context.Context) {
	hit := s.lastHit
	if hit.text == "" {
		return
	}
	query := func() (driver.Rows, error) { return s.conn.QueryContext(ctx, hit.text, hit.args) }
	if hit.prepared {
		prepared, err := s.conn.prepare(ctx, hit.text)
		if err != nil {
			return
		}
		defer prepared.Close()
		query = func() (driver.Rows, error) { return prepared.QueryContext(ctx, hit.args) }
	}
	if rows, err := query(); err == nil {
		_ = rows.Close() // which reads them all
	}
}

func (s *session) Analyse(ctx context.Context, text string, args []driver.NamedValue, prepared bool) (dialect.Statement, error) {
	st := &statement{session: s, args: args}
	st.source, st.id = s.understand(ctx, text)
	if !st.source.diagnoses && !st.source.ends {
		s.probe(ctx)
	}
	st.compile(ctx)
	if c := st.compiled; prepared && !st.source.nameless && (s.settings == nil || s.prepared.of(text) != s.settings.meaning) {
		switch st.outdated = true; {
		case st.source.modal, c.resolved && (c.control != noControl || c.primes):
			st.compiled = reparsed
		case c.resolved:
			st.compiled = misnamed
		}
	}
	return st, nil
}

// understand reads a text as the session would, and finds the identity that its names need.
func (s *session) understand(ctx context.Context, text string) (src *source, id *identity) {
	src = s.dialect.source(text, s.mode)
	switch {
	case src.diagnoses && s.lastHit.text == "":
		if s.id.current() {
			id = s.id
		}
	case !src.nameless:
		id = s.identify(ctx)
	case src.modal:
		s.askSettings(ctx)
	}
	if src.mode != s.mode {
		src = s.dialect.source(text, s.mode)
	}
	return src, id
}

func (s *session) Begin(ctx context.Context, opts driver.TxOptions) (dialect.Run, error) {
	s.probe(ctx)
	return (&statement{session: s, compiled: &compiled{control: begin}, level: sql.IsolationLevel(opts.Isolation)}).Start(ctx, dialect.Verbatim)
}

var commitCall, rollbackCall = &compiled{control: commit}, &compiled{control: rollback}

func (s *session) Finish(commits bool) (dialect.Run, error) {
	st := &statement{session: s, compiled: rollbackCall}
	if commits {
		st.compiled = commitCall
	}
	return st.Start(context.Background(), dialect.Verbatim)
}

func (s *session) Prepare(ctx context.Context, text string) (stream bool, err error) {
	if src := s.dialect.source(text, s.mode); !src.nameless {
		meaning := unknownMeaning
		if !src.diagnoses {
			s.askSettings(ctx)
		}
		if s.settings != nil {
			meaning = s.settings.meaning
		}
		s.prepared.add(text, meaning)
	}
	return false, nil
}

// Failed has nothing to note: no error outside a statement ends a transaction and keeps the connection.
func (*session) Failed(error) {}

func (s *session) Raw(f func() error) (err error) {
	run, err := (&statement{session: s, compiled: rawAccess}).Start(context.Background(), dialect.Verbatim)
	if err != nil {
		return err
	}
	// Even a nil error does not show that all that f sent has been answered.
	defer run.End(-1, problem("the connection was used directly"))
	return f()
}

func (s *session) Invalidate(ctx context.Context, tables []string) error {
	w := s.monitor.db.NewWrite()
	if len(tables) == 0 {
		w.AddSchema(reason.Manual)
	}
	for _, table := range tables {
		t := lex(table, lexMode{ansiQuotes: true})
		n, end := t.nameAt(0)
		if t.at(0).kind != identifier || end != len(t.list) || t.odd != "" {
			return fmt.Errorf("sqlcache: %q is not a table's name", table)
		}
		c := newCompiler(ctx, s.monitor, s.identify(ctx))
		c.why = reason.Manual
		if c.writeAnyhow(reference{name: n}); len(c.out.strangers) > 0 {
			if c.table(n) == nil {
				return fmt.Errorf("sqlcache: there is no table or view %q", table)
			}
			c.out.widen(reason.Manual)
		}
		c.out.addTo(w, c.out.generation)
	}
	fence, err := s.raise(ctx, w)
	fence.ReleaseAll()
	return err
}

// isTemporary asks the server, which has no list of them, about one name. If it
// cannot, the answer is the one that the caller gives as safe.
func (s *session) isTemporary(ctx context.Context, n name, safe bool) bool {
	const mostKept = 1024
	if is, known := s.temporary[n]; known || s.temporary == nil {
		return is
	}
	rows, err := dialect.Ask(ctx, s.conn, "SHOW CREATE TABLE "+n.quoted())
	const denied, missing = 1142, 1146
	if number, _ := serverError(err); err != nil && number != denied && number != missing {
		return safe
	}
	if len(s.temporary) >= mostKept {
		clear(s.temporary)
	}
	// A results character set such as UTF-16 spreads the letters out.
	s.temporary[n] = slices.ContainsFunc(rows, func(row []string) bool {
		return strings.HasPrefix(strings.ReplaceAll(row[1], "\x00", ""), "CREATE TEMPORARY")
	})
	return s.temporary[n]
}
