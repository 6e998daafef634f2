package twin

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

// Postgres returns twins on the test binary's server. The caller registers
// the bare driver, "postgres" or "pgx", and the cached one named after it.
func Postgres(tb testing.TB, driver string) *Twins {
	tb.Helper()
	return &Twins{
		bareDriver: driver, cachedDriver: "sqlcache-" + driver,
		bare: newPostgres(tb, driver), cached: newPostgres(tb, driver),
		patience: 3 * time.Second,
	}
}

type postgres struct {
	*pgtest.Database
	admin *sql.DB
}

func newPostgres(tb testing.TB, driver string) postgres {
	tb.Helper()
	d := pgtest.New(tb)
	admin, err := sql.Open(driver, d.AdminDSN())
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = admin.Close() })
	return postgres{d, admin}
}

// empty is about ten times as quick as making a new database.
func (p postgres) empty(ctx context.Context) error {
	// The last case's backends may still be dropping their temporary tables.
	for busy := true; busy; {
		const others = `SELECT count(pg_terminate_backend(pid)) > 0 FROM pg_stat_activity
			WHERE datname = current_database() AND usename = 'app'`
		if err := p.admin.QueryRowContext(ctx, others).Scan(&busy); err != nil {
			return err
		}
		if busy {
			time.Sleep(time.Millisecond)
		}
	}
	// DROP OWNED also takes from app its rights on the database itself.
	_, err := p.admin.ExecContext(ctx, fmt.Sprintf("DROP OWNED BY app, guest CASCADE; GRANT ALL ON DATABASE %s TO app", p.Name()))
	return err
}

func (p postgres) dsn(_ string, patience time.Duration, options []string) string {
	return p.DSN(append([]string{fmt.Sprint("lock_timeout=", patience.Milliseconds())}, options...)...)
}

func (p postgres) expand(text string) string { return strings.ReplaceAll(text, "$NAME", p.Name()) }

// lockTables passes over a table that the case's own open transaction has used.
const lockTables = `DO $$
DECLARE name regclass;
BEGIN
	FOR name IN SELECT oid FROM pg_class WHERE relkind IN ('r', 'p') AND relpersistence <> 't' AND relowner = 'app'::regrole LOOP
		BEGIN
			EXECUTE format('LOCK TABLE ONLY %s NOWAIT', name);
		EXCEPTION WHEN lock_not_available THEN NULL;
		END;
	END LOOP;
END $$`

func (postgres) lock(ctx context.Context, outside *sql.DB) (unlock func() error, err error) {
	tx, err := outside.BeginTx(ctx, nil)
	if err != nil {
		return nil, err
	}
	if _, err := tx.ExecContext(ctx, lockTables); err != nil {
		return nil, errors.Join(err, tx.Rollback())
	}
	return tx.Rollback, nil
}
