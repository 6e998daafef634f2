package my

import (
	"context"
	"database/sql"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// A transaction is what a session knows of its own. The zero value is none.
type transaction struct {
	// open is set if statements do not commit by themselves, as under autocommit=0.
	open bool
	// unsure is set if even open may be wrong. Until a probe settles it, each
	// statement is treated both as committing and as left pending.
	unsure bool
	// relaxed is set if it is known to be READ COMMITTED.
	relaxed bool
	// underway is set if it has run a statement that uses a table, and hasRead if one was a plain read.
	underway, hasRead bool
	// fresh is set if no statement has been run on the connection.
	fresh bool
	// primed is set if the next one may have an isolation level of its own.
	primed  bool
	pending *store.Write // nil if nothing has been written
}

// A control is what a statement does to the transaction.
type control uint8

const (
	noControl control = iota
	begin             // which commits the one before
	commit
	rollback
	// A script may do any of these, any number of times.
	script
)

const readCommitted = "READ-COMMITTED"

// refusal returns why reads cannot use the cache now, if they cannot.
func (s *session) refusal() reason.Reason {
	tx := &s.tx
	switch {
	case s.locked:
		return reason.Locking
	case tx.unsure || tx.primed || tx.open && !tx.relaxed,
		!tx.open && (s.settings == nil || s.settings.isolation == "READ-UNCOMMITTED"):
		return reason.Isolation
	default:
		return ""
	}
}

// pend adds to a copy if the changes so far have been fenced, since readers may still be looking at them.
func (s *session) pend(w *store.Write, fenced bool) {
	if before := s.tx.pending; before == nil || fenced {
		s.tx.pending = s.monitor.db.NewWrite()
		s.tx.pending.Include(before)
	}
	if w.ChangesSchema() { // which never waits for a commit
		s.tx.pending.AddEverything("")
	} else {
		s.tx.pending.Include(w)
	}
}

func (s *session) began(level sql.IsolationLevel) {
	inherits := level == sql.LevelDefault && !s.tx.primed && s.settings != nil && s.settings.isolation == readCommitted
	s.tx, s.locked = transaction{open: true, relaxed: inherits || level == sql.LevelReadCommitted}, false
}

func (s *session) ended() {
	if set := s.settings; set == nil || set.chains {
		s.tx = transaction{unsure: true, primed: s.tx.primed}
	} else {
		s.tx = transaction{open: !set.autocommit, relaxed: set.isolation == readCommitted}
	}
}

// probe settles an unsure transaction, if the connection will answer. Any error
// leaves one unsure: a deadlock rolls it back, and what follows commits at once.
func (s *session) probe(ctx context.Context) {
	tx := &s.tx
	if !tx.unsure {
		return
	}
	set := s.askSettings(ctx)
	switch {
	case set == nil:
		return
	case tx.fresh:
		*tx = transaction{open: !set.autocommit, relaxed: set.isolation == readCommitted}
		return
	}
	// Outside a transaction, a savepoint is gone as soon as it is made.
	_, err := s.conn.ExecContext(ctx, "SAVEPOINT sqlcache_probe", nil)
	if err == nil {
		_, err = s.conn.ExecContext(ctx, "RELEASE SAVEPOINT sqlcache_probe", nil)
	}
	const noSuchSavepoint = 1305
	switch number, _ := serverError(err); {
	case err == nil:
		tx.relaxed = tx.relaxed && (set.autocommit || set.isolation == readCommitted) // or else it may be a new one
		tx.open, tx.unsure = true, false
	case number == noSuchSavepoint:
		*tx = transaction{open: !set.autocommit, primed: tx.primed}
	}
}
