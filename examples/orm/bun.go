package orm

import (
	"context"
	"database/sql"

	"github.com/uptrace/bun"
	"github.com/uptrace/bun/dialect/pgdialect"

	_ "github.com/sqlcache-go/sqlcache/driver/postgres" // registers sqlcache-postgres, which replaces bun's pgdriver
)

// Bun finds one row three times, and saves another in between.
func Bun(ctx context.Context, dsn string) (string, error) {
	pool, err := sql.Open("sqlcache-postgres", dsn)
	if err != nil {
		return "", err
	}
	db := bun.NewDB(pool, pgdialect.New())
	defer db.Close()

	type Author struct {
		ID   int64 `bun:",pk,autoincrement"`
		Name string
	}
	if _, err := db.NewCreateTable().Model((*Author)(nil)).Exec(ctx); err != nil {
		return "", err
	}
	ann, bob := Author{Name: "Ann"}, Author{Name: "Bob"}
	if _, err := db.NewInsert().Model(&[]*Author{&ann, &bob}).Exec(ctx); err != nil {
		return "", err
	}
	var found Author
	for range 3 {
		if err := db.NewSelect().Model(&found).Where("id = ?", ann.ID).Scan(ctx); err != nil {
			return "", err
		}
		bob.Name += "!"
		if _, err := db.NewUpdate().Model(&bob).WherePK().Exec(ctx); err != nil {
			return "", err
		}
	}
	return report(pool, found.Name)
}
