package orm

import (
	"context"

	"github.com/jmoiron/sqlx"

	_ "github.com/sqlcache-go/sqlcache/driver/postgres" // registers sqlcache-postgres
)

// sqlx picks its placeholders by the driver's name, and writes ? for one that it does not know.
func init() {
	sqlx.BindDriver("sqlcache-postgres", sqlx.DOLLAR)
	sqlx.BindDriver("sqlcache-pgx", sqlx.DOLLAR)
}

// Sqlx finds one row three times, and saves another in between.
func Sqlx(ctx context.Context, dsn string) (string, error) {
	db, err := sqlx.ConnectContext(ctx, "sqlcache-postgres", dsn)
	if err != nil {
		return "", err
	}
	defer db.Close()

	type Author struct {
		ID   int64
		Name string
	}
	if _, err := db.ExecContext(ctx, "CREATE TABLE authors (id bigint PRIMARY KEY, name text)"); err != nil {
		return "", err
	}
	ann, bob := Author{1, "Ann"}, Author{2, "Bob"}
	if _, err := db.NamedExecContext(ctx, "INSERT INTO authors (id, name) VALUES (:id, :name)", []Author{ann, bob}); err != nil {
		return "", err
	}
	var found Author
	for range 3 {
		if err := db.GetContext(ctx, &found, "SELECT * FROM authors WHERE id = $1", ann.ID); err != nil {
			return "", err
		}
		bob.Name += "!"
		if _, err := db.NamedExecContext(ctx, "UPDATE authors SET name = :name WHERE id = :id", bob); err != nil {
			return "", err
		}
	}
	return report(db.DB, found.Name)
}
