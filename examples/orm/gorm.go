package orm

import (
	"context"
	"database/sql"

	"gorm.io/driver/postgres"
	"gorm.io/gorm"

	_ "github.com/sqlcache-go/sqlcache/driver/pgx" // registers sqlcache-pgx
)

// GORM finds one row three times, and saves another in between.
func GORM(ctx context.Context, dsn string) (string, error) {
	pool, err := sql.Open("sqlcache-pgx", dsn)
	if err != nil {
		return "", err
	}
	defer pool.Close()
	// Given Conn and no DriverName, GORM's migrator treats the driver as pgx, which it is.
	db, err := gorm.Open(postgres.New(postgres.Config{Conn: pool}))
	if err != nil {
		return "", err
	}
	db = db.WithContext(ctx)

	type Author struct {
		gorm.Model
		Name string
	}
	if err := db.AutoMigrate(&Author{}); err != nil {
		return "", err
	}
	ann, bob := Author{Name: "Ann"}, Author{Name: "Bob"}
	if err := db.Create([]*Author{&ann, &bob}).Error; err != nil {
		return "", err
	}
	var found Author
	for range 3 {
		found = Author{} // or GORM adds its key to the query
		if err := db.First(&found, ann.ID).Error; err != nil {
			return "", err
		}
		bob.Name += "!"
		if err := db.Save(&bob).Error; err != nil {
			return "", err
		}
	}
	return report(pool, found.Name)
}
