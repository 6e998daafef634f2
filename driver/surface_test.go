package driver_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"go.uber.org/goleak"

	cachedpgx "github.com/sqlcache-go/sqlcache/driver/pgx"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestOptionalInterfacesMatchTheInnerDriver(t *testing.T) {
	eachDriver(t, innerDrivers, func(t *testing.T, inner string) {
		f := newFixture(t, inner)
		var types [2]reflect.Type
		for i, db := range []*sql.DB{f.bare, f.cached} {
			conn := must(db.Conn(t.Context()))
			defer conn.Close()
			_ = conn.Raw(func(c any) error { types[i] = reflect.TypeOf(c); return nil })
		}
		for _, optional := range []reflect.Type{
			reflect.TypeFor[driver.Validator](), reflect.TypeFor[driver.SessionResetter](), reflect.TypeFor[driver.Pinger](),
		} {
			if types[0].Implements(optional) != types[1].Implements(optional) {
				t.Errorf("%v and %v differ in %v", types[0], types[1], optional)
			}
		}
	})
}

func TestCallersCannotAlterACachedResult(t *testing.T) {
	eachDriver(t, innerDrivers, func(t *testing.T, inner string) {
		f := newFixture(t, inner)
		execute(t, f.bare, "CREATE TABLE b (data bytea)")
		execute(t, f.bare, "INSERT INTO b VALUES ($1)", []byte("abc"))
		for range 3 {
			rows := must(f.cached.Query("SELECT data FROM b"))
			names := must(rows.Columns())
			var raw sql.RawBytes
			if !rows.Next() || rows.Scan(&raw) != nil || string(raw) != "abc" || names[0] != "data" {
				t.Fatalf("got %q as %q", raw, names)
			}
			raw[0], names[0] = 'X', "X"
			rows.Close()
		}
		if hits := f.stats().Hits; hits != 2 {
			t.Errorf("%d hits", hits)
		}
	})
}

func TestExplain(t *testing.T) {
	f := newFixture(t, "postgres")
	cache := must(sqlcache.From(f.cached))
	for query, want := range map[string]sqlcache.Explanation{
		"SELECT u.id FROM t JOIN u ON u.t_id = t.id WHERE t.id = $1": {
			Cacheable: true, Reads: []string{"public.t (id) where id = 7", "public.u (id, t_id) where t_id = 7"},
		},
		"SELECT now() FROM t WHERE id = $1":   {Reason: "clock", Detail: "now()"},
		"UPDATE t SET v = 'x' WHERE id = $1":  {Reason: "writes", Writes: []string{"update public.t (v) where id = 7"}},
		"SELECT * FROM nowhere WHERE id = $1": {Reason: "unknown-name", Detail: "nowhere", Writes: []string{"any change to every table"}},
	} {
		got, err := cache.Explain(t.Context(), query, 7)
		if want.Summary, want.Advice = got.Summary, got.Advice; err != nil || !reflect.DeepEqual(got, want) || len(got.Summary) == 0 {
			t.Errorf("%s: got %+v, %v", query, got, err)
		}
	}
	if _, err := sqlcache.From(f.bare); err == nil {
		t.Error("a bare handle has a cache")
	}
}

func TestInvalidate(t *testing.T) {
	eachDriver(t, innerDrivers, func(t *testing.T, inner string) {
		f := newFixture(t, inner)
		other := must(sqlcache.From(f.open()))
		f.warm("a", pointRead, 1)
		f.warm("0", "SELECT count(*) FROM u")
		execute(t, f.bare, "UPDATE t SET v = 'x'; INSERT INTO u VALUES (1, 1)")
		if err := other.Invalidate(t.Context(), `"t"`); err != nil {
			t.Fatal(err)
		}
		f.expect("x", "miss", pointRead, 1)
		f.expect("0", "hit", "SELECT count(*) FROM u")
		for _, name := range []string{"nowhere", "t; DROP TABLE t", ""} {
			if err := other.Invalidate(t.Context(), name); err == nil || !strings.Contains(err.Error(), name) {
				t.Errorf("Invalidate(%q) = %v", name, err)
			}
		}
		if err := other.Invalidate(t.Context()); err != nil {
			t.Fatal(err)
		}
		f.expect("1", "miss", "SELECT count(*) FROM u")
	})
}

