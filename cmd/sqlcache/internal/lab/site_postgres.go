package lab

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/sqlcache-go/sqlcache/internal/install"
)

const (
	// rosterLock is the class of the advisory lock that each cache with NATS holds.
	rosterLock = "1936813155"

	postgresFacts = `SELECT split_part(current_setting('server_version'), ' ', 1), current_setting('fsync'),
		least(current_setting('max_connections')::int - current_setting('superuser_reserved_connections')::int
				- (SELECT count(*) FROM pg_stat_activity WHERE datname IS NOT NULL),
			(SELECT rolconnlimit - (SELECT count(*) FROM pg_stat_activity WHERE usename = rolname)
				FROM pg_roles WHERE rolname = session_user AND rolconnlimit >= 0 AND NOT rolsuper)),
		coalesce(to_regnamespace('_sqlcache'), to_regnamespace('_sqlcache_journal')) IS NOT NULL, has_database_privilege(current_database(), 'CREATE'),
		EXISTS (SELECT FROM pg_locks JOIN pg_database d ON d.oid = database
			WHERE locktype = 'advisory' AND classid = ` + rosterLock + ` AND datname = current_database())`

	// installedByOthers is asked once the lab's tables have gone.
	installedByOthers = `SELECT logical OR EXISTS (SELECT FROM _sqlcache.coverage WHERE triggers > 0)
		OR to_regnamespace('_sqlcache_journal') IS NOT NULL FROM _sqlcache.install`
)

// OpenPostgres returns a site on the server that db, which has the given DSN, is
// connected to. The caller closes db after the site.
func OpenPostgres(ctx context.Context, db *sql.DB, dsn string) (Site, error) {
	var version, fsync string
	var free int
	var installed, mayInstall, cached bool
	if err := db.QueryRowContext(ctx, postgresFacts).Scan(&version, &fsync, &free, &installed, &mayInstall, &cached); err != nil {
		return nil, fmt.Errorf("cannot ask the server about itself (%w): check that --dsn is PostgreSQL's", err)
	}
	s := &serverSite{
		name: fmt.Sprintf("PostgreSQL %s with fsync %s", version, fsync), address: address{Engine: Postgres, DSN: dsn}, db: db,
		limit: limits{connections: max(0, free-spareConnections), shared: true},
	}
	// template1 may hold a user's tables, or an install.
	name := uniqueName()
	if err := s.moveToScratch(ctx, name, "CREATE DATABASE "+name+" TEMPLATE template0", "DROP DATABASE "+name+" WITH (FORCE)"); err != nil {
		return nil, err
	}
	switch {
	case !s.limit.shared:
	case cached:
		return nil, errors.New("other programs cache this database, and the lab would stop their hits: give --dsn another database, or a login that may create one")
	case installed:
		s.limit.noInstall = "the lab leaves this database's own install alone: use a login that may create a database"
	case !mayInstall:
		s.limit.noInstall = "this login may create neither a database nor a schema"
	}
	s.install = func(_ context.Context, tables []string, n need) error {
		request := n.request()
		request.Only = tables
		return alter(s.db, install.Postgres(request))
	}
	s.uninstall = func() error { return uninstallPostgres(s.db, s.limit.shared) }
	return s, nil
}

// uninstallPostgres leaves an install that someone has made their own meanwhile.
func uninstallPostgres(db *sql.DB, shared bool) error {
	if !shared {
		return alter(db, install.PostgresUninstall(""))
	}
	ctx, cancel := context.WithTimeout(context.Background(), alterTimeout)
	defer cancel()
	var there, adopted bool
	if err := db.QueryRowContext(ctx, "SELECT to_regnamespace('_sqlcache') IS NOT NULL").Scan(&there); err != nil || !there {
		return err
	}
	if err := db.QueryRowContext(ctx, installedByOthers).Scan(&adopted); err != nil || adopted {
		return err
	}
	return alter(db, install.PostgresUninstall(""))
}
