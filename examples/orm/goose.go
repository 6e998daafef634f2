package orm

import (
	"context"
	"database/sql"
	"embed"
	"io/fs"

	"github.com/pressly/goose/v3"

	_ "github.com/sqlcache-go/sqlcache/driver/pgx" // registers sqlcache-pgx
)

//go:embed migrations
var embedded embed.FS

// Goose finds one row twice after each of two migrations. They run through the
// cache, so it learns of them at once, as do its peers.
func Goose(ctx context.Context, dsn string) (string, error) {
	db, err := sql.Open("sqlcache-pgx", dsn)
	if err != nil {
		return "", err
	}
	defer db.Close()
	migrations, err := fs.Sub(embedded, "migrations")
	if err != nil {
		return "", err
	}
	provider, err := goose.NewProvider(goose.DialectPostgres, db, migrations)
	if err != nil {
		return "", err
	}

	var name string
	for range 2 {
		if _, err := provider.UpByOne(ctx); err != nil {
			return "", err
		}
		for range 2 {
			if err := db.QueryRowContext(ctx, "SELECT name FROM authors WHERE id = 1").Scan(&name); err != nil {
				return "", err
			}
		}
	}
	return report(db, name) // goose's own reads hit too
}
