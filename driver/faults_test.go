package driver_test

import (
	"database/sql/driver"
	"strings"
	"testing"

	"modernc.org/sqlite"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func TestRolesAgreeOnTheDatabaseWithoutItsIdentifier(t *testing.T) {
	db := pgtest.New(t)
	admin := openHandle(t, "postgres", db.AdminDSN())
	execute(t, admin, "REVOKE EXECUTE ON FUNCTION pg_control_system() FROM PUBLIC")
	f := fixtureAt(t, "postgres", db.DSN())
	f.warm("a", pointRead, 1)
	execute(t, openHandle(t, "sqlcache-pgx", db.AdminDSN()), "UPDATE t SET v = 'x' WHERE id = 1")
	f.expect("x", "miss", pointRead, 1)
}

func TestNamesakesOnTwoServersDoNotPatchEachOther(t *testing.T) {
	var fixtures []*fixture
	for range 2 {
		db := pgtest.Start(t).New(t)
		admin := openHandle(t, "postgres", db.AdminDSN())
		execute(t, admin, "CREATE DATABASE shop OWNER app")
		inShop := func(dsn string) string { return strings.Replace(dsn, "/"+db.Name(), "/shop", 1) }
		execute(t, openHandle(t, "postgres", inShop(db.AdminDSN())), "REVOKE EXECUTE ON FUNCTION pg_control_system() FROM PUBLIC")
		fixtures = append(fixtures, fixtureAt(t, "postgres", inShop(db.DSN()), "cache_update=propagate"))
	}
	here, there := fixtures[0], fixtures[1]
	here.warm("a", pointRead, 1)
	execute(t, there.cached, "UPDATE t SET v = 'x' WHERE id = 1")
	if got, _ := here.read(t.Context(), pointRead, 1); got != "a" || here.stats().Invalidations != 1 {
		t.Errorf("read %q: %+v", got, here.stats())
	}
}

func TestADeadConnectionHoldsNoOtherReaderForGood(t *testing.T) {
	db := pgtest.New(t)
	proxy := pgtest.NewProxy(t, db.Addr())
	f := fixtureAt(t, "pgx", db.Via(proxy).DSN())
	execute(t, f.bare, "UPDATE t SET v = 'held back' WHERE id = 1")
	hold, done := proxy.HoldReply("held back"), make(chan struct{})
	go func() {
		defer close(done)
		_, _ = queryText(t.Context(), f.cached, pointRead, 1)
	}()
	<-hold.Caught()
	f.warm("held back", pointRead, 1)
	hold.Release()
	<-done
}

func TestASilentCatalogConnectionIsReplaced(t *testing.T) {
	eachDriver(t, postgresDrivers, func(t *testing.T, inner string) {
		t.Parallel()
		db := pgtest.New(t)
		proxy := pgtest.NewProxy(t, db.Addr())
		f := fixtureAt(t, inner, db.Via(proxy).DSN())
		f.warm("a", pointRead, 1)
		hold := proxy.HoldReply("ROLLBACK") // which only the catalog's connection sends
		defer hold.Release()
		<-hold.Caught()
		execute(t, f.cached, "ALTER TABLE t ADD w int; UPDATE t SET v = 'x'")
		eventually(t, "a hit", func() bool {
			got, how := f.read(t.Context(), pointRead, 1)
			if got != "x" {
				t.Fatalf("read %q", got)
			}
			return how == "hit"
		})
	})
}

func TestEventTriggersWrite(t *testing.T) {
	db := pgtest.New(t)
	f := fixtureAt(t, "postgres", db.DSN())
	execute(t, openHandle(t, "postgres", db.AdminDSN()), `
		CREATE FUNCTION note() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN UPDATE t SET v = tg_tag; END';
		CREATE EVENT TRIGGER note ON ddl_command_end EXECUTE FUNCTION note()`)
	f.warm("a", pointRead, 1)
	execute(t, f.cached, "CREATE INDEX ON u (t_id)")
	f.expect("CREATE INDEX", "miss", pointRead, 1)
}

func TestPgxBytesWithoutParameterTypes(t *testing.T) {
	f := newFixture(t, "pgx", "default_query_exec_mode=simple_protocol")
	const query = "SELECT grp FROM t WHERE v = $1"
	execute(t, f.cached, "INSERT INTO t VALUES (5, 1, $1)", []byte("ab"))
	f.warm("1", query, []byte("ab"))
	execute(t, f.cached, "UPDATE t SET grp = 2 WHERE id = 5")
	f.expect("2", "miss", query, []byte("ab"))
}

type countingValuer struct{ calls *int64 }

func (v countingValuer) Value() (driver.Value, error) {
	*v.calls++
	return *v.calls, nil
}

func TestPgxValuerThatAnswersAnew(t *testing.T) {
	f := newFixture(t, "pgx")
	const query = "SELECT count(*) FROM u WHERE id > 1"
	f.warm("0", query)
	execute(t, f.cached, "INSERT INTO u VALUES ($1)", countingValuer{new(int64)})
	if got, _ := f.read(t.Context(), query); got != must(queryText(t.Context(), f.bare, query)) {
		t.Errorf("read %s", got)
	}
}

func TestAHitDoesNotPassAnotherConnectionsAuthorizer(t *testing.T) {
	f := newFixture(t, "sqlite")
	guarded := must(f.cached.Conn(t.Context()))
	defer guarded.Close()
	if err := sqlcache.Raw(guarded, func(c any) error {
		return c.(sqlite.AuthorizerRegisterer).RegisterAuthorizer(func(_ sqlite.AuthorizerActionCode, table, column, _, _ string) sqlite.AuthorizerReturnCode {
			if table == "t" && column == "v" {
				return sqlite.AuthorizerDeny
			}
			return sqlite.AuthorizerOK
		})
	}); err != nil {
		t.Fatal(err)
	}
	f.warm("a", pointRead, 1)
	if got, err := queryText(t.Context(), guarded, pointRead, 1); err == nil {
		t.Errorf("read %q", got)
	}
}
