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

// postgres keeps its bare connections from case to case, since starting a
// backend costs more than most cases do.
type postgres struct {
	*pgtest.Database
	admin *sql.DB
	app   *sql.DB // for setup and locks
}

func newPostgres(tb testing.TB, driver string) postgres {
	tb.Helper()
	open := func(dsn string) *sql.DB {
		db, err := sql.Open(driver, dsn)
		if err != nil {
			tb.Fatal(err)
		}
		tb.Cleanup(func() { _ = db.Close() })
		return db
	}
	d := pgtest.New(tb)
	return postgres{d, open(d.AdminDSN()), open(d.DSN("application_name=setup"))}
}

// reset is much quicker than making a new database.
func (p postgres) reset(ctx context.Context, _ string, setup []string) error {
	// The last case's backends may still be dropping their temporary tables.
	for busy := true; busy; {
		const others = `SELECT count(pg_terminate_backend(pid)) > 0 FROM pg_stat_activity
			WHERE datname = current_database() AND usename = 'app' AND application_name <> 'setup'`
		if err := p.admin.QueryRowContext(ctx, others).Scan(&busy); err != nil {
			return err
		}
		if busy {
			time.Sleep(time.Millisecond)
		}
	}
	// DROP OWNED also takes from app its rights on the database itself.
	if _, err := p.admin.ExecContext(ctx, p.expand("DROP OWNED BY app, guest CASCADE; GRANT ALL ON DATABASE $NAME TO app")); err != nil {
		return err
	}
	return runSetup(ctx, p, p.app, setup)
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

func (p postgres) lock(ctx context.Context) (unlock func() error, err error) {
	tx, err := p.app.BeginTx(ctx, nil)
	if err != nil {
		return nil, err
	}
	if _, err := tx.ExecContext(ctx, lockTables); err != nil {
		return nil, errors.Join(err, tx.Rollback())
	}
	return tx.Rollback, nil
}
