package scaletest

import (
	"database/sql"
	"flag"
	"fmt"
	"runtime"
	"runtime/debug"
	"testing"
	"time"
)

var writtenRows = flag.Int("rows", 1_000_000, "how many rows BenchmarkLargeWrite changes")

// peakDuring returns the most by which the live heap grows while f runs. The
// collector runs whenever the heap has grown by a tenth, so no peak hides for long.
func peakDuring(f func()) int64 {
	defer debug.SetGCPercent(debug.SetGCPercent(10))
	before := liveHeap()
	peak, done, ended := before, make(chan struct{}), make(chan struct{})
	go func() {
		defer close(ended)
		for tick := time.Tick(time.Millisecond); ; {
			select {
			case <-tick:
				peak = max(peak, lastLiveHeap())
			case <-done:
				return
			}
		}
	}()
	f()
	runtime.GC()
	close(done)
	<-ended
	return max(peak, lastLiveHeap()) - before
}

// BenchmarkLargeWrite changes every row of a table, while results are cached
// that test and show the column being set.
func BenchmarkLargeWrite(b *testing.B) {
	const bound = 20 * megabyte
	inTransaction := func(b *testing.B, db *sql.DB, statements ...string) {
		tx, err := db.Begin()
		check(b, err)
		for _, statement := range statements {
			_, err = tx.Exec(statement)
			check(b, err)
		}
		check(b, tx.Commit())
	}
	var batches []string
	for low := 0; low < *writtenRows; low += 500 {
		batches = append(batches, fmt.Sprintf("UPDATE items SET price = price + 1 WHERE id >= %d AND id < %d", low, low+500))
	}
	const update = "UPDATE items SET price = price + 1"
	for _, inner := range innerDrivers {
		b.Run(inner, func(b *testing.B) {
			s := newSite(b, inner, *writtenRows)
			for _, c := range []struct {
				name  string
				write func(*testing.B, *sql.DB)
			}{
				{"update", func(b *testing.B, db *sql.DB) { execute(b, db, update) }},
				{"returning", func(b *testing.B, db *sql.DB) {
					rows, err := db.Query(update + " RETURNING id")
					check(b, err)
					for rows.Next() {
						check(b, rows.Scan(new(int)))
					}
					check(b, rows.Err())
				}},
				{"transaction", func(b *testing.B, db *sql.DB) { inTransaction(b, db, update) }},
				{"batches", func(b *testing.B, db *sql.DB) { inTransaction(b, db, batches...) }},
				{"delete", func(b *testing.B, db *sql.DB) { execute(b, db, "DELETE FROM items WHERE price >= 0") }},
			} {
				b.Run(c.name, func(b *testing.B) {
					if b.N > 1 {
						b.Fatal("run this with -benchtime 1x")
					}
					db := s.open(b, "sqlcache-", "&cache_size=16MB&cache_ttl=0")
					defer db.Close()
					const total = "SELECT coalesce(sum(price), 0) FROM items WHERE id < 10 AND price >= 0"
					var before, after int64
					for i := range 200 {
						check(b, ask("SELECT name, price FROM items WHERE id = $1", i).reuse(db))
						check(b, ask("SELECT id FROM items WHERE id < 200 AND price >= $1 AND price < $2", i, i+5).reuse(db))
						check(b, db.QueryRow(total).Scan(&before))
					}
					if st := stats(b, db); st.Entries != 401 {
						b.Fatalf("%+v", st)
					}
					peak := peakDuring(func() { c.write(b, db) })
					if check(b, db.QueryRow(total).Scan(&after)); after == before || peak > bound {
						b.Errorf("the heap grew by %.1f MB, and the total went from %d to %d", float64(peak)/megabyte, before, after)
					}
					b.ReportMetric(float64(peak)/megabyte, "peak-MB")
				})
			}
		})
	}
}
