package my

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// A monitor is a handle's own connection to one server. It reads the catalog
// there, where no user's transaction, temporary table or role can distort it,
// and polls for what other programs and lost connections have done.
type monitor struct {
	dialect *Dialect
	server  server
	db      *store.Database
	link    *link
	roster  *roster // nil without NATS
	tap     *tap    // nil without a feed

	// Guarded by the link's turn:
	connections int
	firstGrants string

	checked     store.Lease // while the catalog is known to be recent
	unreachable atomic.Bool
	replaced    atomic.Bool // the connector has been seen to lead elsewhere

	latest  atomic.Pointer[catalog]
	loading chan struct{} // holds a token while a catalog is being made

	ctx     context.Context // ends when the monitor closes
	cancel  context.CancelFunc
	poller  dialect.Poller
	running sync.WaitGroup
}

func newMonitor(d *Dialect, s server) *monitor {
	m := &monitor{dialect: d, server: s, db: d.store.Join(s.key), loading: make(chan struct{}, 1), poller: dialect.NewPoller()}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	m.link = newLink(m, func(context.Context, dialect.Conn) error {
		m.connections, m.firstGrants = m.connections+1, ""
		return nil
	})
	m.roster = startRoster(m)
	m.tap = newTap(m)
	m.tap.start()
	m.running.Go(m.poll)
	return m
}

// Spent implements dialect.Monitor.
func (m *monitor) Spent() bool { return m.replaced.Load() && len(m.db.Orphans()) == 0 }

// Close implements dialect.Monitor.
func (m *monitor) Close() {
	m.roster.leave()
	m.cancel()
	m.running.Wait()
	m.tap.close()
	m.roster.close()
	m.link.close()
	m.dialect.store.Leave(m.db)
}

// use is link.use. While the server is unreachable it fails at once, and only the poll tries again.
func (m *monitor) use(ctx context.Context, f func(context.Context, dialect.Conn) error) error {
	if m.unreachable.Load() && ctx != m.ctx {
		return errNoAnswer
	}
	err := m.link.use(ctx, f)
	logger := m.dialect.store.Options().Logger
	switch {
	case ctx.Err() != nil || m.ctx.Err() != nil:
	case err == nil && m.unreachable.Swap(false):
		logger.Info("sqlcache: the catalog can be read again", "database", m.server.database)
	case err != nil && !m.unreachable.Swap(true) && !m.replaced.Load():
		logger.Warn("sqlcache: cannot read the catalog; reads go to the database", "database", m.server.database, "cause", cause(err))
	}
	return err
}

// facts are what a catalog knows of the server as a whole.
type facts struct {
	grants grants
	// replica is set if rows may change by replication.
	replica bool
	// connection differs after a reconnection: a server that crashed in between may have lost commits.
	connection int
	// truncations counts the statements that can remove rows without firing a trigger.
	truncations string
}

func (f *facts) String() string { return fmt.Sprint(f.grants.digest, f.replica, f.connection) }

const (
	statusSQL = `SHOW GLOBAL STATUS WHERE variable_name IN
		('Slave_running', 'Slaves_running', 'Com_truncate', 'Com_alter_table', 'Com_rename_table')`
	replicaSQL = `SHOW GLOBAL VARIABLES WHERE variable_name IN ('read_only', 'innodb_read_only', 'wsrep_on', 'group_replication_group_name')`
)

func (m *monitor) facts(ctx context.Context) (*facts, error) {
	var f facts
	err := m.use(ctx, func(ctx context.Context, c dialect.Conn) (err error) {
		f = facts{connection: m.connections}
		if f.grants, err = askGrants(ctx, c); err != nil {
			return err
		}
		if m.firstGrants != "" && m.firstGrants != f.grants.digest {
			return problem("some privileges count only from the next connection") // which the link now makes
		}
		m.firstGrants = f.grants.digest
		status, err := dialect.Ask(ctx, c, statusSQL)
		if err != nil {
			return err
		}
		variables, err := dialect.Ask(ctx, c, replicaSQL)
		for _, row := range slices.Concat(status, variables) {
			if row[0][:4] == "Com_" {
				f.truncations += row[1] + " "
			} else if !slices.Contains([]string{"", "0", "OFF"}, row[1]) {
				f.replica = true
			}
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return &f, nil
}

// catalog returns the catalog of the present generation.
func (m *monitor) catalog(ctx context.Context) (*catalog, error) {
	return dialect.Latest(ctx, &m.latest, m.loading, (*catalog).current, m.loadCatalog)
}

func (m *monitor) loadCatalog(ctx context.Context) (_ *catalog, err error) {
	began := store.Now()
	c := &catalog{monitor: m, generation: m.db.Generation(), schemas: map[string]*schema{}, bodies: map[string]*tokens{}}
	if c.facts, err = m.facts(ctx); err != nil {
		return nil, err
	}
	m.tap.count(c.facts.truncations, false)
	m.latest.Store(c)
	m.checked.Renew(began.Add(dialect.CheckedFor))
	return c, nil
}
