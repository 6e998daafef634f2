// Quickstart shows what a write does, and does not do, to a cached read. It runs
// on embedded SQLite, so it needs nothing installed.
package main

import (
	"database/sql"
	"fmt"
	"log"

	_ "github.com/sqlcache-go/sqlcache/driver/sqlite"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func main() {
	db, err := sql.Open("sqlcache-sqlite", ":memory:")
	check(err)
	defer db.Close()
	db.SetMaxOpenConns(1) // each connection to :memory: would be a new database

	cache, err := sqlcache.From(db) // only for the counters
	check(err)

	write := func(query string) {
		_, err := db.Exec(query)
		check(err)
	}
	read := func(when string) {
		var price int
		check(db.QueryRow("SELECT price FROM items WHERE id = ?", 1).Scan(&price))
		stats := cache.Stats()
		fmt.Printf("%-24s price=%d hits=%d misses=%d\n", when, price, stats.Hits, stats.Misses)
	}

	write("CREATE TABLE items (id INTEGER PRIMARY KEY, price INTEGER)")
	write("INSERT INTO items VALUES (1, 10), (2, 20)")
	read("first read:")
	read("second read:")
	write("UPDATE items SET price = 25 WHERE id = 2")
	read("after writing item 2:")
	write("UPDATE items SET price = 15 WHERE id = 1")
	read("after writing item 1:")
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
