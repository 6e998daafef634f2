package orm

import (
	"database/sql"

	"entgo.io/ent/dialect"
	entsql "entgo.io/ent/dialect/sql"

	_ "github.com/sqlcache-go/sqlcache/driver/pgx" // registers sqlcache-pgx
)

// Ent returns a driver for the client that ent generates, whose own Open knows
// only three drivers' names:
//
//	client := ent.NewClient(ent.Driver(driver))
//
// testdata/ent has a schema, and a test of its client.
func Ent(dsn string) (*entsql.Driver, error) {
	pool, err := sql.Open("sqlcache-pgx", dsn)
	if err != nil {
		return nil, err
	}
	return entsql.OpenDB(dialect.Postgres, pool), nil
}
