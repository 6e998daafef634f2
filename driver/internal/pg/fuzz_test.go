package pg_test

import (
	"database/sql"
	"testing"

	_ "github.com/sqlcache-go/sqlcache/driver/postgres"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// FuzzAnalyse looks for a text that panics the analysis, which has a real catalog. None is run.
func FuzzAnalyse(f *testing.F) {
	for _, text := range []string{
		"SELECT t.*, count(*) OVER (ORDER BY id) FROM t LEFT JOIN w USING (id) WHERE grp = ANY ('{1,2}') AND v BETWEEN 'a' AND $2 AND id IN ($1, 3) ORDER BY 1 DESC LIMIT 1 OFFSET 2",
		"WITH RECURSIVE n (i) AS (VALUES (1) UNION SELECT i + 1 FROM n) SELECT f(i), current_setting('a.b') FROM n, LATERAL (TABLE u) x WHERE EXISTS (SELECT FROM t WHERE at > '2030-01-01'::date)",
		"INSERT INTO t AS x (id, v) VALUES (1, DEFAULT), ($1, NULL) ON CONFLICT (id) DO UPDATE SET v = excluded.v RETURNING *",
		"UPDATE ONLY t SET (grp, v) = (1.5, 'a') FROM u WHERE t.id = $1", "WITH d AS (DELETE FROM t WHERE id = 1 RETURNING id) SELECT * FROM d FOR UPDATE",
		"MERGE INTO u USING t ON u.id = t.id WHEN MATCHED THEN DELETE", "BEGIN; SET LOCAL ROLE a; TRUNCATE t CASCADE; COPY u FROM STDIN; DO $$ BEGIN END $$",
		"PREPARE p AS SELECT 1", "EXPLAIN ANALYZE EXECUTE p (1)",
	} {
		f.Add(text)
	}
	db, err := sql.Open("sqlcache-postgres", pgtest.Start(f).New(f).DSN("cache_size=16MB"))
	if err != nil {
		f.Fatal(err)
	}
	defer db.Close()
	const schema = `CREATE TABLE t (id int PRIMARY KEY, grp numeric, v text, at timestamptz);
		CREATE TABLE u (id serial, t_id int REFERENCES t ON DELETE CASCADE); CREATE VIEW w AS SELECT id, max(t_id) FROM u GROUP BY 1;
		CREATE FUNCTION f(int) RETURNS text STABLE LANGUAGE sql AS 'SELECT v FROM t WHERE id = $1'`
	if _, err := db.Exec(schema); err != nil {
		f.Fatal(err)
	}
	cache, err := sqlcache.From(db)
	if err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := cache.Explain(t.Context(), text, 1, "a"); err != nil {
			t.Error(err)
		}
	})
}
