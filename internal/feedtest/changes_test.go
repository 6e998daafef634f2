package feedtest

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// An outsideWrite must change the answers of some queries, and leave others cached.
type outsideWrite struct {
	write         string
	changes, kept []string
	// keptWithOld stay cached only if the feed has the row's old values.
	keptWithOld []string
}

func (s *site) try(h *handle, hasOld bool, writes []outsideWrite) {
	s.tb.Helper()
	for _, w := range writes {
		if hasOld {
			w.kept = slices.Concat(w.kept, w.keptWithOld)
		}
		s.settle(h)
		before := map[string]string{}
		for _, query := range slices.Concat(w.changes, w.kept) {
			before[query] = s.outside.query(query)
			h.warm(before[query], query)
		}
		s.admin.exec(w.write)
		s.settle(h)
		for _, query := range w.changes {
			after := s.outside.query(query)
			if after == before[query] {
				s.tb.Fatalf("%s does not change %s", w.write, query)
			}
			h.expect(after, query)
		}
		for _, query := range w.kept {
			s.tb.Logf("after %s", w.write)
			h.expectHit(before[query], query)
		}
	}
}

func TestOutsideWritesAreValueAware(t *testing.T) {
	const group10, group20, group30 = "SELECT count(*) FROM t WHERE grp = 10", "SELECT count(*) FROM t WHERE grp = 20", "SELECT count(*) FROM t WHERE grp = 30"
	eachFeed(t, func(t *testing.T, driver string, feed sqlcache.Feed) {
		s := newSite(t, driver, "CREATE TABLE child (id int PRIMARY KEY, t_id int REFERENCES t ON DELETE CASCADE)", "INSERT INTO child VALUES (1, 3)").install(feed)
		s.try(s.open("cache_feed="+string(feed)), feed == sqlcache.FeedTriggers, []outsideWrite{
			{write: "UPDATE t SET v = 'b2' WHERE id = 2", changes: []string{row2}, kept: []string{row1}, keptWithOld: []string{group10, group20}},
			{write: "UPDATE t SET grp = 30 WHERE id = 2", changes: []string{group20, group30}, kept: []string{row1}, keptWithOld: []string{group10, row2}},
			{write: "INSERT INTO t VALUES (4, 30, NULL)", changes: []string{group30, "SELECT count(*) FROM t WHERE v IS NULL"}, kept: []string{row1, group10}},
			{write: "UPDATE t SET id = 5 WHERE id = 4", changes: []string{"SELECT grp FROM t WHERE id = 4", "SELECT grp FROM t WHERE id = 5"}, kept: []string{row1}},
			{write: "INSERT INTO t VALUES (2, 0, 'x'), (6, 30, 'y') ON CONFLICT (id) DO UPDATE SET v = 'met'", changes: []string{row2, group30}, kept: []string{row1}},
			{write: "MERGE INTO t USING (VALUES (2), (6)) s (id) ON s.id = t.id WHEN MATCHED AND t.id = 6 THEN DELETE WHEN MATCHED THEN UPDATE SET v = 'merged'",
				changes: []string{row2, group30}, kept: []string{row1}},
			{write: "DELETE FROM t WHERE id = 3", changes: []string{group20, "SELECT count(*) FROM child"}, kept: []string{row1}, keptWithOld: []string{group10}},
			{write: "BEGIN; UPDATE t SET v = 'no' WHERE id = 1; ROLLBACK", kept: []string{row1}},
			{write: "BEGIN; SAVEPOINT s; UPDATE t SET v = 'no' WHERE id = 1; ROLLBACK TO s; UPDATE t SET v = 'sub' WHERE id = 2; COMMIT", changes: []string{row2}, kept: []string{row1}},
			{write: "BEGIN; SET LOCAL session_replication_role = replica; UPDATE t SET v = 'replica' WHERE id = 2; COMMIT", changes: []string{row2}, kept: []string{row1}},
			{write: "COPY t FROM PROGRAM 'echo 7,30,copied' (FORMAT csv)", changes: []string{group30}, kept: []string{row1}},
			{write: "INSERT INTO t SELECT g, 40, 'many' FROM generate_series(100, 12000) g", changes: []string{"SELECT v FROM t WHERE id = 12000"}, kept: []string{"SELECT count(*) FROM child"}},
			{write: "DO $$ BEGIN FOR i IN 100..4400 LOOP UPDATE t SET v = 'loop' WHERE id = i; END LOOP; END $$", changes: []string{"SELECT v FROM t WHERE id = 4400"}, kept: []string{"SELECT count(*) FROM child"}},
			{write: "INSERT INTO child VALUES (2, 1)", changes: []string{"SELECT count(*) FROM child"}},
			{write: "TRUNCATE child", changes: []string{"SELECT count(*) FROM child"}, kept: []string{row1}},
		})
	})
}

