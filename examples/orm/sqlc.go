package orm

import (
	"context"
	"database/sql"

	_ "github.com/sqlcache-go/sqlcache/driver/pgx" // registers sqlcache-pgx
)

// Sqlc finds one row three times, and saves another in between. In sqlc.yaml,
// sql_package must be "database/sql": pgx's own interface passes by any driver.
func Sqlc(ctx context.Context, dsn string) (string, error) {
	db, err := sql.Open("sqlcache-pgx", dsn)
	if err != nil {
		return "", err
	}
	defer db.Close()
	q := &queries{db}

	const schema = "CREATE TABLE authors (id bigint PRIMARY KEY, name text); INSERT INTO authors VALUES (1, 'Ann'), (2, 'Bob')"
	if _, err := db.ExecContext(ctx, schema); err != nil {
		return "", err
	}
	var name string
	for _, bob := range []string{"Rob", "Bert", "Robert"} {
		if name, err = q.authorName(ctx, 1); err != nil {
			return "", err
		}
		if _, err := q.renameAuthor(ctx, 2, bob); err != nil {
			return "", err
		}
	}
	return report(db, name)
}

// queries stands in for the package that sqlc generates.
type queries struct {
	db interface { // a *sql.DB or a *sql.Tx
		QueryRowContext(context.Context, string, ...any) *sql.Row
	}
}

func (q *queries) authorName(ctx context.Context, id int64) (name string, err error) {
	const query = "-- name: AuthorName :one\nSELECT name FROM authors WHERE id = $1 LIMIT 1\n"
	err = q.db.QueryRowContext(ctx, query, id).Scan(&name)
	return name, err
}

func (q *queries) renameAuthor(ctx context.Context, id int64, to string) (name string, err error) {
	const query = "-- name: RenameAuthor :one\nUPDATE authors SET name = $2 WHERE id = $1 RETURNING name\n"
	err = q.db.QueryRowContext(ctx, query, id, to).Scan(&name)
	return name, err
}
