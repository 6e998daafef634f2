package pg

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/feed"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// A monitor is a handle's own connection to one server. It reads the catalog
// there, where no user's transaction, snapshot or role can distort it, and
// polls for what other programs and lost connections have done.
type monitor struct {
	dialect  *Dialect
	server   server
	serverID string
	db       *store.Database
	cluster  *store.Database // its schema is the roles
	link     *link

	checked     store.Lease // while the catalog is known to be recent
	connections atomic.Int64
	unreachable atomic.Bool
	replaced    atomic.Bool // the connector has been seen to lead to another server

	roster     atomic.Pointer[roster] // nil without NATS
	rosterOnce sync.Once

	tap         atomic.Pointer[tap]     // nil without a feed, and on a standby
	pairing     atomic.Pointer[pairing] // nil unless it is on a standby whose primary has a handle
	standby     atomic.Bool
	primaryOnce sync.Once
	settled     atomic.Bool

	latest  atomic.Pointer[catalog]
	loading chan struct{} // holds a token while a catalog is being made

	ctx     context.Context // ends when the monitor closes
	cancel  context.CancelFunc
	poller  dialect.Poller
	running sync.WaitGroup
	closing sync.RWMutex // held to end ctx, and to add to running from outside
}

func newMonitor(d *Dialect, s server) *monitor {
	m := &monitor{
		dialect:  d,
		server:   s,
		serverID: s.id(),
		db:       d.store.Join("postgres " + s.System + " " + s.Database),
		cluster:  d.store.Join("postgres " + s.System),
		loading:  make(chan struct{}, 1),
		poller:   dialect.NewPoller(),
	}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	m.link = openLink(m, func(context.Context, dialect.Conn) error {
		m.connections.Add(1)
		return nil
	})
	m.running.Go(m.poll)
	if m.standby.Store(s.Standby); s.Standby {
		m.running.Go(m.followPrimaries)
	}
	return m
}

// becomePrimary is called once the server is known to be no standby.
func (m *monitor) becomePrimary() {
	m.primaryOnce.Do(func() {
		m.standby.Store(false)
		m.tap.Store(startTap(m))
		primaries.Store(m, nil)
	})
}

// settle gives a new monitor a moment to hear from its feed or its primary, so
// that a program's first reads are cached.
func (m *monitor) settle(ctx context.Context) {
	const limit, step = time.Second, 2 * time.Millisecond
	for deadline := store.Now().Add(limit); !m.settled.Load() && store.Now() < deadline; {
		if !m.tap.Load().starting() && (!m.standby.Load() || m.paired() || m.findPrimary() == nil) || !feed.Pause(ctx, step) {
			break
		}
	}
	m.settled.Store(true)
}

// start runs f unless the monitor has closed, as it may have under a standby's handle.
func (m *monitor) start(f func()) {
	m.closing.RLock()
	defer m.closing.RUnlock()
	if m.ctx.Err() == nil {
		m.running.Go(f)
	}
}

// Spent implements dialect.Monitor.
func (m *monitor) Spent() bool { return m.replaced.Load() && len(m.db.Orphans()) == 0 }

// Close implements dialect.Monitor.
func (m *monitor) Close() {
	m.closing.Lock()
	m.cancel()
	m.closing.Unlock()
	primaries.Delete(m)
	// lib/pq waits for an answer even when cancelled, and a dead network gives none.
	stopped := make(chan struct{})
	go func() {
		m.tap.Load().close()
		m.roster.Load().close()
		m.running.Wait()
		_ = m.link.pool.Close() // the connection held nothing
		close(stopped)
	}()
	select {
	case <-stopped:
	case <-time.After(askTimeout):
	}
	m.dialect.store.Leave(m.db)
	m.dialect.store.Leave(m.cluster)
}

// ask runs a query that returns one JSON value. While the server is
// unreachable it fails at once, and only the poll tries again.
func (m *monitor) ask(ctx context.Context, into any, query string, args ...any) error {
	if m.unreachable.Load() && ctx != m.ctx {
		return errNoAnswer
	}
	text, err := m.link.use(ctx, func(ctx context.Context) (sql.NullString, error) { return m.query(ctx, query, args) })
	if errors.Is(err, errNoAnswer) {
		m.lost(err)
	}
	if err != nil || !text.Valid {
		return err
	}
	return json.Unmarshal([]byte(text.String), into)
}

