// Package pg is the PostgreSQL dialect, which lib/pq and pgx share.
//
// A statement's text becomes a source (lex.go, source.go), and is compiled for a
// session's identity (compile.go) against the catalog, which a monitor reads and
// watches. A session runs it (run.go), and follows its transaction.
package pg

import (
	"context"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/hint"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A Client describes an inner driver. Only ServerError and Times are required.
type Client struct {
	// ServerError reports whether the server sent err.
	ServerError func(err error) (ServerError, bool)
	// Times says how a connection sends a time.Time.
	Times func(conn driver.Conn) TimeEncoding
	// Prepares is set if statements are prepared and kept without being asked for.
	Prepares bool
	// RequiresTLS is set if a DSN without sslmode means "require".
	RequiresTLS bool
	// StreamsCopy is set if preparing a COPY starts it.
	StreamsCopy bool
	// Status returns the protocol's transaction status: 'I', 'T', 'E', or 0 if unknown.
	Status func(conn driver.Conn) byte
	// ResetAlters reports whether ResetSession may run the caller's own statements.
	ResetAlters func(conn driver.Conn) bool
	// Option reports whether a first argument is an instruction to the driver,
	// and if so whether it may replace the statement altogether.
	Option func(arg any) (isOption, replaces bool)
	// OwnOption, if not nil, goes before the arguments of our own queries.
	OwnOption any
	// ExecOption, if not nil, has a query sent as an Exec without arguments would be.
	ExecOption any
}

// BeginRefresh is for dialect.Kind. A read that waits for one table while it
// holds another can make a user's transaction the victim of a deadlock.
const BeginRefresh = "BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY; SET LOCAL lock_timeout = '5ms'"

// Tables and Backend are for dialect.Kind. A partition goes with its table.
const (
	Tables = `SELECT c.oid::pg_catalog.regclass::pg_catalog.text FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
		WHERE c.oid >= 16384 AND c.relkind IN ('r', 'p', 'v', 'm', 'f') AND NOT c.relispartition AND c.relpersistence <> 't' AND n.nspname NOT IN ('_sqlcache', '_sqlcache_journal')
			AND pg_catalog.has_schema_privilege(n.oid, 'USAGE') AND pg_catalog.has_any_column_privilege(c.oid, 'SELECT') ORDER BY 1`
	Backend = `SELECT pg_catalog.pg_backend_pid()`
)

// A ServerError is an error that PostgreSQL reported.
type ServerError struct {
	Code string // SQLSTATE
	// Nested is set if it arose within a function or trigger.
	Nested bool
}

func (c *Client) ownArgs(args ...any) []any {
	if c.OwnOption == nil {
		return args
	}
	return append([]any{c.OwnOption}, args...)
}

// A Dialect serves one handle.
type Dialect struct {
	dialect.Monitors[string, *monitor]

	client      *Client
	store       *store.Store
	bus         *coherence.Bus
	inner       driver.Connector
	dsn         *string // nil if it is not known
	sources     *store.Memo[sourceKey, *source]
	compiled    *store.Memo[compiledKey, *compiled]
	catalogLost atomic.Bool         // as last logged, by whichever monitor
	installed   atomic.Bool         // the feed has been found set up, once
	tap         atomic.Pointer[tap] // the latest, for stats
}

// A compiledKey's view is zero for what was compiled without an identity.
type compiledKey struct {
	view  store.ViewID
	shape string
}

// NewDialect has the form of dialect.Kind.New.
func (c *Client) NewDialect(h dialect.Handle) dialect.Dialect {
	s := h.Store
	return &Dialect{
		client: c, store: s, bus: h.Bus, inner: h.Inner, dsn: h.DSN,
		sources:  store.NewMemo[sourceKey, *source](s),
		compiled: store.NewMemo[compiledKey, *compiled](s),
	}
}

// A server is where a connection leads.
//
// Writes are shared by System and Database, which survive a restart and a
// failover. Results are kept apart by id, which also tells a clone from its origin.
type server struct {
	System, Database string
	OID, Started     string
	Standby          bool
	Backend          int64
}

func (s server) id() string { return s.System + " " + s.OID + " " + s.Started }

// identifyServer names a server alike for every role. So where the system's
// identifier is not public, it is left out even by a role that may read it.
func (d *Dialect) identifyServer(ctx context.Context, conn dialect.Conn) (s server, err error) {
	system := `CASE WHEN pg_catalog.has_function_privilege('public', 'pg_catalog.pg_control_system()', 'execute')
		THEN (pg_catalog.pg_control_system()).system_identifier::pg_catalog.text END`
	err = d.persist(ctx, conn, &s, serverSQL(system))
	if e, _ := d.client.ServerError(err); isForbidden(e) {
		err = d.persist(ctx, conn, &s, serverSQL("NULL"))
	}
	return s, err
}

func serverSQL(system string) string {
	const query = `SELECT pg_catalog.json_build_object('database', datname, 'oid', oid::pg_catalog.text,
		'started', pg_catalog.timezone('UTC', pg_catalog.pg_postmaster_start_time()),
		'standby', pg_catalog.pg_is_in_recovery(), 'backend', pg_catalog.pg_backend_pid(), 'system', %s
		)::pg_catalog.text FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database()`
	return fmt.Sprintf(query, system)
}

// persist is askJSON for a new backend's first queries, which are slow enough
// for a short statement_timeout to cut them off.
func (d *Dialect) persist(ctx context.Context, conn dialect.Conn, into any, query string) (err error) {
	const attempts, cancelled = 10, "57014"
	for range attempts {
		err = d.askJSON(ctx, conn, into, query)
		if e, _ := d.client.ServerError(err); e.Code != cancelled || ctx.Err() != nil {
			break
		}
	}
	return err
}

func isForbidden(e ServerError) bool { return e.Code == "42501" || e.Code == "42883" }

// askJSON runs a query of ours that returns one JSON value.
func (d *Dialect) askJSON(ctx context.Context, conn dialect.Conn, into any, query string, args ...any) error {
	rows, err := dialect.Ask(ctx, conn, query, d.client.ownArgs(args...)...)
	if err != nil {
		return err
	}
	if len(rows) != 1 || len(rows[0]) != 1 {
		return errors.New("sqlcache: the server's answer is not PostgreSQL's")
	}
	return json.Unmarshal([]byte(rows[0][0]), into)
}

// Open implements dialect.Dialect.
func (d *Dialect) Open(ctx context.Context, conn dialect.Conn) (dialect.Session, error) {
	srv, err := d.identifyServer(ctx, conn)
	if err != nil {
		return nil, err
	}
	if !srv.Standby {
		if err := d.checkInstall(ctx, conn, srv); err != nil {
			return nil, err
		}
	}
	m := d.Join(srv.id(), srv.Database, func() *monitor { return newMonitor(d, srv) })
	if !srv.Standby {
		m.becomePrimary()
	}
	s := newSession(d, conn, m, srv)
	if !hint.FromContext(ctx).Listens {
		err = s.enlist(ctx)
	}
	if _, refused := d.client.ServerError(err); err != nil && !refused { // a writer will try again
		s.Close()
		return nil, err
	}
	s.roster.peers().Settle(ctx)
	s.monitor.settle(ctx)
	return s, nil
}

// Feed implements dialect.Dialect.
func (d *Dialect) Feed() *sqlcache.FeedStats {
	return d.tap.Load().following().Stats(d.store.Options())
}
