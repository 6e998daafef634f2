// Package auction is a seeded workload: an online auction whose visitors browse
// far more than they bid. Its SQL runs on both SQLite and PostgreSQL.
package auction

import (
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"
	"strings"
)

// The size of the auction when it opens.
const (
	Users = 500
	Items = 1000
	Bids  = 5000

	categories = 20
)

// An Auction is three tables and the stream of operations on them. Two with the
// same seed hold the same rows and make the same operations. It is not safe for
// concurrent use.
type Auction struct {
	prefix string
	rand   *rand.Rand
	// Interest is skewed, as on any site: a few rows get most of the visits.
	popularItem, popularUser *rand.Zipf

	// The auction keeps its own books, so that no write depends on what a read
	// returned, and a wrong answer cannot steer two runs apart.
	prices []int // of each item, by id
	bids   int   // the next bid's id
}

// New returns an auction whose tables' names start with prefix, which must be a
// plain identifier.
func New(prefix string, seed uint64) *Auction {
	r := rand.New(rand.NewPCG(seed, 0))
	return &Auction{
		prefix:      prefix,
		rand:        r,
		popularItem: rand.NewZipf(r, 1.3, 4, Items-1),
		popularUser: rand.NewZipf(r, 1.3, 4, Users-1),
	}
}

// sql puts the prefix in place of each @.
func (a *Auction) sql(text string) string { return strings.ReplaceAll(text, "@", a.prefix) }

var schema = []string{
	`CREATE TABLE @users (
		id INTEGER PRIMARY KEY, name TEXT NOT NULL, rating INTEGER NOT NULL)`,
	`CREATE TABLE @items (
		id INTEGER PRIMARY KEY, seller_id INTEGER NOT NULL REFERENCES @users (id),
		category INTEGER NOT NULL, title TEXT NOT NULL, price INTEGER NOT NULL, ends_at INTEGER NOT NULL)`,
	`CREATE TABLE @bids (
		id INTEGER PRIMARY KEY, item_id INTEGER NOT NULL REFERENCES @items (id),
		bidder_id INTEGER NOT NULL REFERENCES @users (id), amount INTEGER NOT NULL)`,
	// Every read has its index, so that the bare database is a fair opponent.
	`CREATE INDEX @items_by_price ON @items (category, price, id)`,
	`CREATE INDEX @items_by_end ON @items (category, ends_at, id)`,
	`CREATE INDEX @bids_by_item ON @bids (item_id, amount)`,
}

// Create makes and fills the tables, all or none. It fails if a name is taken.
func (a *Auction) Create(ctx context.Context, db *sql.DB) error {
	var users, items, bids []string
	for id := range Users {
		users = append(users, fmt.Sprintf("(%d, 'user %[1]d', %d)", id, a.rand.IntN(100)))
	}
	for range Items {
		a.prices = append(a.prices, a.openingPrice())
	}
	for range Bids {
		item := a.rand.IntN(Items)
		id, amount := a.raise(item)
		bids = append(bids, fmt.Sprintf("(%d, %d, %d, %d)", id, item, a.rand.IntN(Users), amount))
	}
	for id, price := range a.prices {
		items = append(items, fmt.Sprintf("(%d, %d, %d, '%s', %d, %d)",
			id, a.rand.IntN(Users), a.rand.IntN(categories), a.title(), price, a.endTime()))
	}

	var script []statement
	add := func(texts ...string) {
		for _, text := range texts {
			script = append(script, a.statement(text))
		}
	}
	add(schema...)
	add("INSERT INTO @users VALUES "+strings.Join(users, ","),
		"INSERT INTO @items VALUES "+strings.Join(items, ","),
		"INSERT INTO @bids VALUES "+strings.Join(bids, ","),
		"ANALYZE @users", "ANALYZE @items", "ANALYZE @bids")
	return write(ctx, db, script)
}

// Drop removes the tables, and nothing that another has built on them.
func (a *Auction) Drop(ctx context.Context, db *sql.DB) error {
	return write(ctx, db, []statement{
		a.statement("DROP TABLE IF EXISTS @bids"),
		a.statement("DROP TABLE IF EXISTS @items"),
		a.statement("DROP TABLE IF EXISTS @users"),
	})
}