func TestValuesAreReadAsTheDatabaseComparesThem(t *testing.T) {
	columns := [][4]string{ // name, type, and two values
		{"n", "numeric", "1.50", "-2e3"}, {"f", "float8", "0.1", "0.10000000000000002"}, {"b", "bool", "true", "false"},
		{"s", "text", `'a "b", \c)'`, "''"}, {"c", "char(4)", "'ab'", "'(long)'::char(4)"}, {"l", "text", "'x'", "'(long)'"},
		{"k", "uuid", "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'", "'b0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'"},
		{"d", "date", "'2030-02-01'", "'2030-01-02'"}, {"z", "timestamptz", "'2030-02-01 10:00:00.5+00'", "'2030-02-01 10:00:00+05:30'"},
		{"w", "timestamp", "'2030-02-01 10:00'", "'2030-02-01 11:00'"}, {"e", "mood", "'sad'", "'glad'"}, {"y", "bytea", `'\x00ff'`, `'\x5c22'`},
	}
	const odd = "SET LOCAL DateStyle = 'SQL, DMY'; SET LOCAL TimeZone = 'Asia/Kolkata'; SET LOCAL extra_float_digits = -5; SET LOCAL bytea_output = escape; "
	var definitions, first, second, isFirst, isSecond []string
	for _, c := range columns {
		definitions, first, second = append(definitions, c[0]+" "+c[1]), append(first, c[2]), append(second, c[3])
		isFirst = append(isFirst, "SELECT count(*) FROM typed WHERE "+c[0]+" = "+c[2])
		isSecond = append(isSecond, "SELECT count(*) FROM typed WHERE "+c[0]+" = "+c[3])
	}
	exact := slices.DeleteFunc(slices.Clone(isSecond), func(q string) bool { return strings.Contains(q, "::") || strings.Contains(q, `\x`) })
	eachFeed(t, func(t *testing.T, driver string, feed sqlcache.Feed) {
		s := newSite(t, driver, "CREATE TYPE mood AS ENUM ('sad', 'glad')",
			"CREATE TABLE typed (gone int, r int, "+strings.Join(definitions, ", ")+")", "ALTER TABLE typed DROP gone").install(feed)
		s.try(s.open("cache_feed="+string(feed)), true, []outsideWrite{ // having no key, it has its old values published
			{write: odd + "INSERT INTO typed VALUES (1, " + strings.Join(first, ", ") + ")", changes: isFirst, kept: exact},
			{write: odd + "INSERT INTO typed VALUES (2, " + strings.Join(second, ", ") + ")", changes: isSecond},
			{write: odd + "UPDATE typed SET r = 3 WHERE r = 1", changes: []string{"SELECT sum(r) FROM typed"}, kept: isFirst},
			{write: odd + "DELETE FROM typed WHERE r = 3", changes: isFirst, kept: exact},
		})
	})
}

func TestLongAndGeneratedValues(t *testing.T) {
	const (
		long          = "(SELECT string_agg(md5(random()::text), '') FROM generate_series(1, 2000))"
		body1, body2  = "SELECT md5(body) FROM doc WHERE id = 1", "SELECT md5(body) FROM doc WHERE id = 2"
		count1, twice = "SELECT n FROM doc WHERE id = 1", "SELECT twice FROM doc WHERE id = 1"
		present       = "SELECT sum(n) FROM doc WHERE body IS NOT NULL"
	)
	eachFeed(t, func(t *testing.T, driver string, feed sqlcache.Feed) {
		s := newSite(t, driver, "CREATE TABLE doc (id int PRIMARY KEY, n int, body text, twice int GENERATED ALWAYS AS (2 * n) STORED)",
			"INSERT INTO doc VALUES (1, 1, "+long+"), (2, 2, "+long+")").install(feed)
		unchanged := []string{body2}
		if feed == sqlcache.FeedLogical {
			unchanged = append(unchanged, body1)
		}
		s.try(s.open("cache_feed="+string(feed)), false, []outsideWrite{
			{write: "UPDATE doc SET n = 5 WHERE id = 1", changes: []string{count1, twice, present}, kept: unchanged},
			{write: "UPDATE doc SET body = body || 'x' WHERE id = 1", changes: []string{body1}, kept: []string{body2}},
			{write: "UPDATE doc SET body = repeat('x', 100000) WHERE id = 1", changes: []string{body1}, kept: []string{body2}},
			{write: "UPDATE doc SET body = body || 'y' WHERE id = 1", changes: []string{body1}, kept: []string{body2}},
		})
	})
}

