package twin

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// Postgres returns twins on the test binary's server. The caller registers
// the bare driver, "postgres" or "pgx", and the cached one named after it.
func Postgres(tb testing.TB, driver string) *Twins {
	tb.Helper()
	return postgresTwins(driver, newPostgres(tb, driver, pgtest.New(tb)), newPostgres(tb, driver, pgtest.New(tb)))
}

// PostgresOutside returns twins whose writes reach the cache only through a feed.
// Installing the logical one alters a role, so the server should be the test's own.
func PostgresOutside(tb testing.TB, driver string, server *pgtest.Server, feed sqlcache.Feed) *Twins {
	tb.Helper()
	cached := newPostgres(tb, driver, server.New(tb))
	if _, err := cached.admin.ExecContext(tb.Context(), install.Postgres(install.Request{Feed: feed, Grant: []string{"app"}})); err != nil {
		tb.Fatal(err)
	}
	tw := postgresTwins(driver, newPostgres(tb, driver, server.New(tb)), cached)
	tw.feed = feed
	return tw
}

func postgresTwins(driver string, bare, cached postgres) *Twins {
	return &Twins{
		bareDriver: driver, cachedDriver: "sqlcache-" + driver,
		bare: bare, cached: cached,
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

func newPostgres(tb testing.TB, driver string, d *pgtest.Database) postgres {
	tb.Helper()
	open := func(dsn string) *sql.DB {
		db, err := sql.Open(driver, dsn)
		if err != nil {
			tb.Fatal(err)
		}
		tb.Cleanup(func() { _ = db.Close() })
		return db
	}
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

// mend gives back what reset has taken. An event trigger covers each new table.
func (p postgres) mend(ctx context.Context) error {
	_, err := p.admin.ExecContext(ctx, "GRANT USAGE ON SCHEMA _sqlcache TO app")
	return err
}

func (p postgres) watch(ctx context.Context, conn *sql.Conn) (inTransaction func() (bool, error), err error) {
	var backend int
	err = conn.QueryRowContext(ctx, "SELECT pg_backend_pid()").Scan(&backend)
	return func() (open bool, err error) {
		err = p.admin.QueryRowContext(ctx, "SELECT state <> 'idle' FROM pg_stat_get_activity($1)", backend).Scan(&open)
		return open, err
	}, err
}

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
