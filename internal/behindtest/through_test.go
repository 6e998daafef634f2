package behindtest

import (
	"database/sql"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// through runs a marked statement, and checks that it is sent at once for the given reason.
func (s *site) through(db *sql.DB, on executor, why, statement string, args ...any) error {
	s.Helper()
	before := s.stats(db)
	_, err := on.ExecContext(s.Context(), spell(s.driver, mark+statement), args...)
	if after := s.stats(db); after.Deferred != before.Deferred || after.WrittenThrough[why] != before.WrittenThrough[why]+1 {
		s.Errorf("%s is not written through as %s (%v): from %v to %+v", statement, why, err, before.WrittenThrough, after)
	}
	return err
}

func TestWhatDoesNotQualifyIsWrittenThroughWithItsReason(t *testing.T) {
	each(t, allDrivers, func(t *testing.T, s *site) {
		s.exec(s.bare, `CREATE TABLE child (id int PRIMARY KEY, parent int, FOREIGN KEY (parent) REFERENCES counter (id)); INSERT INTO child VALUES (1, 1);
			CREATE TABLE watched (id int PRIMARY KEY, n int); INSERT INTO watched VALUES (1, 0)`)
		switch s.driver {
		case "sqlite":
			s.exec(s.bare, "CREATE TRIGGER audit AFTER UPDATE OF n ON watched BEGIN UPDATE other SET n = n + 1; END")
		case "mysql":
			s.exec(s.bare, "CREATE TRIGGER audit AFTER UPDATE ON watched FOR EACH ROW UPDATE other SET n = n + 1")
		default:
			s.exec(s.bare, `CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE other SET n = n + 1; RETURN NULL; END';
				CREATE TRIGGER audit AFTER UPDATE ON watched FOR EACH ROW EXECUTE FUNCTION audit()`)
		}
		db := s.open(never)
		for _, c := range [][2]string{
			{"not-a-keyed-update", "UPDATE counter SET n = n + 1"},
			{"not-a-keyed-update", "UPDATE counter SET n = n + 1 WHERE m = 1"},
			{"not-a-keyed-update", "UPDATE counter SET n = n + 1 WHERE id = 1 OR id = 2"},
			{"not-a-keyed-update", "UPDATE counter SET n = n + 1 WHERE id = 1 + 1"},
			{"not-a-keyed-update", "UPDATE counter SET n = n + 1 WHERE id IN (1, 2)"},
			{"not-a-keyed-update", "UPDATE counter SET n = n - 1 WHERE id = 1 AND n > 0"},
			{"not-a-keyed-update", "UPDATE counter SET m = 1 WHERE id = 1 AND m IS NULL"},
			{"not-a-keyed-update", "UPDATE counter SET n = 1 WHERE id = 1; UPDATE counter SET n = 2 WHERE id = 2"},
			{"not-a-keyed-update", "INSERT INTO counter (id) VALUES (4)"},
			{"not-a-keyed-update", "DELETE FROM counter WHERE id = 4"},
			{"expression", "UPDATE counter SET n = m WHERE id = 1"},
			{"expression", "UPDATE counter SET n = (SELECT 1) WHERE id = 1"},
			{"expression", "UPDATE counter SET n = abs(n) WHERE id = 1"},
			{"key-column", "UPDATE counter SET slug = 'z' WHERE id = 1"},
			{"key-column", "UPDATE counter SET id = 9 WHERE slug = 'c'"},
			{"key-column", "UPDATE child SET parent = 2 WHERE id = 1"},
			{"trigger", "UPDATE watched SET n = n + 1 WHERE id = 1"},
			{"no-row", "UPDATE counter SET n = 1 WHERE id = 99"},
		} {
			s.check(s.through(db, db, c[0], c[1]))
		}
		s.want(s.bare, 1, "SELECT n FROM other")
		for _, c := range [][2]string{
			{"not-a-plain-table", "UPDATE missing SET n = 1 WHERE id = 1"},
			{"expression", "UPDATE counter SET missing = 1 WHERE id = 1"},
			{"rejected", "UPDATE counter SET n = 1 WHERE (id = 1"},
			{"rejected", "UPDATE counter SET n = 1 WHERE stranger.id = 1"},
		} {
			_, want := s.bare.Exec(mark + c[1])
			if err := s.through(db, db, c[0], c[1]); err == nil || err.Error() != want.Error() {
				t.Errorf("%s: got %v, want %v", c[1], err, want)
			}
		}

		if s.exec(db, "/* sqlcache:writebehind */ "+addOne); s.stats(db).WrittenThrough["bad-hint"] != 1 {
			t.Error("a misspelt hint is not counted")
		}
		tx := s.begin(db, sql.LevelDefault)
		s.check(s.through(db, tx, "transaction", "UPDATE counter SET n = 77 WHERE id = 2"))
		s.check(tx.Rollback())
		s.want(db, 2, readN, 2)

		conn := s.conn(db)
		s.exec(conn, "CREATE TEMPORARY TABLE scratch (id int PRIMARY KEY, n int)")
		s.exec(conn, "INSERT INTO scratch VALUES (1, 5)")
		s.check(s.through(db, conn, "not-a-plain-table", "UPDATE scratch SET n = n + 1 WHERE id = 1"))
		s.exec(conn, map[string]string{"sqlite": "PRAGMA query_only = 1", "mysql": "SET SESSION TRANSACTION READ ONLY"}[s.driver]+
			map[bool]string{true: "SET default_transaction_read_only = on"}[s.postgres != nil])
		if s.through(db, conn, "session", addOne) == nil {
			t.Error("a read-only session wrote")
		}

		for why, other := range map[string]*sql.DB{"no-journal": s.plain(), "mode-off": s.open("cache_mode=shadow")} {
			s.check(s.through(other, other, why, addOne))
		}
	})
}

func TestWritesAreDeferredOnceTheMarkersAreInstalled(t *testing.T) {
	eachBare(t, dialects, func(t *testing.T, s *site) {
		db := s.open(never)
		s.check(s.through(db, db, "no-marker", addOne))
		if s.want(s.bare, 1, readN, 1); !strings.Contains(s.stats(db).Problem, "markers") || len(s.journals()) > 0 {
			t.Errorf("%+v, with journals %v", s.stats(db), s.journals())
		}
		s.install()
		s.eventually("a deferred write", func() bool { return s.exec(db, mark+addOne) == 1 && s.stats(db).Deferred > 0 })
	})
}

func TestAFolderThatCannotBeMadeCostsOnlyTheDeferring(t *testing.T) {
	each(t, []string{"sqlite"}, func(_ *testing.T, s *site) {
		s.check(os.WriteFile(s.journal, nil, 0o600))
		db := s.open()
		s.check(s.through(db, db, "journal-failed", addOne))
		s.want(s.bare, 1, readN, 1)
	})
}

func TestPostgresSessions(t *testing.T) {
	each(t, []string{"postgres", "pgx"}, func(t *testing.T, s *site) {
		s.exec(s.bare, `CREATE SCHEMA tenant; CREATE TABLE tenant.counter (LIKE counter INCLUDING ALL); INSERT INTO tenant.counter (id) VALUES (1);
			ALTER TABLE other ENABLE ROW LEVEL SECURITY; GRANT SELECT ON counter TO guest;
			CREATE TABLE part (id int PRIMARY KEY, n int) PARTITION BY HASH (id); CREATE TABLE part0 PARTITION OF part FOR VALUES WITH (MODULUS 1, REMAINDER 0);
			INSERT INTO part VALUES (1, 0);
			CREATE FUNCTION peek() RETURNS bigint LANGUAGE plpgsql STABLE AS 'DECLARE n bigint; BEGIN EXECUTE ''SELECT n FROM coun'' || ''ter WHERE id = 2'' INTO n; RETURN n; END'`)
		db := s.open(never)
		s.check(s.through(db, db, "not-a-plain-table", "UPDATE other SET n = 1 WHERE id = 1"))
		s.check(s.through(db, db, "argument-type", "UPDATE counter SET seen = 'now' WHERE id = 1"))
		if s.through(db, db, "argument-type", "UPDATE counter SET m = $1 WHERE id = 1", "many") == nil {
			t.Error("a malformed value met no error")
		}
		s.want(db, 1, mark+"UPDATE counter SET m = 1 WHERE id = 1 RETURNING m")

		s.exec(db, "ALTER TABLE counter ADD d numeric DEFAULT 0.4")
		for range 2 {
			s.postpone(db, mark+"UPDATE counter SET d = d::int + $1::int WHERE id = 1", 1)
		}
		s.want(db, 2, "SELECT d FROM counter WHERE id = 1")

		s.postpone(db, increment, 3, 2)
		s.want(db, 3, "SELECT peek()")
		for _, statement := range []string{"part0 SET n = 5", "part SET n = n * 2", "part0 SET n = n + 1"} {
			s.postpone(db, mark+"UPDATE "+statement+" WHERE id = 1")
		}
		s.want(db, 11, "SELECT n FROM part")

		conn := s.conn(db)
		s.exec(conn, "SET search_path = tenant")
		s.exec(conn, increment, 4, 1)
		s.want(s.bare, 0, "SELECT n FROM tenant.counter")
		s.want(db, 4, "SELECT n FROM tenant.counter")
		s.want(db, 0, readN, 1)
		s.exec(conn, "RESET search_path; SET TIME ZONE 'Asia/Tokyo'")
		s.check(s.through(db, conn, "session", addOne))
		s.exec(conn, "RESET ALL; SET ROLE guest")
		if s.through(db, conn, "rejected", addOne) == nil {
			t.Error("a role wrote without the privilege")
		}
		s.exec(db, "GRANT UPDATE ON counter TO guest")
		s.check(s.through(db, conn, "session", addOne))
		// It may keep a marker of its own, and can neither see nor touch another.
		s.want(conn, "x", "SELECT _sqlcache_journal.marker('add', 'mine', 'x')")
		for _, statement := range []string{"SELECT * FROM ", "DELETE FROM "} {
			if _, err := conn.ExecContext(t.Context(), statement+s.markers()); err == nil {
				t.Errorf("a role may %s the markers", statement)
			}
		}
	})
}

func TestMySQLCountsTheRowsThatChange(t *testing.T) {
	each(t, []string{"mysql"}, func(_ *testing.T, s *site) {
		s.dsn = strings.Replace(s.dsn, "clientFoundRows=true", "clientFoundRows=false", 1)
		db := s.open(never)
		for _, set := range []string{"n = 0", "n = n + 0", "m = m + 1"} {
			s.check(s.through(db, db, "changed-rows", "UPDATE counter SET "+set+" WHERE id = 1"))
		}
		s.postpone(db, increment, 1, 1)
		s.postpone(db, increment, -1, 1)
		if s.want(db, 0, readN, 1); s.stats(db).Applied != 2 {
			s.Errorf("%+v", s.stats(db))
		}
	})
}

func TestARowThatIsDeletedIsNoLongerAffected(t *testing.T) {
	each(t, dialects, func(t *testing.T, s *site) {
		db, sibling := s.open(never), s.plain()
		const live = mark + "UPDATE counter SET n = n + 1 WHERE id = $1 AND seen IS NULL"
		for id, remove := range []func(){
			func() { s.exec(sibling, "DELETE FROM counter WHERE id = 1") },
			func() { s.postpone(db, mark+"UPDATE counter SET seen = CURRENT_TIMESTAMP WHERE id = 2") },
		} {
			s.postpone(db, live, id+1)
			remove()
			if rows := s.exec(db, live, id+1); rows != 0 || s.stats(db).Refused > 0 {
				t.Errorf("%d rows: %+v", rows, s.stats(db))
			}
		}
	})
}

func TestTheTimeIsThatOfTheCall(t *testing.T) {
	each(t, allDrivers, func(_ *testing.T, s *site) {
		db := s.open(never)
		s.exec(s.bare, "UPDATE counter SET seen = CURRENT_TIMESTAMP WHERE id = 1")
		s.postpone(db, mark+"UPDATE counter SET seen = CURRENT_TIMESTAMP WHERE id = 2")
		s.exec(s.bare, "UPDATE counter SET seen = CURRENT_TIMESTAMP WHERE id = 3")
		time.Sleep(1100 * time.Millisecond)
		s.want(db, 1, "SELECT count(*) FROM counter a, counter b, counter c WHERE a.id = 1 AND b.id = 2 AND c.id = 3 AND b.seen BETWEEN a.seen AND c.seen")
	})
}

func TestSQLiteAddsOneByOneToWhatIsNoSmallInteger(t *testing.T) {
	each(t, []string{"sqlite"}, func(_ *testing.T, s *site) {
		db := s.open(never)
		for _, start := range []any{0.1, int64(math.MaxInt64), float64(1 << 53), "7 days", nil} {
			s.exec(db, "UPDATE counter SET m = $1", start)
			for _, delta := range []int{1, 1, 1, -3} {
				s.postpone(db, mark+"UPDATE counter SET m = m + $1 WHERE id = 1", delta)
				s.exec(s.bare, "UPDATE counter SET m = m + $1 WHERE id = 2", delta)
			}
			s.want(db, s.text(s.bare, "SELECT quote(m) FROM counter WHERE id = 2"), "SELECT quote(m) FROM counter WHERE id = 1")
		}
	})
}

// The same writes go behind to one table, and straight to its twin.
func TestGeneratedWritesLeaveWhatTheBareDriverDoes(t *testing.T) {
	each(t, allDrivers, func(t *testing.T, s *site) {
		for _, table := range []string{"left_", "right_"} {
			s.exec(s.bare, "CREATE TABLE "+table+` (id int PRIMARY KEY, slug varchar(9) UNIQUE, n bigint NOT NULL, m int, f double precision, d numeric(12, 1),
				note varchar(40), seen timestamp NULL, twice bigint GENERATED ALWAYS AS (n * 2) STORED)`)
			s.exec(s.bare, "INSERT INTO "+table+" (id, slug, n, f, d) VALUES (1, 'k1', 0, 0, 0), (2, 'k2', 0, 0, 0)")
		}
		s.installFeed(sqlcache.FeedTriggers)
		random := rand.New(rand.NewPCG(*seed, 1))
		db := s.open(never, "cache_feed=triggers")
		small := func() any { return random.IntN(21) - 10 }
		type form struct {
			sql string
			arg func() any
		}
		sets := map[string][]form{
			"n":    {{"n + ?", small}, {"n - ?", small}, {"? + t.n", small}, {"n + 1", nil}, {"n - -2", nil}, {"?", small}, {"(n + 1) * -1", nil}, {"? - n", small}},
			"m":    {{"m + 1", nil}, {"COALESCE(m, 0) + ?", small}, {"coalesce(m, 5) + 1", nil}, {"NULL", nil}, {"?", func() any { return sql.NullInt64{Int64: 3, Valid: true} }}},
			"f":    {{"f + ?", func() any { return random.Float64() }}, {"f + 1", nil}, {"1e16", nil}, {"0.1", nil}},
			"d":    {{"d + 1", nil}, {"d + 0.04", nil}, {"d - 0.25", nil}},
			"note": {{"?", func() any { return "it's \\ \"é\"\n$1 ?" + fmt.Sprint(small()) }}, {"'a''b'", nil}, {"?", func() any { return nil }}},
			"seen": {{"?", func() any { return time.Unix(1e9+random.Int64N(1e8), 123456789).In(time.FixedZone("X", 19800)) }}},
		}
		wheres := []form{{"id = ?", func() any { return 1 + random.IntN(3) }}, {"(t.id = 1)", nil}, {"slug = 'k1'", nil}, {"id = 2 AND slug IS NOT NULL", nil}}
		columns := []string{"n", "m", "f", "d", "note", "seen"}
		for i := range *writes {
			var parts []string
			var args []any
			add := func(prefix string, forms []form) string {
				f := forms[random.IntN(len(forms))]
				if f.arg != nil {
					args = append(args, f.arg())
				}
				return prefix + strings.Replace(f.sql, "?", fmt.Sprint("$", len(args)), 1)
			}
			for _, column := range slices.Compact([]string{columns[random.IntN(2)], columns[random.IntN(len(columns))]}) {
				parts = append(parts, add(column+" = ", sets[column]))
			}
			rest := " AS t SET " + strings.Join(parts, ", ") + add(" WHERE ", wheres)
			if got, want := s.exec(db, mark+"UPDATE left_"+rest, args...), s.exec(s.bare, "UPDATE right_"+rest, args...); got != want {
				t.Fatalf("%s %v affected %d rows, want %d", rest, args, got, want)
			}
			for id := 1; id <= 2 && i%20 == 19; id++ {
				for _, column := range append(columns, "twice") {
					s.want(db, s.text(s.bare, "SELECT "+column+" FROM right_ WHERE id = $1", id), "SELECT "+column+" FROM left_ WHERE id = $1", id)
				}
			}
		}
		if got := s.stats(db); got.Deferred < 70 || got.Statements >= got.Applied || got.Refused > 0 {
			t.Errorf("%+v", got)
		}
	})
}