func TestPartitionsAndHeirs(t *testing.T) {
	const whole, low, high = "SELECT sum(n) FROM p", "SELECT count(*) FROM low", "SELECT count(*) FROM high"
	const one = "SELECT n FROM p WHERE id = 1"
	eachFeed(t, func(t *testing.T, driver string, feed sqlcache.Feed) {
		s := newSite(t, driver,
			"CREATE TABLE p (id int PRIMARY KEY, n int) PARTITION BY RANGE (id)", "CREATE TABLE low PARTITION OF p FOR VALUES FROM (0) TO (10)",
			"CREATE TABLE high (n int, id int NOT NULL)", "ALTER TABLE p ATTACH PARTITION high FOR VALUES FROM (10) TO (20)",
			"INSERT INTO p VALUES (1, 1), (2, 2), (11, 11)",
			"CREATE TABLE parent (id int, n int)", "CREATE TABLE heir (twice int GENERATED ALWAYS AS (2 * n) STORED) INHERITS (parent)",
			"INSERT INTO heir VALUES (1, 1)").install(feed)
		h := s.open("cache_feed=" + string(feed))
		s.try(h, false, []outsideWrite{
			{write: "UPDATE p SET n = 20 WHERE id = 2", changes: []string{whole, "SELECT n FROM low WHERE id = 2"}, kept: []string{one}},
			{write: "UPDATE high SET n = 1", changes: []string{whole, "SELECT n FROM p WHERE id = 11"}, kept: []string{one, low}},
			{write: "UPDATE p SET id = 12 WHERE id = 2", changes: []string{low, high}, kept: []string{one}},
			{write: "TRUNCATE high", changes: []string{whole, high}},
			{write: "CREATE TABLE later PARTITION OF p DEFAULT; INSERT INTO later VALUES (30, 30)", changes: []string{whole}},
			{write: "UPDATE later SET n = 31", changes: []string{whole}, kept: []string{one}},
			{write: "TRUNCATE p", changes: []string{whole, low}},
			{write: "UPDATE parent SET n = 2", changes: []string{"SELECT twice FROM heir", "SELECT n FROM parent"}},
			{write: "DELETE FROM heir", changes: []string{"SELECT n FROM parent"}},
		})
		if uncovered := h.stats().Feed.Uncovered; len(uncovered) > 0 {
			t.Errorf("not covered: %v", uncovered)
		}
	})
}

func TestLaterTablesDDLAndGrantsAreNoticed(t *testing.T) {
	eachFeed(t, func(t *testing.T, driver string, feed sqlcache.Feed) {
		s := newSite(t, driver, "GRANT SELECT ON t TO guest").install(feed)
		h := s.open("cache_feed="+string(feed), "cache_uncovered_ttl=1h")
		const later = "SELECT v FROM later WHERE id = 1"
		s.outside.exec("CREATE TABLE later AS SELECT * FROM t")
		s.try(h, false, []outsideWrite{
			{write: "UPDATE later SET v = 'keyless'", changes: []string{later}, kept: []string{row1}},
			{write: "ALTER TABLE later ADD PRIMARY KEY (id); UPDATE later SET v = 'keyed'", changes: []string{later}},
			{write: "ALTER TABLE later DROP CONSTRAINT later_pkey; UPDATE later SET v = 'keyless again'", changes: []string{later}},
			{write: "ALTER TABLE later ALTER v TYPE text USING 'rewritten'", changes: []string{later}},
			{write: "ALTER TABLE later RENAME v TO w; ALTER TABLE later ADD v text", changes: []string{later}},
			{write: "UPDATE later SET v = 'added' WHERE id = 1", changes: []string{later}, kept: []string{"SELECT v FROM later WHERE id = 2"}},
		})

		guest := s.open("cache_feed="+string(feed), "options=-c role=guest")
		if feed == sqlcache.FeedTriggers {
			s.admin.exec(install.Postgres(install.Request{Feed: feed, Grant: []string{"guest"}}))
		}
		guest.warm("a", row1)
		s.outside.exec("REVOKE SELECT ON t FROM guest")
		eventually(t, "the refusal", func() bool { _, err := guest.text(row1); return err != nil })
	})
}

