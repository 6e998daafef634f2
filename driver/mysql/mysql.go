// Package mysql registers the driver "sqlcache-mysql": go-sql-driver/mysql behind a cache.
//
//	db, err := sql.Open("sqlcache-mysql", "app@tcp(db)/shop?parseTime=true&cache_size=1GB")
package mysql

import (
	"database/sql"
	"database/sql/driver"

	"github.com/go-sql-driver/mysql"

	caching "github.com/sqlcache-go/sqlcache/driver"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/my"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

var kind = &dialect.Kind{
	Name: "sqlcache-mysql",
	Form: option.MySQL,
	Connector: func(dsn string) (driver.Connector, error) {
		inner, err := mysql.MySQLDriver{}.OpenConnector(dsn)
		if err != nil {
			return nil, err
		}
		return my.Adapt(inner), nil
	},
	Check:           my.Check,
	New:             my.NewDialect,
	CloseDrains:     true,
	PreparedDiffers: true,
	BeginRefresh:    my.BeginRefresh,
	Tables:          my.Tables,
	Backend:         my.Backend,
	RejectsDSN:      true,
	Settings: []string{
		"cfg.ParseTime", "cfg.Loc", "cfg.ColumnsWithAlias", "cfg.InterpolateParams", "cfg.tinyInt1IsBool", "cfg.timeTruncate",
	},
	PlainArguments: true,
	MayDoze:        my.MayDoze,
}

func init() { sql.Register(kind.Name, caching.New(kind)) }

// Wrap puts a cache in front of a go-sql-driver/mysql connector, for use with
// sql.OpenDB. The cache opens one connection of its own through it.
func Wrap(inner driver.Connector, opts sqlcache.Options) (driver.Connector, error) {
	return caching.Wrap(kind, my.Adapt(inner), opts)
}
