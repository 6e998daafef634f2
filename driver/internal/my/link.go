package my

import (
	"context"
	"sync"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

const (
	// askTimeout bounds the wait for a link's answer.
	askTimeout = 3 * time.Second
	// replacedRest is the pause between looks for a server that another has replaced.
	replacedRest = 5 * time.Second

	errOtherServer = problem("the connector now leads to another server or login")
	errNoAnswer    = problem("the server did not answer")
)

// linkSQL undoes whatever the DSN has set. If information_schema gives up
// waiting for a table, it leaves the table out, and only warns.
const linkSQL = `SET NAMES utf8mb4, sql_mode = '', autocommit = 1, completion_type = 0, sql_select_limit = 18446744073709551615,
	sql_big_selects = 1, sql_safe_updates = 0, sql_auto_is_null = 0, lock_wait_timeout = 86400, time_zone = '+00:00'`

// A link is one of a monitor's own connections, remade when it fails.
type link struct {
	monitor *monitor
	opened  func(ctx context.Context, c dialect.Conn) error
	resting store.Lease
	turn    chan struct{} // holds a token while conn is in use
	conn    dialect.Conn
	running sync.WaitGroup
}

func newLink(m *monitor, opened func(context.Context, dialect.Conn) error) *link {
	return &link{monitor: m, opened: opened, turn: make(chan struct{}, 1)}
}

// use calls f in a goroutine of its own. If ctx ends f goes on, since cancelling
// would cost the connection; so what f sets may be read only after a nil error.
func (l *link) use(ctx context.Context, f func(context.Context, dialect.Conn) error) error {
	limit, cancel := context.WithTimeout(l.monitor.ctx, askTimeout)
	select {
	case l.turn <- struct{}{}:
	case <-limit.Done():
		cancel()
		return errNoAnswer
	case <-ctx.Done():
		cancel()
		return ctx.Err()
	}
	done := make(chan error, 1)
	l.running.Go(func() {
		defer cancel()
		defer func() { <-l.turn }()
		idle := l.conn != nil
		err := l.try(limit, f)
		if err != nil && idle && l.conn == nil && limit.Err() == nil {
			err = l.try(limit, f)
		}
		if err != nil && limit.Err() != nil {
			err = errNoAnswer
		}
		done <- err
	})
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (l *link) try(ctx context.Context, f func(context.Context, dialect.Conn) error) (err error) {
	if l.conn == nil {
		if err = l.connect(ctx); err != nil {
			l.disconnect()
			return err
		}
	}
	err = f(ctx, l.conn)
	if _, refused := serverError(err); err != nil && !refused {
		l.disconnect()
	}
	return err
}

func (l *link) connect(ctx context.Context) error {
	m := l.monitor
	if l.resting.Holds(store.Now()) {
		return errOtherServer
	}
	raw, err := m.dialect.inner.Connect(ctx)
	if err != nil {
		return err
	}
	l.conn = raw.(*conn)
	s, _, err := identifyServer(ctx, l.conn)
	if err != nil {
		return err
	}
	replaced := s != m.server
	if m.replaced.Store(replaced); replaced {
		l.resting.Renew(store.Now().Add(replacedRest))
		return errOtherServer
	}
	for _, statement := range []string{linkSQL + ", " + s.timeLimit() + " = 0", "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED"} {
		if _, err := l.conn.ExecContext(ctx, statement, nil); err != nil {
			return err
		}
	}
	return l.opened(ctx, l.conn)
}

func (l *link) disconnect() {
	if l.conn != nil {
		_ = l.conn.Close() // it has nothing uncommitted
		l.conn = nil
	}
}

func (l *link) ask(ctx context.Context, query string) ([][]string, error) {
	var rows [][]string
	err := l.use(ctx, func(ctx context.Context, c dialect.Conn) (err error) {
		rows, err = dialect.Ask(ctx, c, query)
		return err
	})
	if err != nil {
		return nil, err
	}
	return rows, nil
}

// close is called once the monitor's context has ended, and nothing more will use the link.
func (l *link) close() {
	l.running.Wait()
	l.disconnect()
}
