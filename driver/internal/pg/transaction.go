package pg

import (
	"context"
	"strings"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// A transaction is what a session knows of its own. The zero value is none.
type transaction struct {
	open    bool
	aborted bool
	// unsure is set if even open may be wrong. Until a probe settles it, each
	// statement is treated both as committing and as left pending.
	unsure  bool
	level   level
	pending *store.Write // nil if nothing has been written
	// altered is set if its end may undo a change of identity or settings.
	altered bool
	// ranCode is set if it has run a function that writes.
	ranCode bool
	// underway is set if it has run a statement that takes a snapshot or a lock.
	underway bool
	// owesSnapshot is set if it has had hits, but the server has seen no query.
	owesSnapshot bool
}

type level uint8

const (
	unknownLevel level = iota
	readCommitted
	stricter
)

func levelNamed(name string) level {
	if strings.HasPrefix(name, "read ") { // PostgreSQL's READ UNCOMMITTED is READ COMMITTED
		return readCommitted
	}
	return stricter
}

// A control is what a statement does to the transaction.
type control struct {
	verb      controlVerb
	savepoint string
	chain     bool
	deferred  bool // it is PREPARE TRANSACTION, whose commit comes later
	level     level
}

type controlVerb uint8

const (
	noControl controlVerb = iota
	begin
	commit
	rollback
	savepoint
	release
	rollbackTo
	// A script may do any of these, any number of times. If a closingScript
	// succeeds, it leaves no transaction open.
	script
	closingScript
)

// refusal returns why reads cannot use the cache now, if they cannot.
func (tx *transaction) refusal() reason.Reason {
	switch {
	case tx.aborted:
		return reason.Aborted
	case tx.pending.ChangesSchema():
		return reason.OwnWrite
	case tx.unsure || tx.open && tx.level != readCommitted:
		return reason.Isolation
	default:
		return ""
	}
}

func (s *session) pending() *store.Write {
	if s.tx.pending == nil {
		s.tx.pending = s.monitor.db.NewWrite()
	}
	return s.tx.pending
}

// detachPending is for a commit that did not happen: readers may still be
// looking at what was fenced, and the session may yet add to it.
func (s *session) detachPending() {
	if fenced := s.tx.pending; fenced != nil {
		s.tx.pending = nil
		s.pending().Include(fenced)
	}
}

// follow applies a control statement that succeeded.
func (s *session) follow(c control) {
	switch c.verb {
	case begin:
		switch {
		case s.tx.open || s.tx.unsure: // only a warning, but it may set the level
			s.id, s.tx.level = nil, unknownLevel
		case c.level == unknownLevel && s.id != nil:
			s.tx.level = s.id.defaultLevel
		default:
			s.tx.level = c.level
		}
		s.tx.open = true
	case commit, rollback, closingScript:
		level := s.tx.level
		if s.endTransaction(); c.chain {
			s.tx.open, s.tx.level = true, level
		}
	case savepoint:
		s.pending().Savepoint(c.savepoint)
	case release:
		s.pending().Release(c.savepoint)
	case rollbackTo:
		if s.pending().RollbackTo(c.savepoint); s.tx.altered {
			s.id = nil
		}
		s.tx.aborted = false
	case script:
		s.doubt()
	case noControl:
	}
}

func (s *session) endTransaction() {
	if s.tx.altered {
		s.id = nil
	}
	s.tx = transaction{}
}

func (s *session) doubt() {
	s.tx.unsure, s.tx.aborted = true, false
	if s.tx.pending != nil {
		s.tx.pending.ForgetSavepoints()
	}
}

// Failed also serves for a statement that controls no transaction.
func (s *session) Failed(err error) {
	if _, reported := s.dialect.client.ServerError(err); reported {
		s.tx.aborted = s.tx.open && !s.tx.unsure
	} else if s.tx.open {
		s.doubt()
	}
}

// probe settles an unsure transaction, if the connection will answer.
func (s *session) probe(ctx context.Context) {
	if !s.tx.unsure {
		return
	}
	switch status := s.status(ctx); status {
	case 'I':
		s.endTransaction()
	case 'T', 'E':
		s.tx.open, s.tx.aborted, s.tx.unsure = true, status == 'E', false
		s.id, s.tx.level, s.tx.altered = nil, unknownLevel, true
	}
}

func (s *session) status(ctx context.Context) byte {
	client := s.dialect.client
	if client.Status != nil {
		if status := client.Status(s.conn); status != 0 {
			return status
		}
	}
	// SAVEPOINT takes no snapshot, and fails differently in each other state.
	_, err := s.conn.ExecContext(ctx, "SAVEPOINT sqlcache_probe", nil)
	if err == nil {
		_, err = s.conn.ExecContext(ctx, "RELEASE sqlcache_probe", nil)
	}
	switch e, _ := client.ServerError(err); {
	case err == nil:
		return 'T'
	case e.Code == "25P01":
		return 'I'
	case e.Code == "25P02":
		return 'E'
	default:
		return 0
	}
}
