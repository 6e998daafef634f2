package pg

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A problem is a fault in a feed's set-up, and what to do about it. It holds no credentials.
type problem string

func (p problem) Error() string { return "sqlcache: " + string(p) }

func notInstalled(kind sqlcache.Feed) problem {
	return problem(fmt.Sprintf(`the %s feed is not installed in this database: run "sqlcache install --dsn DSN --feed %[1]s --grant ROLE"`, kind))
}

func notGranted(kind sqlcache.Feed) problem {
	return problem(fmt.Sprintf(`this role has no privilege to read the %s feed: run "sqlcache install --dsn DSN --feed %[1]s --grant ROLE"`, kind))
}

// diagnose turns an error from reading a feed into a problem, if it is one.
func (d *Dialect) diagnose(err error) error {
	kind := option.Installed(d.store.Options())
	e, _ := d.client.ServerError(err)
	if own, ok := errors.AsType[*pgconn.PgError](err); ok {
		e.Code = own.Code
	}
	switch e.Code {
	case "3F000", "42883", "42P01", "42704":
		return notInstalled(kind)
	case "42501":
		return notGranted(kind)
	case "28000", "28P01":
		return problem("the server refuses the feed's login: check pg_hba.conf, and cache_feed_dsn if it is set")
	case "53400", "53300":
		return problem("the server has no replication slot or connection free: raise max_replication_slots and max_wal_senders, " +
			"or set cache_nats so that one process reads for all")
	default:
		return err
	}
}

// checkInstall fails a handle's connections until its feed has once been found
// set up. From then on, losing the feed costs only hits.
func (d *Dialect) checkInstall(ctx context.Context, conn dialect.Conn, srv server) (err error) {
	o := d.store.Options()
	switch kind := option.Installed(o); {
	case d.installed.Load() || kind == sqlcache.FeedNone || o.Mode == sqlcache.ModeOff:
	case kind == sqlcache.FeedTriggers:
		var page logPage
		if err = d.persist(ctx, conn, &page, `SELECT _sqlcache.read(pg_catalog.txid_current_snapshot(), false)::pg_catalog.text`); err == nil {
			err = page.checkVersion()
		}
	default:
		err = d.checkLogical(ctx, conn, srv)
	}
	if err == nil {
		d.installed.Store(true)
	}
	return d.diagnose(err)
}

func (p *logPage) checkVersion() error {
	if p.Version != install.Version {
		return problem(fmt.Sprintf("the triggers feed is installed in format %d, and this program reads only %d: build it with a newer sqlcache",
			p.Version, install.Version))
	}
	return nil
}

// logicalSetup is what logical replication needs of the server.
type logicalSetup struct {
	Level       string
	AnyStandby  bool
	Publication string // its oid, if it is there
}

const (
	logicalSetupObject = `pg_catalog.json_build_object(
		'level', pg_catalog.current_setting('wal_level'), 'anyStandby', pg_catalog.current_setting('synchronous_standby_names') LIKE '%*%',
		'publication', (SELECT oid::pg_catalog.text FROM pg_catalog.pg_publication WHERE pubname = 'sqlcache'))`
	logicalSetupSQL = "SELECT " + logicalSetupObject + "::pg_catalog.text"
)

func (s *logicalSetup) check() error {
	switch {
	case s.Level != "logical":
		return problem("cache_feed=logical needs wal_level=logical, and the server has " + s.Level +
			`: run "ALTER SYSTEM SET wal_level = logical", restart it and run "sqlcache install --feed logical", or use cache_feed=triggers`)
	case s.Publication == "":
		return notInstalled(sqlcache.FeedLogical)
	case s.AnyStandby:
		return problem("synchronous_standby_names holds *, so the server would take the feed for a standby that has saved each commit: " +
			"name the standbys there, or use cache_feed=triggers")
	default:
		return nil
	}
}

func (d *Dialect) checkLogical(ctx context.Context, conn dialect.Conn, srv server) error {
	var setup logicalSetup
	if err := d.persist(ctx, conn, &setup, logicalSetupSQL); err != nil {
		return err
	}
	if err := setup.check(); err != nil {
		return err
	}
	replication, err := d.replicate(ctx, srv)
	if err == nil {
		hangUp(replication)
		return nil
	}
	// A server that is merely busy or out of reach may yet serve the feed, as may a peer.
	if e, _ := errors.AsType[*pgconn.PgError](err); errors.As(err, new(problem)) || e != nil && !strings.HasPrefix(e.Code, "5") {
		return err
	}
	return ctx.Err()
}