// The settings are local, so that they cannot leak through a pooler. An empty
// path makes definitions come out fully qualified. Printing a view locks its
// tables, and whoever is waiting for our answer may hold them.
const beginSQL = `BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
	SET LOCAL search_path = ''; SET LOCAL lock_timeout = '100ms'; SET LOCAL statement_timeout = '2500ms';
	SET LOCAL jit = off; SET LOCAL standard_conforming_strings = on; SET LOCAL extra_float_digits = 3`

func (m *monitor) query(ctx context.Context, query string, args []any) (text sql.NullString, err error) {
	var conn *sql.Conn
	for range 2 { // the first may find that the idle connection has died
		if conn, err = m.link.pool.Conn(ctx); err != nil {
			break
		}
		if _, err = conn.ExecContext(ctx, beginSQL); err == nil {
			break
		}
		_ = conn.Raw(func(any) error { return driver.ErrBadConn }) // discards it
	}
	if err != nil {
		m.lost(err)
		return text, err
	}
	defer conn.Close()
	if m.unreachable.Store(false); m.dialect.catalogLost.Swap(false) {
		m.dialect.store.Options().Logger.Info("sqlcache: the catalog can be read again", "database", m.server.Database)
	}
	err = conn.QueryRowContext(ctx, query, m.dialect.client.ownArgs(args...)...).Scan(&text)
	if _, endErr := conn.ExecContext(ctx, "ROLLBACK"); endErr != nil {
		_ = conn.Raw(func(any) error { return driver.ErrBadConn })
	}
	return text, err
}

func (m *monitor) lost(err error) {
	if m.unreachable.Store(true); m.ctx.Err() == nil && !m.replaced.Load() && !m.dialect.catalogLost.Swap(true) {
		m.dialect.store.Options().Logger.Warn("sqlcache: cannot connect to read the catalog; reads go to the database",
			"database", m.server.Database, "cause", m.dialect.cause(err))
	}
}

// cause gives only the kind of an error, which may quote the DSN or a row.
func (d *Dialect) cause(err error) string {
	if e, ok := d.client.ServerError(err); ok {
		return "SQLSTATE " + e.Code
	}
	if errors.Is(err, errNoAnswer) || errors.Is(err, errOtherServer) {
		return err.Error()
	}
	return fmt.Sprintf("%T", err)
}

// catalog returns the catalog of the present generation.
func (m *monitor) catalog(ctx context.Context) (*catalog, error) {
	return dialect.Latest(ctx, &m.latest, m.loading, (*catalog).current, m.loadCatalog)
}

func (m *monitor) loadCatalog(ctx context.Context) (_ *catalog, err error) {
	began := store.Now()
	c := &catalog{
		monitor: m, generation: m.db.Generation(), clusterGeneration: m.cluster.Generation(),
		names: map[string][]relationName{}, relations: map[string]*relation{}, functions: map[string][]*function{},
		mayRead: map[string]bool{}, roles: map[string]string{}, families: map[string]string{},
	}
	if m.standby.Load() && !m.pairing.Load().hasReplayed(c.generation, c.clusterGeneration) {
		return nil, errors.New("the standby may not have replayed the latest DDL")
	}
	if c.fingerprint, err = m.fingerprint(ctx); err != nil {
		return nil, err
	}
	if err := m.ask(ctx, &c.basics, basicsSQL); err != nil {
		return nil, err
	}
	m.latest.Store(c)
	m.checked.Renew(began.Add(dialect.CheckedFor))
	return c, nil
}

// fingerprint differs after a reconnection: a server that crashed in between
// has emptied its unlogged tables, and may have lost commits.
func (m *monitor) fingerprint(ctx context.Context) (digest string, err error) {
	err = m.ask(ctx, &digest, fingerprintSQL)
	return fmt.Sprint(m.connections.Load(), " ", digest), err
}
