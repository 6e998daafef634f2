package orm

import (
	"database/sql"
	"fmt"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// report ends each example.
func report(db *sql.DB, name string) (string, error) {
	cache, err := sqlcache.From(db)
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("found %s; hits: %d", name, cache.Stats().Hits), nil
}
