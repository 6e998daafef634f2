package pg

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
)

var errOtherServer = errors.New("the connector now leads to another server")

// A link makes one of a monitor's own connections. It also hides the inner
// connector's Close, which is not ours to call.
type link struct {
	monitor *monitor
	opened  func(ctx context.Context, conn dialect.Conn) error
}

// openLink returns a pool of one connection to m's server.
func openLink(m *monitor, opened func(context.Context, dialect.Conn) error) *sql.DB {
	pool := sql.OpenDB(link{m, opened})
	pool.SetMaxOpenConns(1)
	return pool
}

func (l link) Driver() driver.Driver { return l.monitor.dialect.inner.Driver() }

func (l link) Connect(ctx context.Context) (driver.Conn, error) {
	m := l.monitor
	raw, err := m.dialect.inner.Connect(ctx)
	if err != nil {
		return nil, err
	}
	conn := raw.(dialect.Conn) // as the user's connection was
	s, err := m.dialect.identifyServer(ctx, conn)
	if err == nil {
		if m.replaced.Store(s.id() != m.server.id()); m.replaced.Load() {
			err = errOtherServer
		} else {
			err = l.opened(ctx, conn)
		}
	}
	if err != nil {
		_ = conn.Close() // err is the cause
		return nil, err
	}
	return conn, nil
}