func TestRawConnection(t *testing.T) {
	eachDriver(t, innerDrivers, func(t *testing.T, inner string) {
		f := newFixture(t, inner)
		conn := must(f.cached.Conn(t.Context()))
		defer conn.Close()
		raw := func(statement string) {
			t.Helper()
			if err := sqlcache.Raw(conn, func(c any) error {
				_, err := c.(driver.ExecerContext).ExecContext(t.Context(), statement, nil)
				if _, how := f.read(t.Context(), pointRead, 1); how == "hit" {
					t.Error("a hit while the raw connection is in use")
				}
				return err
			}); err != nil {
				t.Fatal(err)
			}
		}
		f.warm("a", pointRead, 1)
		raw("UPDATE t SET v = 'x'")
		f.warm("x", pointRead, 1)
		raw("BEGIN; UPDATE t SET v = 'y'")
		f.warm("x", pointRead, 1)
		if own := must(queryText(t.Context(), conn, pointRead, 1)); own != "y" {
			t.Errorf("the transaction read %q", own)
		}
		execute(t, conn, "COMMIT")
		f.warm("y", pointRead, 1)
	})
}

func TestCopy(t *testing.T) {
	const count = "SELECT count(*) FROM u"
	t.Run("postgres", func(t *testing.T) {
		f := newFixture(t, "postgres")
		f.warm("a", pointRead, 1)
		f.warm("0", count)
		tx := must(f.cached.Begin())
		stmt := must(tx.Prepare("COPY u (id, t_id) FROM STDIN"))
		must(stmt.Exec(1, 1))
		must(stmt.Exec(2, 1))
		must(stmt.Exec())
		if own := must(queryText(t.Context(), tx, count)); own != "2" {
			t.Errorf("the transaction counted %s", own)
		}
		f.expect("0", "hit", count)
		if err := errors.Join(stmt.Close(), tx.Commit()); err != nil {
			t.Fatal(err)
		}
		f.expect("2", "miss", count)
		f.expect("a", "hit", pointRead, 1)
		if wide := f.stats().WideInvalidations; wide["copy"] != 1 || len(wide) != 1 {
			t.Errorf("wide invalidations: %v", wide)
		}
	})
	t.Run("pgx", func(t *testing.T) {
		f := newFixture(t, "pgx")
		f.warm("0", count)
		conn := must(f.cached.Conn(t.Context()))
		defer conn.Close()
		if err := sqlcache.Raw(conn, func(c any) error {
			_, err := c.(*stdlib.Conn).Conn().CopyFrom(t.Context(), pgx.Identifier{"u"}, []string{"id"}, pgx.CopyFromRows([][]any{{1}, {2}}))
			return err
		}); err != nil {
			t.Fatal(err)
		}
		f.warm("2", count)
	})
}

func TestPgxArguments(t *testing.T) {
	type id int32
	f := newFixture(t, "pgx")
	const list = "SELECT v FROM t WHERE id = ANY($1) ORDER BY id"
	f.warm("a", pointRead, id(1))
	f.warm("a", pointRead, new(int16(1)))
	f.warm("a", pointRead, sql.NullInt32{Int32: 1, Valid: true})
	f.warm("a; c", list, []int32{1, 3})
	execute(t, f.cached, "UPDATE t SET v = 'x' WHERE id = $1", uint8(2))
	f.expect("a", "hit", pointRead, id(1))
	f.expect("a", "hit", pointRead, new(int16(1)))
	f.expect("a; c", "hit", list, []int32{1, 3})
	f.expect("x", "miss", pointRead, new(int16(2)))

	execute(t, f.cached, "UPDATE t SET v = @v WHERE id = @id", pgx.NamedArgs{"v": "y", "id": 1})
	f.warm("y", pointRead, id(1))
	execute(t, f.cached, "UPDATE t SET v = $2 WHERE id = $1", pgx.QueryExecModeSimpleProtocol, 1, "z")
	f.expect("z", "miss", pointRead, id(1))
	f.expect("z", "argument-type", "SELECT v FROM t WHERE id = @id", pgx.NamedArgs{"id": 1})
}

