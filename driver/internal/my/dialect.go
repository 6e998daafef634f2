// Package my is the dialect of MySQL and MariaDB.
//
// A statement's text becomes a source (lex.go, source.go), and is compiled for a
// session's identity (compile.go) against the catalog, which a monitor reads and
// watches. Its tokens alone say which tables it reads and writes (names.go,
// skim.go); the parser, where it can, adds which rows (select.go, write.go). A
// session runs it (run.go), and follows its transaction.
package my

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-sql-driver/mysql"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A Dialect serves one handle.
type Dialect struct {
	dialect.Monitors[server, *monitor]

	store *store.Store
	bus   *coherence.Bus
	inner driver.Connector
	// location is where the inner driver takes a time.Time's clock, or nil if that is not known.
	location  *time.Location
	findsRows bool // an UPDATE counts the rows that it finds, and not those that it changes
	sources   *store.Memo[sourceKey, *source]
	compiled  *store.Memo[compiledKey, *compiled]
	installed atomic.Bool         // the feed has been found set up, once
	tap       atomic.Pointer[tap] // the latest, for stats
}

// A compiledKey's view is zero for what was compiled without an identity.
type compiledKey struct {
	view  store.ViewID
	shape string
}

// NewDialect has the form of dialect.Kind.New. The inner connector must come from Adapt.
func NewDialect(h dialect.Handle) dialect.Dialect {
	s := h.Store
	d := &Dialect{
		store: s, bus: h.Bus, inner: h.Inner, findsRows: findsRows(h.DSN),
		sources:  store.NewMemo[sourceKey, *source](s),
		compiled: store.NewMemo[compiledKey, *compiled](s),
	}
	if h.DSN != nil && !strings.Contains(*h.DSN, "timeTruncate=") {
		if config, err := mysql.ParseDSN(*h.DSN); err == nil {
			d.location = config.Loc
		}
	}
	return d
}

// These are for dialect.Kind. The transaction ends any that autocommit=0 would leave open.
const (
	BeginRefresh = "START TRANSACTION READ ONLY"
	Backend      = "SELECT CONNECTION_ID()"
	Tables       = "SELECT CONCAT('`', REPLACE(table_name, '`', '``'), '`') FROM information_schema.tables WHERE table_schema = DATABASE() ORDER BY 1"
)

// Check has the form of dialect.Kind.Check.
func Check(o *sqlcache.Options) error {
	if o.Feed == sqlcache.FeedLogical {
		return errors.New("sqlcache: MySQL has no logical feed; use cache_feed=triggers")
	}
	return nil
}

// A server is where a connection leads, and as whom.
//
// One statement can reach all of a server's databases, so they share one
// store.Database, in which a table's name includes its database's.
type server struct {
	key       string // alike for every login, and for as long as the server runs
	version   string
	foldsCase bool // of databases, tables and their aliases
	login     string
	database  string // that a new connection starts in
}

func (s server) maria() bool { return strings.Contains(s.version, "MariaDB") }

func (s server) release() (major, minor, patch int) {
	_, _ = fmt.Sscanf(s.version, "%d.%d.%d", &major, &minor, &patch) // zeros stand for an old one
	return major, minor, patch
}

func (s server) fold(name string) string {
	if s.foldsCase {
		return strings.ToLower(name)
	}
	return name
}

// askValues returns the values of expressions, whatever the session's character set and limits.
func askValues(ctx context.Context, c dialect.Conn, expressions ...string) ([]string, error) {
	rows, err := dialect.Ask(ctx, c, "SELECT CAST("+strings.Join(expressions, " AS BINARY), CAST(")+" AS BINARY) LIMIT 1")
	if err != nil {
		return nil, err
	}
	if len(rows) != 1 || len(rows[0]) != len(expressions) {
		return nil, errors.New("sqlcache: the server's answer is not MySQL's")
	}
	return rows[0], nil
}

// identifyServer also returns the connection's id.
func identifyServer(ctx context.Context, c dialect.Conn) (s server, thread string, err error) {
	v, err := askValues(ctx, c, "@@version", "@@lower_case_table_names", "CURRENT_USER()", "DATABASE()", "CONNECTION_ID()",
		"@@hostname", "@@port", "@@datadir")
	if err != nil {
		return s, "", err
	}
	s = server{key: fmt.Sprintf("mysql %q", v[5:]), version: v[0], foldsCase: v[1] != "0", login: v[2], database: v[3]}
	return s, v[4], nil
}

// Open implements dialect.Dialect.
func (d *Dialect) Open(ctx context.Context, inner dialect.Conn) (dialect.Session, error) {
	srv, thread, err := identifyServer(ctx, inner)
	if err != nil {
		return nil, err
	}
	grants, err := askGrants(ctx, inner)
	if _, refused := serverError(err); err != nil && !refused {
		return nil, err
	}
	if err := d.checkInstall(ctx, inner); err != nil {
		return nil, err
	}
	m := d.Join(srv, srv.database, func() *monitor { return newMonitor(d, srv) })
	m.roster.peers().Settle(ctx)
	m.tap.settle(ctx)
	s := &session{dialect: d, monitor: m, conn: inner.(*conn), thread: thread, firstGrants: grants.digest}
	// The DSN may have turned autocommit off.
	s.tx = transaction{unsure: true, fresh: true}
	return s, nil
}

// Feed implements dialect.Dialect.
func (d *Dialect) Feed() *sqlcache.FeedStats {
	return d.tap.Load().following().Stats(d.store.Options())
}

func (d *Dialect) source(text string, mode lexMode) *source {
	key := sourceKey{mode, text}
	s := d.sources.Get(key)
	if s == nil {
		s = newSource(text, mode)
		d.sources.Put(key, s, s.size())
	}
	return s
}

// serverError returns an error's number, and whether the server sent it.
func serverError(err error) (number uint16, sent bool) {
	if e, ok := errors.AsType[*mysql.MySQLError](err); ok {
		return e.Number, true
	}
	return 0, false
}

// cause gives only the kind of an error, which may quote the DSN or a row.
func cause(err error) string {
	if number, sent := serverError(err); sent {
		return fmt.Sprint("error ", number)
	}
	if p, ok := errors.AsType[problem](err); ok {
		return string(p)
	}
	return fmt.Sprintf("%T", err)
}

// A problem is an error of ours, which is safe to log.
type problem string

func (p problem) Error() string { return "sqlcache: " + string(p) }
