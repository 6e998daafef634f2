package driver_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

// nothing is the floor: a driver that answers every query with one fixed row.
type (
	nothing     struct{ driver.Conn }
	nothingRows struct{ done bool }
)

var nothingColumns = []string{"name", "price"}

func (n nothing) Connect(context.Context) (driver.Conn, error) { return n, nil }
func (nothing) Driver() driver.Driver                          { return nil }
func (nothing) Close() error                                   { return nil }
func (nothing) QueryContext(context.Context, string, []driver.NamedValue) (driver.Rows, error) {
	return &nothingRows{}, nil
}
func (*nothingRows) Columns() []string { return nothingColumns }
func (*nothingRows) Close() error      { return nil }
func (r *nothingRows) Next(dest []driver.Value) error {
	if r.done {
		return io.EOF
	}
	dest[0], dest[1], r.done = "item", int64(7), true
	return nil
}

// race times two ways of doing one thing in alternating rounds, and reports the
// median of the rounds' ratios, so that the machine's drift cancels out.
func race(b *testing.B, perRound int, baseline, cached func(i int)) {
	b.Helper()
	var times [2][]float64
	var ratios []float64
	done := 0
	for round := 0; b.Loop(); round++ {
		for turn := range 2 {
			side := (round + turn) % 2
			run, start := []func(int){baseline, cached}[side], time.Now()
			for i := range perRound {
				run(done + i)
			}
			times[side] = append(times[side], float64(time.Since(start))/float64(perRound))
		}
		ratios, done = append(ratios, times[1][round]/times[0][round]), done+perRound
	}
	median := func(v []float64) float64 { return slices.Sorted(slices.Values(v))[len(v)/2] }
	b.ReportMetric(median(times[0]), "baseline-ns/op")
	b.ReportMetric(median(times[1]), "ns/op")
	b.ReportMetric(median(ratios), "ratio")
}

const (
	benchRows  = 200_000
	benchPoint = "SELECT name, price FROM items WHERE id = $1"
)

func benchRead(b *testing.B, db *sql.DB, query string, arg int) {
	var name string
	var price int64
	if err := db.QueryRow(query, arg).Scan(&name, &price); err != nil {
		b.Fatal(err)
	}
}

// BenchmarkOverhead compares the cache with its baseline in each of its paths.
func BenchmarkOverhead(b *testing.B) {
	for _, durability := range []string{"fsync=on", "fsync=off"} {
		dsn := pgtest.Start(b, durability, "synchronous_commit=on").New(b).DSN()
		bare := openHandle(b, "postgres", dsn)
		execute(b, bare, "CREATE TABLE items (id int PRIMARY KEY, name text, price int, shelf int) WITH (fillfactor = 70)")
		execute(b, bare, "INSERT INTO items SELECT n, 'item', 7, n FROM generate_series(0, $1) n", benchRows)
		execute(b, bare, "VACUUM ANALYZE items")
		if durability == "fsync=on" {
			benchmarkReads(b, bare, dsn)
		}
		benchmarkUpdates(b, bare, dsn, durability)
	}
}

func benchmarkReads(b *testing.B, bare *sql.DB, dsn string) {
	for _, inner := range postgresDrivers {
		b.Run("hit/"+inner, func(b *testing.B) {
			floor, cached := sql.OpenDB(nothing{}), openHandle(b, "sqlcache-"+inner, dsn)
			defer floor.Close()
			race(b, 2000,
				func(i int) { benchRead(b, floor, benchPoint, i%1000) },
				func(i int) { benchRead(b, cached, benchPoint, i%1000) })
			if s := cacheStats(b, cached); s.Misses != 1000 {
				b.Fatalf("%+v", s)
			}
		})
	}
	b.Run("miss", func(b *testing.B) {
		cached := openHandle(b, "sqlcache-postgres", dsn)
		race(b, 50,
			func(i int) { benchRead(b, bare, benchPoint, i%benchRows) },
			func(i int) { benchRead(b, cached, benchPoint, i%benchRows) })
		if s := cacheStats(b, cached); s.Hits != 0 {
			b.Fatalf("%+v", s)
		}
	})
}

// benchmarkUpdates writes rows that are not cached, so that what is cached, and
// with it what each write must fetch, stays the same throughout.
func benchmarkUpdates(b *testing.B, bare *sql.DB, dsn, durability string) {
	for _, c := range []struct{ name, read string }{
		{"update", benchPoint},
		{"update-with-new-values", "SELECT max(name), max(price) FROM items WHERE shelf = $1 AND id < 100"},
		{"update-with-old-values", "SELECT max(name), count(*) FROM items WHERE price > -$1::int AND price < 8 AND id < 100"},
	} {
		b.Run(c.name+"/"+durability, func(b *testing.B) {
			cached := openHandle(b, "sqlcache-postgres", dsn)
			for i := range 100 {
				benchRead(b, cached, c.read, i)
			}
			update := func(db *sql.DB) func(int) {
				return func(i int) {
					execute(b, db, "UPDATE items SET price = $1 WHERE id = $2", 8+i%9, 1000+i%(benchRows-1000))
				}
			}
			race(b, 20, update(bare), update(cached))
			if s := cacheStats(b, cached); s.Entries != 100 {
				b.Fatalf("%+v", s)
			}
		})
	}
}