func TestPgxResetHookCannotLeak(t *testing.T) {
	type tenant struct{}
	f := newFixture(t, "pgx")
	execute(t, f.bare, "CREATE SCHEMA z; CREATE TABLE z.t AS SELECT 1 AS id, 'z' AS v")
	hook := stdlib.OptionResetSession(func(ctx context.Context, c *pgx.Conn) error {
		schema, ok := ctx.Value(tenant{}).(string)
		if !ok {
			return nil
		}
		_, err := c.Exec(ctx, "SET search_path = "+schema)
		return err
	})
	f.cached = sql.OpenDB(must(cachedpgx.Wrap(stdlib.GetConnector(*must(pgx.ParseConfig(f.dsn)), hook), sqlcache.Options{})))
	defer f.cached.Close()
	f.warm("a", pointRead, 1)
	if got, _ := f.read(context.WithValue(t.Context(), tenant{}, "z"), pointRead, 1); got != "z" {
		t.Errorf("tenant z read %q", got)
	}
}

func TestAHitMakesNoRoundTrip(t *testing.T) {
	eachDriver(t, postgresDrivers, func(t *testing.T, inner string) {
		db := pgtest.New(t)
		proxy := pgtest.NewProxy(t, db.Addr())
		f := fixtureAt(t, inner, db.Via(proxy).DSN())
		f.warm("a", pointRead, 1)
		sent := proxy.Traffic().Sent
		const reads = 5000
		for range reads {
			must(queryText(t.Context(), f.cached, pointRead, 1))
		}
		if sent = proxy.Traffic().Sent - sent; sent > 5*reads { // the poll of the catalog sends a little
			t.Errorf("%d hits sent %d bytes", reads, sent)
		}
	})
}

func TestConcurrentMissesShareOneQuery(t *testing.T) {
	const readers = 20
	db := pgtest.New(t)
	proxy := pgtest.NewProxy(t, db.Addr())
	f := fixtureAt(t, "pgx", db.Via(proxy).DSN())
	execute(t, f.bare, "UPDATE t SET v = 'held back' WHERE id = 1")
	hold := proxy.HoldReply("held back")
	first, cancel := context.WithCancel(t.Context())
	var group sync.WaitGroup
	group.Go(func() { _, _ = queryText(first, f.cached, pointRead, 1) })
	<-hold.Caught()
	for range readers {
		group.Go(func() {
			if got, err := queryText(t.Context(), f.cached, pointRead, 1); got != "held back" {
				t.Errorf("got %q, %v", got, err)
			}
		})
	}
	eventually(t, "every reader has a connection", func() bool { return f.cached.Stats().InUse == readers+1 })
	cancel() // fails nobody else: one of the others takes over
	group.Wait()
	if s := f.stats(); s.Misses != 2 || s.Hits != readers-1 {
		t.Errorf("%+v", s)
	}
}

func TestOtherProgramsSchemaChangesShow(t *testing.T) {
	eachDriver(t, innerDrivers, func(t *testing.T, inner string) {
		t.Parallel()
		f := newFixture(t, inner, "cache_ttl=0")
		const all = "SELECT * FROM t WHERE id = 1"
		f.warm("1 10 a", all)
		execute(t, f.bare, "ALTER TABLE t DROP COLUMN grp")
		eventually(t, "the column is gone", func() bool {
			got, _ := queryText(t.Context(), f.cached, all) // pgx's own statement cache fails once
			return got == "1 a"
		})
		f.warm("1 a", all)
		if n := f.stats().WideInvalidations["outside-schema-change"]; n != 1 {
			t.Errorf("counted %d changes", n)
		}
	})
}

