package lab

import (
	"cmp"
	"database/sql"
	"database/sql/driver"
	"errors"

	"github.com/go-sql-driver/mysql"
	"github.com/lib/pq"
	"modernc.org/sqlite"

	cachedmysql "github.com/sqlcache-go/sqlcache/driver/mysql"
	cachedpostgres "github.com/sqlcache-go/sqlcache/driver/postgres"
	cachedsqlite "github.com/sqlcache-go/sqlcache/driver/sqlite"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// An Engine is a kind of database.
type Engine string

// The engines.
const (
	SQLite   Engine = "SQLite"
	Postgres Engine = "PostgreSQL"
	MySQL    Engine = "MySQL"
)

// An address is how to reach a database. It may hold a password.
type address struct {
	Engine Engine
	DSN    string
	// Database, if set, stands in for the one in DSN.
	Database string
}

// errDSN stands in for the drivers' errors, which may quote a password.
var errDSN = errors.New("the DSN is malformed")

func (a address) connector() (driver.Connector, error) {
	switch a.Engine {
	case Postgres:
		config, err := pq.NewConfig(a.DSN)
		if err != nil {
			return nil, errDSN
		}
		config.Database = cmp.Or(a.Database, config.Database)
		return pq.NewConnectorConfig(config)
	case MySQL:
		config, err := mysql.ParseDSN(a.DSN)
		if err != nil {
			return nil, errDSN
		}
		config.DBName, config.Logger = cmp.Or(a.Database, config.DBName), &mysql.NopLogger{}
		return mysql.NewConnector(config)
	default:
		return sqlite.NewConnector(a.DSN)
	}
}

func (a address) open() (*sql.DB, error) {
	connector, err := a.connector()
	if err != nil {
		return nil, err
	}
	return sql.OpenDB(connector), nil
}

func (e Engine) wrap(inner driver.Connector, options sqlcache.Options) (driver.Connector, error) {
	switch e {
	case Postgres:
		return cachedpostgres.Wrap(inner, options)
	case MySQL:
		return cachedmysql.Wrap(inner, options)
	default:
		return cachedsqlite.Wrap(inner, options)
	}
}
