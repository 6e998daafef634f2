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
	"github.com/sqlcache-go/sqlcache/internal/mysqltest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// MySQL returns twins on the test binary's MariaDB. The caller registers the
// drivers "mysql" and "sqlcache-mysql".
func MySQL(tb testing.TB) *Twins {
	tb.Helper()
	return &Twins{bareDriver: "mysql", cachedDriver: "sqlcache-mysql", bare: newMySQL(tb), cached: newMySQL(tb), patience: 3 * time.Second}
}

// MySQLOutside returns twins whose writes reach the cache only through the triggers.
func MySQLOutside(tb testing.TB) *Twins {
	tb.Helper()
	tw := MySQL(tb)
	tw.feed = sqlcache.FeedTriggers
	return tw
}

type mysql struct {
	*mysqltest.Database
	admin *sql.DB
}

func newMySQL(tb testing.TB) mysql {
	tb.Helper()
	d := mysqltest.New(tb)
	admin, err := sql.Open("mysql", d.AdminDSN())
	if err != nil {
		tb.Fatal(err)
	}
	admin.SetMaxOpenConns(1)
	tb.Cleanup(func() { _ = admin.Close() })
	return mysql{d, admin}
}

func (m mysql) reset(ctx context.Context, _ string, setup []string) error {
	const script = `SET foreign_key_checks = 0; DROP DATABASE IF EXISTS $NAME_other; DROP DATABASE $NAME; SET foreign_key_checks = 1;
		CREATE DATABASE $NAME; USE $NAME`
	if _, err := m.admin.ExecContext(ctx, m.expand(script)); err != nil {
		return err
	}
	app, err := sql.Open("mysql", m.DSN())
	if err != nil {
		return err
	}
	return errors.Join(runSetup(ctx, m, app, setup), app.Close())
}

// dsn takes a case's open step for more of the inner driver's parameters.
func (m mysql) dsn(open string, patience time.Duration, options []string) string {
	seconds := int(patience.Seconds())
	own := append(strings.Fields(open), fmt.Sprint("lock_wait_timeout=", seconds), fmt.Sprint("innodb_lock_wait_timeout=", seconds))
	return m.DSN(append(own, options...)...)
}

func (m mysql) expand(text string) string { return strings.ReplaceAll(text, "$NAME", m.Name()) }

func (m mysql) mend(ctx context.Context) error {
	conn, err := m.admin.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	plan, err := install.PlanMySQL(ctx, conn, install.Request{})
	if err != nil {
		return err
	}
	return plan.Run(ctx, conn)
}

func (mysql) watch(ctx context.Context, conn *sql.Conn) (inTransaction func() (bool, error), err error) { //nolint:unparam // it implements fed
	return func() (open bool, err error) {
		err = conn.QueryRowContext(ctx, "SELECT @@in_transaction").Scan(&open)
		return open, err
	}, nil
}

// lock passes over a table that the case's own open transaction has used.
func (m mysql) lock(ctx context.Context) (unlock func() error, err error) {
	for _, tables := range []string{"t WRITE, u WRITE", "t WRITE", "u WRITE"} {
		if _, err := m.admin.ExecContext(ctx, "LOCK TABLES "+tables+" NOWAIT"); err == nil {
			break
		}
	}
	return func() error {
		_, err := m.admin.ExecContext(ctx, "UNLOCK TABLES")
		return err
	}, nil
}
