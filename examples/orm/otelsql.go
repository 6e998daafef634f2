package orm

import (
	"context"

	"github.com/XSAM/otelsql"
	"go.opentelemetry.io/otel"

	_ "github.com/sqlcache-go/sqlcache/driver/postgres" // registers sqlcache-postgres
	"github.com/sqlcache-go/sqlcache/sqlcache/sqlcacheotel"
)

// Otelsql finds one row three times. Each has a span, the hits too, and the
// cache's metrics go to the global provider.
func Otelsql(ctx context.Context, dsn string) (string, error) {
	db, err := otelsql.Open("sqlcache-postgres", dsn)
	if err != nil {
		return "", err
	}
	defer db.Close()
	registration, err := sqlcacheotel.Register(otel.GetMeterProvider(), db, "library", sqlcacheotel.Options{})
	if err != nil {
		return "", err
	}
	defer func() { _ = registration.Unregister() }()

	if _, err := db.ExecContext(ctx, "CREATE TABLE authors AS SELECT 1 AS id, 'Ann' AS name"); err != nil {
		return "", err
	}
	var name string
	for range 3 {
		if err := db.QueryRowContext(ctx, "SELECT name FROM authors WHERE id = $1", 1).Scan(&name); err != nil {
			return "", err
		}
	}
	return report(db, name)
}
