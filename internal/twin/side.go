package twin

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A side is one of the twins while a case runs.
type side struct {
	database database
	driver   string
	dsn      string
	prepared bool

	handles  [2]*sql.DB
	owners   []*sql.DB
	sessions map[string]*session
}

// A session is a pinned connection.
type session struct {
	db         *sql.DB
	conn       *sql.Conn
	tx         *sql.Tx              // if begun by BeginTx
	statements map[string]*sql.Stmt // nil when statements run directly
}

// session opens the named session on first use. Session c has a handle of its own.
func (s *side) session(ctx context.Context, name string) (*session, error) {
	if sess := s.sessions[name]; sess != nil {
		return sess, nil
	}
	handle := &s.handles[0]
	if name == "c" {
		handle = &s.handles[1]
		if len(s.owners) > 0 { // a newcomer would take over some results, and lack them
			*handle, s.owners = s.owners[0], s.owners[1:]
		}
	}
	var err error
	if *handle == nil {
		if *handle, err = sql.Open(s.driver, s.dsn); err != nil {
			return nil, err
		}
	}
	sess := &session{db: *handle}
	if sess.conn, err = sess.db.Conn(ctx); err != nil {
		return nil, err
	}
	if s.awaitOwners(); s.prepared {
		sess.statements = map[string]*sql.Stmt{}
	}
	s.sessions[name] = sess
	return sess, nil
}

func (s *side) close() error {
	var errs []error
	for _, sess := range s.sessions {
		if sess.tx != nil {
			errs = append(errs, sess.tx.Rollback())
		}
		// SQLite does not let go of a file while a statement on it is open.
		for _, stmt := range sess.statements {
			_ = stmt.Close() // fails in an aborted transaction
		}
		if err := sess.conn.Close(); !errors.Is(err, sql.ErrConnDone) {
			errs = append(errs, err)
		}
	}
	for _, db := range s.handles {
		if db != nil {
			errs = append(errs, db.Close())
		}
	}
	return errors.Join(append(errs, s.closeOwners())...)
}

// hits is summed over the side's handles.
func (s *side) hits() (n uint64) {
	for _, db := range s.handles {
		n += stats(db).Hits
	}
	return n
}

// lockedOut reports whether a read waited in vain for a lock of
// cache_coherence=locking that an open transaction still holds.
func (s *side) lockedOut(before, after sqlcache.Stats) bool {
	return after.Locks != nil && after.Locks.Timeouts > before.Locks.Timeouts && slices.ContainsFunc(s.handles[:], func(db *sql.DB) bool {
		return db != nil && stats(db).Locks.Open > 0
	})
}

// stats returns zeros for a handle that is bare or was never opened.
func stats(db *sql.DB) sqlcache.Stats {
	if db != nil {
		if cache, err := sqlcache.From(db); err == nil {
			return cache.Stats()
		}
	}
	return sqlcache.Stats{}
}

// call makes the one call that a step stands for.
func (s *session) call(ctx context.Context, v verb, text string, args []any) answer {
	if v == verbTx {
		return failed("tx", s.transact(ctx, text))
	}
	stmt, err := s.prepare(ctx, text)
	if err != nil {
		return failed("Prepare", err)
	}
	if v == verbExec {
		result, err := stmt.ExecContext(ctx, args...)
		if err != nil {
			return failed("Exec", err)
		}
		return resultAnswer(result)
	}
	rows, err := stmt.QueryContext(ctx, args...)
	if err != nil {
		return failed("Query", err)
	}
	a := rowsAnswer(rows, v == verbFirst)
	if a.joins = strings.Contains(text, " JOIN "); !ordered(text) {
		slices.Sort(a.rows)
	}
	return a
}

type statement interface {
	ExecContext(ctx context.Context, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, args ...any) (*sql.Rows, error)
}

// prepare keeps each statement for the whole case, so that it meets whatever
// changes of schema and settings follow. PostgreSQL cannot prepare a script.
func (s *session) prepare(ctx context.Context, text string) (statement, error) {
	if s.statements == nil || strings.Contains(text, "; ") {
		return direct{s.conn, text}, nil
	}
	if stmt := s.statements[text]; stmt != nil {
		return stmt, nil
	}
	stmt, err := s.conn.PrepareContext(ctx, text)
	if err != nil {
		return nil, err
	}
	s.statements[text] = stmt
	return stmt, nil
}

// direct is a statement that is sent anew on each call.
type direct struct {
	conn *sql.Conn
	text string
}

func (d direct) ExecContext(ctx context.Context, args ...any) (sql.Result, error) {
	return d.conn.ExecContext(ctx, d.text, args...)
}

func (d direct) QueryContext(ctx context.Context, args ...any) (*sql.Rows, error) {
	return d.conn.QueryContext(ctx, d.text, args...)
}

var txOptions = map[string]*sql.TxOptions{
	"begin":                 nil,
	"begin read only":       {ReadOnly: true},
	"begin read committed":  {Isolation: sql.LevelReadCommitted},
	"begin repeatable read": {Isolation: sql.LevelRepeatableRead},
	"begin serializable":    {Isolation: sql.LevelSerializable},
}

// transact goes through database/sql's own transaction calls. The statements
// in between still use s.conn, which is the same connection to the driver.
func (s *session) transact(ctx context.Context, action string) (err error) {
	tx := s.tx
	options, begins := txOptions[action]
	switch {
	case begins && tx == nil:
		s.tx, err = s.conn.BeginTx(ctx, options)
		return err
	case action == "commit" && tx != nil:
		s.tx = nil
		return tx.Commit()
	case action == "rollback" && tx != nil:
		s.tx = nil
		return tx.Rollback()
	}
	return fmt.Errorf("cannot %s here", action)
}
