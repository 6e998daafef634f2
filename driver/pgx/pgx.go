// Package pgx registers the driver "sqlcache-pgx": pgx's stdlib behind a cache.
//
//	db, err := sql.Open("sqlcache-pgx", "postgres://app@db/shop?cache_size=1GB")
package pgx

import (
	"database/sql"
	"database/sql/driver"
	"errors"
	"reflect"
	"runtime"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	caching "github.com/sqlcache-go/sqlcache/driver"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/pg"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

var client = &pg.Client{
	ServerError: serverError,
	Times:       times,
	Status:      status,
	ResetAlters: hasResetHook,
	Option:      isOption,
	// Our queries stay out of the statement cache, which DISCARD ALL leaves dangling.
	OwnOption:  pgx.QueryExecModeExec,
	ExecOption: pgx.QueryExecModeSimpleProtocol,
	Prepares:   true,
}

var kind = &dialect.Kind{
	Name:         "sqlcache-pgx",
	Form:         option.Postgres,
	Connector:    stdlib.GetDefaultDriver().(driver.DriverContext).OpenConnector,
	New:          client.NewDialect,
	CloseDrains:  true,
	BeginRefresh: pg.BeginRefresh,
	Tables:       pg.Tables,
	Backend:      pg.Backend,
	Settings:     []string{"conn.config.DefaultQueryExecMode"},
	MayDoze:      mayDoze,
}

func init() { sql.Register(kind.Name, caching.New(kind)) }

// Wrap puts a cache in front of a connector from pgx's stdlib package, for use
// with sql.OpenDB. The cache opens one connection of its own through it.
func Wrap(inner driver.Connector, opts sqlcache.Options) (driver.Connector, error) {
	return caching.Wrap(kind, inner, opts)
}

func serverError(err error) (pg.ServerError, bool) {
	e, ok := errors.AsType[*pgconn.PgError](err)
	if !ok {
		return pg.ServerError{}, false
	}
	return pg.ServerError{Code: e.Code, Nested: e.Where != ""}, true
}

// times: only where pgx learns the parameters' types does it encode for them.
func times(conn driver.Conn) pg.TimeEncoding {
	enc := pg.TimeEncoding{Truncates: true, Local: true}
	if c, ok := conn.(*stdlib.Conn); ok {
		mode := c.Conn().Config().DefaultQueryExecMode
		enc.Typed = mode != pgx.QueryExecModeExec && mode != pgx.QueryExecModeSimpleProtocol
	}
	return enc
}

func status(conn driver.Conn) byte {
	if c, ok := conn.(*stdlib.Conn); ok && !c.Conn().IsClosed() && !c.Conn().PgConn().IsBusy() {
		return c.Conn().PgConn().TxStatus()
	}
	return 0
}

func mayDoze(conn driver.Conn) func() bool {
	if _, ok := conn.(*stdlib.Conn); !ok || hasResetHook(conn) {
		return nil
	}
	return func() bool { return status(conn) == 'I' }
}

// hasResetHook reports whether stdlib.OptionResetSession may be in use. Programs
// switch tenants there, behind our back. pgx has no way to ask, so this looks at
// a private field, and says yes if it does not find what it expects.
func hasResetHook(conn driver.Conn) bool {
	c, ok := conn.(*stdlib.Conn)
	if !ok {
		return false
	}
	hook := reflect.ValueOf(c).Elem().FieldByName("resetSessionFunc")
	if hook.Kind() != reflect.Func {
		return true
	}
	file, _ := runtime.FuncForPC(hook.Pointer()).FileLine(hook.Pointer())
	return !strings.Contains(file, "jackc/pgx") || !strings.HasSuffix(file, "/stdlib/sql.go")
}

func isOption(arg any) (is, replaces bool) {
	switch arg.(type) {
	case pgx.QueryExecMode, pgx.QueryResultFormats, pgx.QueryResultFormatsByOID, pgx.NamedArgs, pgx.StrictNamedArgs:
		return true, false
	case pgx.QueryRewriter:
		return true, true
	default:
		return false, false
	}
}
