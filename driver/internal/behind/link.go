package behind

import (
	"context"
	"database/sql/driver"
	"errors"
	"io/fs"
	"slices"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/journal"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// A Session is one of a handle's connections.
type Session interface {
	dialect.Deferrer
	Peers() (*store.Database, *coherence.Member)
	InTransaction() bool
	Uncommitted() *store.Write
	// Ask runs a statement of which no cache need hear, and returns its rows as text.
	Ask(ctx context.Context, query string, args []driver.NamedValue) ([][]string, error)
}

// A Conn is a Session that is not the pool's.
type Conn interface {
	Session
	// Exec runs a statement as a user's would be, but at once, whatever is waiting.
	Exec(ctx context.Context, statement string, args []driver.NamedValue) (rows int64, err error)
	Disconnect()
}

// A link is the connection on which a queue flushes.
type link struct {
	Conn
	identity dialect.Identity
	broken   bool
	altered  bool // it has a journal's settings, and not those of identity
}

// connect returns a link that reads values as a journal's writers did, or as the connector has it for nil.
func (q *Queue) connect(ctx context.Context, h *journal.Header) (*link, error) {
	if l := q.link; l != nil && (l.broken || l.altered) {
		q.disconnect()
	}
	if q.link == nil {
		conn, err := q.open(ctx)
		if err != nil {
			return nil, err
		}
		q.link = &link{Conn: conn}
		if q.link.identity, err = conn.Dedicate(ctx); err != nil {
			q.disconnect()
			return nil, err
		}
	}
	l := q.link
	switch {
	case h == nil:
	case h.Database != l.identity.Database && !l.inherits(h):
		l.broken = true
		return nil, problem("the connector leads to another database now")
	case !slices.Equal(l.identity.Settings, h.Settings):
		l.altered = true
		for _, setting := range h.Settings {
			if _, err := l.Exec(ctx, setting, nil); err != nil {
				return nil, err
			}
		}
	}
	return l, nil
}

// inherits reports whether a journal's database may be this one, under an old name. Only its marker can show that it is.
func (l *link) inherits(h *journal.Header) bool {
	moved := l.Grammar().Moved
	return moved != nil && moved(h.Database)
}

func (q *Queue) disconnect() {
	if q.link != nil {
		q.link.Disconnect()
		q.link = nil
	}
}

// describe gives an error as it may be logged.
func (q *Queue) describe(err error) string {
	if _, own := errors.AsType[problem](err); !own && q.link != nil {
		switch fault, code := q.link.Judge(err); {
		case fault == dialect.Blocked:
			return string(errBlocked)
		case fault != dialect.Unsent:
			return code
		}
	}
	return describeLocal(err)
}

func describeLocal(err error) string {
	if own, ok := errors.AsType[problem](err); ok {
		return string(own)
	}
	if ofFile, ok := errors.AsType[*fs.PathError](err); ok {
		return ofFile.Error()
	}
	return "the database cannot be reached, or its driver cannot send the write"
}