func TestOtherProgramsRevokeShows(t *testing.T) {
	db := pgtest.Start(t).New(t)
	admin := openHandle(t, "postgres", db.AdminDSN())
	f := fixtureAt(t, "postgres", db.DSN(), "cache_ttl=0")
	execute(t, admin, "CREATE ROLE reader; GRANT reader TO app; CREATE TABLE secret AS SELECT 'key' AS v; GRANT SELECT ON secret TO reader")
	f.warm("key", "SELECT v FROM secret")
	execute(t, admin, "REVOKE reader FROM app")
	eventually(t, "the read is refused", func() bool {
		_, err := queryText(t.Context(), f.cached, "SELECT v FROM secret")
		return err != nil && strings.Contains(err.Error(), "permission denied")
	})
}

// Our RETURNING names a column that another program has only just dropped.
func TestAnOutdatedRewriteFailsNoWrite(t *testing.T) {
	eachDriver(t, postgresDrivers, func(t *testing.T, inner string) {
		f := newFixture(t, inner)
		f.warm("a", "SELECT v FROM t WHERE grp = 10")
		execute(t, f.cached, "UPDATE t SET v = $1 WHERE id = $2", "x", 2)
		execute(t, f.bare, "ALTER TABLE t DROP COLUMN grp")
		if n := must(must(f.cached.Exec("UPDATE t SET v = $1 WHERE id = $2", "y", 2)).RowsAffected()); n != 1 {
			t.Errorf("%d rows", n)
		}
	})
}

func TestHitsReturnAfterARestart(t *testing.T) {
	server := pgtest.Start(t)
	eachDriver(t, postgresDrivers, func(t *testing.T, inner string) {
		f := fixtureAt(t, inner, server.New(t).DSN())
		f.warm("a", pointRead, 1)
		server.Restart(t)
		// A new connection writes, while the dead one is still in f's pool.
		execute(t, f.open(), "UPDATE t SET v = 'x' WHERE id = 1")
		eventually(t, "a hit", func() bool {
			hits := f.stats().Hits
			got, err := queryText(t.Context(), f.cached, pointRead, 1)
			if err == nil && got != "x" {
				t.Fatalf("read %q", got)
			}
			return f.stats().Hits > hits
		})
	})
}

func TestCloseLeavesNothingBehind(t *testing.T) {
	eachDriver(t, innerDrivers, func(t *testing.T, inner string) {
		f := newFixture(t, inner)
		f.bare.SetMaxOpenConns(1)
		before := goleak.IgnoreCurrent()
		f.cached = f.open("cache_admin=127.0.0.1:0")
		f.warm("a", pointRead, 1)
		rows := must(f.cached.Query(pointRead, 1)) // still in use at Close
		if err := errors.Join(f.cached.Close(), rows.Close()); err != nil {
			t.Fatal(err)
		}
		goleak.VerifyNone(t, before)
		if inner != "sqlite" {
			eventually(t, "the backends are gone", func() bool {
				return must(queryText(t.Context(), f.bare, "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND usename = 'app'")) == "1"
			})
		}
	})
}

func TestEveryReasonIsDocumented(t *testing.T) {
	source, page := must(os.ReadFile("../internal/reason/reason.go")), string(must(os.ReadFile("../docs/caching.md")))
	reasons := regexp.MustCompile(`Reason = "(.+)"`).FindAllStringSubmatch(string(source), -1)
	missing := slices.DeleteFunc(slices.Clone(reasons), func(m []string) bool { return strings.Contains(page, "| `"+m[1]+"` |") })
	if len(reasons) == 0 || len(missing) > 0 {
		t.Errorf("docs/caching.md lacks %v", missing)
	}
}
