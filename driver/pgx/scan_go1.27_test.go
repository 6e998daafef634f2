//go:build go1.27

package pgx_test

import (
	"database/sql"
	"net/netip"
	"reflect"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	_ "github.com/sqlcache-go/sqlcache/driver/pgx"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func TestScansAsPgxDoes(t *testing.T) {
	type row struct {
		List, Null []int64
		Object     map[string]int
		Span       pgtype.Range[int32]
		Address    netip.Addr
		ID         [16]byte
		Text       sql.NullString
		N          int
	}
	dsn := pgtest.Start(t).New(t).DSN()
	var rows []row
	for _, name := range []string{"pgx", "sqlcache-pgx"} {
		db, err := sql.Open(name, dsn)
		if err != nil {
			t.Fatal(err)
		}
		defer db.Close()
		if _, err := db.Exec(`CREATE TABLE IF NOT EXISTS t AS SELECT ARRAY[1, 2] a, NULL::int[] b, '{"k": 1}'::jsonb c,
			int4range(1, 5) d, '192.0.2.1'::inet e, gen_random_uuid() f, 'x' g, 7 h`); err != nil {
			t.Fatal(err)
		}
		for range 2 {
			var r row
			if err := db.QueryRow("SELECT * FROM t").Scan(&r.List, &r.Null, &r.Object, &r.Span, &r.Address, &r.ID, &r.Text, &r.N); err != nil {
				t.Fatalf("%s: %v", name, err)
			}
			if rows = append(rows, r); !reflect.DeepEqual(r, rows[0]) {
				t.Errorf("%s: got %+v, want %+v", name, r, rows[0])
			}
		}
		if cache, err := sqlcache.From(db); err == nil && cache.Stats().Hits != 1 {
			t.Errorf("%+v", cache.Stats())
		}
	}
}
