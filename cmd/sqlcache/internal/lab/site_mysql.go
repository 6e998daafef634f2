package lab

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"

	"github.com/sqlcache-go/sqlcache/internal/install"
)

// OpenMySQL is like OpenPostgres.
func OpenMySQL(ctx context.Context, db *sql.DB, dsn string) (Site, error) {
	const facts = `SELECT substring_index(version(), '-', 2), @@max_connections, @@max_user_connections`
	var version, variable string
	var most, mostForUser, used int
	err := errors.Join(
		db.QueryRowContext(ctx, facts).Scan(&version, &most, &mostForUser),
		db.QueryRowContext(ctx, "SHOW GLOBAL STATUS LIKE 'Threads_connected'").Scan(&variable, &used))
	if err != nil {
		return nil, fmt.Errorf("cannot ask the server about itself (%w): check that --dsn is MySQL's", err)
	}
	if err := refuseCachedMySQL(ctx, db); err != nil {
		return nil, err
	}
	if mostForUser > 0 {
		most = min(most, mostForUser)
	}
	s := &serverSite{
		name: "MySQL " + version, address: address{Engine: MySQL, DSN: dsn}, db: db,
		limit: limits{connections: max(0, most-used-spareConnections), shared: true},
	}
	name := uniqueName()
	if err := s.moveToScratch(ctx, name, "CREATE DATABASE "+name, "DROP DATABASE "+name); err != nil {
		return nil, err
	}
	if s.limit.shared {
		s.limit.noInstall = "on MySQL the lab installs only in a database of its own: use a login that may create one"
	}
	s.install = func(ctx context.Context, _ []string, n need) error {
		return runMySQL(ctx, s.db, func(ctx context.Context, conn *sql.Conn) (*install.MySQLPlan, error) {
			return install.PlanMySQL(ctx, conn, n.request())
		})
	}
	s.uninstall = func() error { return runMySQL(context.Background(), s.db, install.PlanMySQLUninstall) }
	return s, nil
}

// refuseCachedMySQL looks at the roster, of which a server has only one.
func refuseCachedMySQL(ctx context.Context, db *sql.DB) error {
	const handles = 256
	locks := make([]string, handles)
	for i := range locks {
		locks[i] = fmt.Sprintf("IS_USED_LOCK('sqlcache.%d')", i)
	}
	var cached bool
	if err := db.QueryRowContext(ctx, "SELECT coalesce("+strings.Join(locks, ", ")+") IS NOT NULL").Scan(&cached); err != nil || !cached {
		return err
	}
	return errors.New("other programs cache this server, and the lab would stop their hits: give --dsn another server")
}

func runMySQL(ctx context.Context, db *sql.DB, draw func(context.Context, *sql.Conn) (*install.MySQLPlan, error)) error {
	ctx, cancel := context.WithTimeout(ctx, alterTimeout)
	defer cancel()
	conn, err := db.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	plan, err := draw(ctx, conn)
	if err != nil {
		return err
	}
	return plan.Run(ctx, conn)
}
