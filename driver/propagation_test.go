package driver_test

import (
	"database/sql"
	"fmt"
	"reflect"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

// The rules of cache_update, each as the way that a read goes after each run of writes.
func TestUpdateRules(t *testing.T) {
	writes := []int{1, 1, 1, 2, 1, 2, 1}
	for rule, c := range map[string]struct {
		reads                  []string
		read, wasted, mistaken uint64
	}{
		"invalidate":  {[]string{"miss", "miss", "miss", "miss", "miss", "miss", "miss"}, 0, 0, 5},
		"propagate":   {[]string{"hit", "hit", "hit", "hit", "hit", "hit", "hit"}, 7, 2, 0},
		"dynamic":     {[]string{"hit", "hit", "hit", "miss", "hit", "miss", "hit"}, 5, 2, 2},
		"new-dynamic": {[]string{"miss", "hit", "hit", "miss", "hit", "miss", "hit"}, 4, 2, 3},
	} {
		t.Run(rule, func(t *testing.T) {
			eachDriver(t, innerDrivers, func(t *testing.T, inner string) {
				f := newFixture(t, inner, "cache_update="+rule)
				const query = "SELECT grp FROM t WHERE id = 1"
				f.warm("10", query)
				grp := 10
				for i, n := range writes {
					for range n {
						execute(t, f.cached, "UPDATE t SET grp = grp + 1 WHERE id = 1")
					}
					grp += n
					f.expect(fmt.Sprint(grp), c.reads[i], query)
				}
				if s := f.stats(); s.PropagationsRead != c.read || s.PropagationsWasted != c.wasted || s.MistakenInvalidations != c.mistaken || s.Refreshes != 0 {
					t.Errorf("%+v", s)
				}
			})
		})
	}
}

func scanAny(t *testing.T, db *sql.DB, query string) (v any) {
	t.Helper()
	if err := db.QueryRow(query).Scan(&v); err != nil {
		t.Fatal(err)
	}
	if at, ok := v.(time.Time); ok {
		return at.Format(time.RFC3339Nano + " MST")
	}
	return v
}

func TestAPatchedValueIsWhatTheDriverWouldReturn(t *testing.T) {
	type column struct {
		declared, first, second string
		patched                 bool
	}
	postgres := []column{
		{"int2", "1", "-7", true}, {"int8", "NULL", "9007199254740993", true}, {"text", "'a'", "NULL", true},
		{"varchar(3)", "'a'", "'abc   '", true}, {"bool", "true", "'f'", true}, {"numeric(6,2)", "1", "1.005", true},
		{"numeric(6,2)", "1", "-0.5", true}, {"float8", "1", "0.1 + 0.2::float8", true}, {"mood", "'sad'", "'glad'", true},
		{"date", "'2030-01-01'", "'2031-02-03'", true}, {"timestamp(0)", "'2030-01-01'", "'2031-02-03 04:05:06.7'", true},
		{"timestamptz", "'2030-01-01'", "'2031-07-03 04:05:06.7+02'", true},
		{"numeric", "1", "1.50", false}, {"char(3)", "'a'", "'b'", false}, {"float8", "1", "'-0'", false},
		{"float8", "1", "'NaN'", false}, {"jsonb", "'1'", `'{"a":  1}'`, false}, {"date", "NULL", "'2031-02-03'", false},
	}
	sqlite := []column{
		{"int", "1", "'7'", true}, {"real", "1", "2", true}, {"text", "'a'", "5", true},
		{"int", "1", "1.5", false}, {"int", "1", "NULL", false}, {"text", "'a'", "x'61'", false},
		{"text COLLATE NOCASE", "'a'", "'B'", false}, {"blob", "1", "2.0", false}, {"datetime", "'x'", "'2030-01-01'", false},
	}
	eachDriver(t, innerDrivers, func(t *testing.T, inner string) {
		f, columns := newFixture(t, inner), sqlite
		if inner != "sqlite" {
			columns = postgres
			execute(t, f.bare, "CREATE TYPE mood AS ENUM ('sad', 'glad')")
			f.dsn += "&timezone=UTC"
			f.bare = openHandle(t, inner, f.dsn)
		}
		for i, c := range columns {
			execute(t, f.bare, fmt.Sprintf("CREATE TABLE p%d (id int PRIMARY KEY, c %s); INSERT INTO p%[1]d VALUES (1, %[3]s)", i, c.declared, c.first))
		}
		f.cached = f.open("cache_update=propagate")
		for i, c := range columns {
			query := fmt.Sprintf("SELECT c FROM p%d WHERE id = 1", i)
			scanAny(t, f.cached, query)
			before := f.stats().Patches
			execute(t, f.cached, fmt.Sprintf("UPDATE p%d SET c = %s WHERE id = 1", i, c.second))
			got, want := scanAny(t, f.cached, query), scanAny(t, f.bare, query)
			if patched := f.stats().Patches > before; patched != c.patched || reflect.TypeOf(got) != reflect.TypeOf(want) || fmt.Sprint(got) != fmt.Sprint(want) {
				t.Errorf("%+v: got %#v, want %#v; patched: %v", c, got, want, patched)
			}
		}
	})
}

func TestPatchesFindTheirRows(t *testing.T) {
	eachDriver(t, innerDrivers, func(t *testing.T, inner string) {
		f := newFixture(t, inner, "cache_update=propagate")
		execute(t, f.bare, "INSERT INTO u VALUES (1, 2), (2, 3), (3, 2)")
		const list, join = "SELECT id, v FROM t WHERE grp = 20 ORDER BY id", "SELECT u.t_id, t.v FROM u JOIN t ON t.id = u.t_id ORDER BY u.id"
		f.warm("2 b; 3 c", list)
		f.warm("2 b; 3 c; 2 b", join)
		tx := must(f.cached.Begin())
		execute(t, tx, "UPDATE t SET v = v || 'x' WHERE id = 2")
		execute(t, tx, "SAVEPOINT s")
		execute(t, tx, "UPDATE t SET v = 'undone' WHERE id = 3")
		execute(t, tx, "ROLLBACK TO s")
		if err := tx.Commit(); err != nil {
			t.Fatal(err)
		}
		f.expect("2 bx; 3 c", "hit", list)
		f.expect("2 bx; 3 c; 2 bx", "hit", join)
		if s := f.stats(); s.Patches != 2 {
			t.Errorf("%+v", s)
		}
	})
}

func TestWhatCannotBePatchedIsRefreshed(t *testing.T) {
	eachDriver(t, innerDrivers, func(t *testing.T, inner string) {
		f := newFixture(t, inner, "cache_update=propagate")
		const sum = "SELECT sum(id) FROM t WHERE grp = $1"
		f.warm("5", sum, 20)
		execute(t, f.cached, "INSERT INTO t VALUES (4, 20, 'd')")
		eventually(t, "a refresh", func() bool { return f.stats().Entries == 1 })
		f.expect("9", "hit", sum, 20)
		if s := f.stats(); s.Refreshes != 1 || s.PropagationsRead != 1 || s.Misses != 1 {
			t.Errorf("%+v", s)
		}
	})
}

// The first write's reply is held back until the second has been applied.
func TestOverlappingWritesDoNotPatchOutOfOrder(t *testing.T) {
	db := pgtest.New(t)
	proxy := pgtest.NewProxy(t, db.Addr())
	f := fixtureAt(t, "pgx", db.DSN(), "cache_update=propagate")
	slow := openHandle(t, "sqlcache-pgx", db.Via(proxy).DSN())
	f.warm("a", pointRead, 1)
	hold, done := proxy.HoldReply("UPDATE 1"), make(chan error)
	go func() {
		_, err := slow.Exec("UPDATE t SET v = 'first' WHERE id = 1")
		done <- err
	}()
	<-hold.Caught()
	execute(t, f.cached, "UPDATE t SET v = 'second' WHERE id = 1")
	f.read(t.Context(), pointRead, 1)
	if hold.Release(); <-done != nil {
		t.Fatal("the first write failed")
	}
	f.warm("second", pointRead, 1)
	if s := f.stats(); s.Patches != 0 {
		t.Errorf("%+v", s)
	}
}

func TestARefreshWaitsForNoLock(t *testing.T) {
	f := newFixture(t, "pgx", "cache_update=propagate")
	f.warm("0", "SELECT count(*) FROM t, u")
	tx := must(f.cached.Begin())
	execute(t, tx, "LOCK u")
	execute(t, f.cached, "INSERT INTO t VALUES (4, 40, 'd')")
	eventually(t, "a refresh", func() bool { return f.stats().Refreshes == 1 })
	time.Sleep(1300 * time.Millisecond) // past its own check for a deadlock, had it gone on waiting
	execute(t, tx, "LOCK t")
	if err := tx.Commit(); err != nil {
		t.Error(err)
	}
}

func TestARefreshDoesNotKeepAnSQLiteFileBusy(t *testing.T) {
	f := newFixture(t, "sqlite", "cache_update=propagate")
	f.bare.Close()
	f.warm("3", "SELECT count(*) FROM t")
	execute(t, f.cached, "DELETE FROM t WHERE id = 1")
	eventually(t, "a refresh", func() bool { return f.stats().Entries == 1 })
	f.expect("delete", "not-a-select", "PRAGMA journal_mode = delete")
}
