package pg

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

const (
	// askTimeout bounds the wait for a link's answer.
	askTimeout = 3 * time.Second
	// replacedRest is the pause between looks for a server that another has
	// replaced. With several hosts in the DSN, it may yet be there.
	replacedRest = 5 * time.Second
)

var errOtherServer = errors.New("the connector now leads to another server")

// A link is one of a monitor's own connections, remade when it fails. As a
// connector it hides the inner one's Close, which is not ours to call.
type link struct {
	monitor *monitor
	opened  func(ctx context.Context, conn dialect.Conn) error
	pool    *sql.DB
	resting store.Lease
	turn    chan struct{} // holds a token while the connection is in use
}

func openLink(m *monitor, opened func(context.Context, dialect.Conn) error) *link {
	const mostStuck = 4
	l := &link{monitor: m, opened: opened, turn: make(chan struct{}, 1)}
	l.pool = sql.OpenDB(l)
	l.pool.SetMaxOpenConns(1 + mostStuck)
	l.pool.SetMaxIdleConns(1)
	return l
}

func (l *link) Driver() driver.Driver { return l.monitor.dialect.inner.Driver() }

func (l *link) Connect(ctx context.Context) (driver.Conn, error) {
	m := l.monitor
	if l.resting.Holds(store.Now()) {
		return nil, errOtherServer
	}
	raw, err := m.dialect.inner.Connect(ctx)
	if err != nil {
		return nil, err
	}
	conn := raw.(dialect.Conn) // as the user's connection was
	s, err := m.dialect.identifyServer(ctx, conn)
	if err == nil {
		replaced := s.id() != m.serverID
		m.replaced.Store(replaced)
		if m.roster.Load().peers().SetDormant(replaced); replaced {
			l.resting.Renew(store.Now().Add(replacedRest))
			err = errOtherServer
		} else {
			err = l.opened(ctx, conn)
		}
	}
	if err != nil {
		_ = conn.Close() // err is the cause
		return nil, err
	}
	return linkConn{conn}, nil
}

// A linkConn has no ResetSession, where a caller's hook may run anything.
type linkConn struct{ dialect.Conn }

func (c linkConn) CheckNamedValue(v *driver.NamedValue) error {
	if checker, ok := c.Conn.(driver.NamedValueChecker); ok {
		return checker.CheckNamedValue(v)
	}
	return driver.ErrSkip
}

// use runs query in a goroutine of its own, for two reasons. If ctx ends, the
// query goes on, since cancelling would cost the connection. And on a dead
// network lib/pq never returns, so after askTimeout it is left behind.
func (l *link) use(ctx context.Context, query func(context.Context) (sql.NullString, error)) (text sql.NullString, err error) {
	type answer struct {
		text sql.NullString
		err  error
	}
	m := l.monitor
	limit, cancel := context.WithTimeout(m.ctx, askTimeout)
	answered := make(chan answer, 1)
	m.start(func() {
		defer cancel()
		select {
		case l.turn <- struct{}{}:
		case <-limit.Done():
			return
		}
		stuck := context.AfterFunc(limit, func() { <-l.turn })
		text, err := query(limit)
		if stuck() {
			<-l.turn
		}
		answered <- answer{text, err}
	})
	select {
	case <-limit.Done():
	case <-ctx.Done():
		return text, ctx.Err()
	}
	select {
	case a := <-answered:
		return a.text, a.err
	default:
		return text, errNoAnswer
	}
}

var errNoAnswer = errors.New("the server did not answer")
