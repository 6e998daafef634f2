// Package postgres registers the driver "sqlcache-postgres": lib/pq behind a cache.
//
//	db, err := sql.Open("sqlcache-postgres", "postgres://app@db/shop?cache_size=1GB")
package postgres

import (
	"database/sql"
	"database/sql/driver"
	"errors"

	"github.com/lib/pq"

	caching "github.com/sqlcache-go/sqlcache/driver"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/pg"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

var client = &pg.Client{
	ServerError: func(err error) (pg.ServerError, bool) {
		e, ok := errors.AsType[*pq.Error](err)
		if !ok {
			return pg.ServerError{}, false
		}
		return pg.ServerError{Code: string(e.Code), Nested: e.Where != ""}, true
	},
	Times:       func(driver.Conn) pg.TimeEncoding { return pg.TimeEncoding{Typed: true} },
	RequiresTLS: true,
	StreamsCopy: true,
}

var kind = &dialect.Kind{
	Name:           "sqlcache-postgres",
	Form:           option.Postgres,
	Connector:      func(dsn string) (driver.Connector, error) { return pq.NewConnector(dsn) },
	New:            client.NewDialect,
	CloseDrains:    true,
	BeginRefresh:   pg.BeginRefresh,
	Tables:         pg.Tables,
	Backend:        pg.Backend,
	Settings:       []string{"cfg.BinaryParameters", "cfg.DisablePreparedBinaryResult"},
	PlainArguments: true,
}

func init() { sql.Register(kind.Name, caching.New(kind)) }

// Wrap puts a cache in front of a lib/pq connector, for use with sql.OpenDB.
// The cache opens one connection of its own through it.
func Wrap(inner driver.Connector, opts sqlcache.Options) (driver.Connector, error) {
	return caching.Wrap(kind, inner, opts)
}
