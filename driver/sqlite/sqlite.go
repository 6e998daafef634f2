// Package sqlite registers the driver "sqlcache-sqlite": modernc.org/sqlite behind a cache.
//
//	db, err := sql.Open("sqlcache-sqlite", "shop.db?cache_size=64MB")
//
// It takes over each connection's pre-update, commit and rollback hooks.
package sqlite

import (
	"database/sql"
	"database/sql/driver"
	"time"

	"modernc.org/sqlite"

	caching "github.com/sqlcache-go/sqlcache/driver"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/lite"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

var kind = &dialect.Kind{
	Name:      "sqlcache-sqlite",
	Form:      option.SQLite,
	Connector: sqlite.NewConnector,
	Check:     lite.CheckOptions,
	New:       lite.NewDialect,
	TypesVary: true,
	Tables:    lite.Tables,
	Settings:  []string{"writeTimeFormat", "integerTimeFormat", "loc", "intToTime", "textToTime"},
	// Even an idle connection keeps another from changing the journal mode.
	RefreshIdle:    200 * time.Millisecond,
	PlainArguments: true,
}

func init() { sql.Register(kind.Name, caching.New(kind)) }

// Wrap puts a cache in front of a connector whose connections are those of
// modernc.org/sqlite, for use with sql.OpenDB.
func Wrap(inner driver.Connector, opts sqlcache.Options) (driver.Connector, error) {
	return caching.Wrap(kind, inner, opts)
}
