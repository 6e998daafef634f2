package lite

import (
	"database/sql/driver"
	"testing"
	"time"

	"modernc.org/sqlite"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// FuzzAnalyse looks for a text that panics the lexer or an analysis. None is run.
func FuzzAnalyse(f *testing.F) {
	for _, text := range []string{
		"SELECT t.*, count(*) OVER (ORDER BY id) FROM t LEFT JOIN w USING (id) WHERE grp IN (1, ?) AND v BETWEEN 'a' AND :b ORDER BY 1 DESC LIMIT 1 OFFSET 2",
		"WITH RECURSIVE n (i) AS (VALUES (1) UNION SELECT i + 1 FROM n) SELECT i FROM n, main.t NATURAL JOIN json_each(v) WHERE EXISTS (SELECT 1 FROM u WHERE rowid = -i)",
		"INSERT INTO t (id, v) VALUES (1, x'00'), (?2, NULL) ON CONFLICT DO UPDATE SET v = 1 RETURNING *",
		"UPDATE t AS x SET (grp, v) = (1, 2) WHERE x.id IN (1, $1) AND grp = (SELECT 1 FROM u)", "DELETE FROM u WHERE id IN t",
		"ATTACH 'a' AS b; PRAGMA main.journal_mode; ROLLBACK TO [s] /* sqlcache:ttl=1s */",
	} {
		f.Add(text)
	}
	options, _ := option.Complete(sqlcache.Options{Size: 1 << 20})
	cache, err := store.New(options)
	if err != nil {
		f.Fatal(err)
	}
	defer cache.Close()
	dsn := ":memory:"
	raw, err := new(sqlite.Driver).Open(dsn)
	if err != nil {
		f.Fatal(err)
	}
	defer raw.Close()
	conn := raw.(dialect.Conn)
	const schema = `CREATE TABLE t (id INTEGER PRIMARY KEY, grp real, v text COLLATE nocase);
		CREATE TABLE u (id, t_id int, twice AS (t_id * 2)); CREATE VIEW w (id, n) AS SELECT id, max(t_id) FROM u GROUP BY 1`
	if _, err := conn.ExecContext(f.Context(), schema, nil); err != nil {
		f.Fatal(err)
	}
	d := NewDialect(dialect.Handle{Store: cache, DSN: &dsn, Quiesce: func() {}})
	defer d.Close()
	s, err := d.Open(f.Context(), conn)
	if err != nil {
		f.Fatal(err)
	}
	defer s.Close()
	args := []driver.NamedValue{{Ordinal: 1, Value: int64(1)}, {Ordinal: 2, Value: "a"}}
	f.Fuzz(func(t *testing.T, text string) {
		st, err := s.Analyse(t.Context(), text, args, false)
		if err != nil {
			t.Fatal(err)
		}
		st.Redacted()
		changes := st.(dialect.Foreseer).Foresee(t.Context())
		if read, _, _ := st.Read(t.Context(), time.Second); read != nil {
			if read.Plan.Footprint(&read.Bindings); len(changes) > 0 {
				t.Errorf("it is cacheable, and changes %v", changes)
			}
		}
	})
}