func TestAnUncoveredTableKeepsATimeLimit(t *testing.T) {
	const limit = 700 * time.Millisecond
	eachFeed(t, func(t *testing.T, driver string, feed sqlcache.Feed) {
		s := newSite(t, driver, "CREATE TABLE skipped AS SELECT 'a' AS v", "CREATE TABLE undone AS SELECT 'a' AS v", "CREATE MATERIALIZED VIEW m AS SELECT v FROM skipped").install(feed)
		s.admin.exec(install.Postgres(install.Request{Feed: feed, Exclude: []string{"Skip*"}}))
		if feed == sqlcache.FeedTriggers {
			s.outside.exec("ALTER TABLE undone DISABLE TRIGGER USER")
		} else {
			s.admin.exec("SET LOCAL sqlcache.covering = on; ALTER PUBLICATION sqlcache DROP TABLE undone")
		}
		h := s.open("cache_feed="+string(feed), "cache_ttl=0", "cache_uncovered_ttl="+limit.String())
		queries := []string{"SELECT v FROM skipped", "SELECT v FROM undone", "SELECT v FROM m", "SELECT s.v FROM skipped s, t WHERE t.id = 1"}
		h.warm("a", row1)
		for _, query := range queries {
			h.warm("a", query)
		}
		s.outside.exec("UPDATE skipped SET v = 'b'; UPDATE undone SET v = 'b'; SET LOCAL sqlcache.covering = on; REFRESH MATERIALIZED VIEW m")
		time.Sleep(limit)
		for _, query := range queries {
			h.expect("b", query)
		}
		h.expectHit("a", row1)
		if got, want := h.stats().Feed.Uncovered, []string{"public.m", "public.skipped", "public.undone"}; !slices.Equal(got, want) {
			t.Errorf("uncovered: got %v, want %v", got, want)
		}
	})
}

func TestAnOwnWriteIsNotUndoneByItsEcho(t *testing.T) {
	eachFeed(t, func(t *testing.T, driver string, feed sqlcache.Feed) {
		s := newSite(t, driver).install(feed)
		h := s.open("cache_feed="+string(feed), "cache_update=propagate")
		s.settle(h)
		const update = "UPDATE t SET v = $1 WHERE id = 1"
		for name, write := range map[string]func(v string){
			"by itself":  func(v string) { h.exec(update, v) },
			"as a query": func(v string) { h.query(update+" RETURNING id", v) },
			"in a transaction": func(v string) {
				tx, err := h.db.Begin()
				check(t, err)
				_, err = tx.Exec(update, v)
				check(t, err)
				check(t, tx.Commit())
			},
		} {
			// A writer that is slow to get its answer is not waited for.
			for try := 0; ; try++ {
				h.warm(s.outside.query(row1), row1)
				before, v := h.stats(), name+strings.Repeat("!", try)
				write(v)
				eventually(t, "the echo", func() bool { return h.stats().Feed.Transactions > before.Feed.Transactions })
				got, hit := h.read(row1)
				after := h.stats()
				if got == v && hit && after.Patches > before.Patches && after.Invalidations == before.Invalidations && after.Feed.Echoes > before.Feed.Echoes {
					break
				} else if got != v || try == 4 {
					t.Fatalf("%s: got %q (hit: %t); %s", name, got, hit, h.describe())
				}
			}
		}

		// The commit of a transaction that we only prepared is no echo.
		conn, err := h.db.Conn(t.Context())
		check(t, err)
		defer conn.Close()
		for _, statement := range []string{"BEGIN", "UPDATE t SET v = 'prepared' WHERE id = 2", "PREPARE TRANSACTION '" + s.postgres.Name() + "'"} {
			_, err = conn.ExecContext(t.Context(), statement)
			check(t, err)
		}
		func() {
			defer s.outside.exec("COMMIT PREPARED '" + s.postgres.Name() + "'")
			h.warm("b", row2)
		}()
		h.warm("prepared", row2)
	})
}
