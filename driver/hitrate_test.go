package driver_test

import (
	"database/sql"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

// The hit-rate test is a shop. Some products and customers are far more
// popular than others, with readers and with writers alike.
const (
	shopCustomers  = 200
	shopProducts   = 500
	shopCategories = 20
	shopReviews    = 1500
	shopCalls      = 6000
)

var shopSchema = []string{
	"CREATE TABLE customers (id int PRIMARY KEY, name text, visits int)",
	"CREATE TABLE products (id int PRIMARY KEY, category int, name text, price int, stock int)",
	"CREATE TABLE reviews (id int PRIMARY KEY, product_id int, customer_id int, stars int)",
	"CREATE INDEX products_category ON products (category)",
	"CREATE INDEX products_price ON products (price)",
	"CREATE INDEX reviews_product ON reviews (product_id)",
	shopFill("customers", shopCustomers, "'customer ' || n, 0"),
	shopFill("products", shopProducts, fmt.Sprintf("n %% %d, 'product ' || n, n * 7919 %% 1000, 100", shopCategories)),
	shopFill("reviews", shopReviews, fmt.Sprintf("n * 31 %% %d, n * 17 %% %d, n %% 5", shopProducts, shopCustomers)),
}

func shopFill(table string, rows int, columns string) string {
	return fmt.Sprintf("WITH RECURSIVE s (n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM s WHERE n + 1 < %d) INSERT INTO %s SELECT n, %s FROM s",
		rows, table, columns)
}

type shopCall struct {
	shape string // of a read; empty for a write
	text  string
	args  []any
}

// A shopper draws calls.
type shopper struct {
	dice                        *rand.Rand
	customer, product, category *rand.Zipf
	customers, products         int // the next ids
	reviews                     int
}

// shopScript has nine reads to each write.
func shopScript() []shopCall {
	dice := rand.New(rand.NewPCG(1, 1))
	zipf := func(n uint64) *rand.Zipf { return rand.NewZipf(dice, 1.1, 2, n-1) }
	s := shopper{dice, zipf(shopCustomers), zipf(shopProducts), zipf(shopCategories), shopCustomers, shopProducts, shopReviews}
	calls := make([]shopCall, shopCalls)
	for i := range calls {
		if dice.IntN(10) == 0 {
			calls[i] = s.write()
		} else {
			calls[i] = s.read()
		}
	}
	return calls
}

func (s *shopper) read() shopCall {
	read := func(shape, text string, args ...any) shopCall { return shopCall{shape, text, args} }
	switch n := s.dice.IntN(100); {
	case n < 30:
		return read("point", "SELECT id, name, price, stock FROM products WHERE id = $1", s.product.Uint64())
	case n < 40:
		return read("point", "SELECT name FROM customers WHERE id = $1", s.customer.Uint64())
	case n < 60:
		low := s.dice.IntN(25) * 40
		return read("range", "SELECT id, name, price FROM products WHERE price >= $1 AND price < $2 ORDER BY price, id", low, low+40)
	case n < 75:
		return read("top-N", "SELECT id, name, price FROM products WHERE category = $1 ORDER BY price, id LIMIT 5", s.category.Uint64())
	case n < 80:
		return read("top-N", "SELECT id, name FROM products ORDER BY id DESC LIMIT 10")
	default:
		return read("join", "SELECT r.id, r.stars, c.id, c.name FROM reviews r JOIN customers c ON c.id = r.customer_id WHERE r.product_id = $1 ORDER BY r.id",
			s.product.Uint64())
	}
}

func (s *shopper) write() shopCall {
	write := func(text string, args ...any) shopCall { return shopCall{"", text, args} }
	next := func(id *int) int {
		*id++
		return *id - 1
	}
	switch n := s.dice.IntN(100); {
	case n < 28:
		return write("UPDATE products SET stock = stock - 1 WHERE id = $1", s.product.Uint64())
	case n < 40:
		return write("UPDATE products SET price = $1 WHERE id = $2", s.dice.IntN(1000), s.product.Uint64())
	case n < 45:
		return write("INSERT INTO products VALUES ($1, $2, 'new product', $3, 100)", next(&s.products), s.category.Uint64(), s.dice.IntN(1000))
	case n < 47:
		return write("DELETE FROM products WHERE id = $1", s.dice.IntN(s.products))
	case n < 62:
		return write("INSERT INTO reviews VALUES ($1, $2, $3, $4)", next(&s.reviews), s.product.Uint64(), s.customer.Uint64(), s.dice.IntN(5))
	case n < 67:
		return write("UPDATE reviews SET stars = $1 WHERE id = $2", s.dice.IntN(5), s.dice.IntN(s.reviews))
	case n < 71:
		return write("DELETE FROM reviews WHERE id = $1", s.dice.IntN(s.reviews))
	case n < 89:
		return write("UPDATE customers SET visits = visits + 1 WHERE id = $1", s.customer.Uint64())
	case n < 93:
		return write("UPDATE customers SET name = $1 WHERE id = $2", fmt.Sprint("renamed ", s.dice.Int()), s.customer.Uint64())
	case n < 98:
		return write("INSERT INTO customers VALUES ($1, 'new customer', 0)", next(&s.customers))
	default:
		return write("DELETE FROM customers WHERE id = $1", s.dice.IntN(s.customers))
	}
}

// runShop makes the calls on a new database, and tells observe of each read's answer.
func runShop(t *testing.T, inner, driver, options string, calls []shopCall, observe func(db *sql.DB, i int, answer string)) {
	t.Helper()
	dsn := emptyDSN(t, inner)
	setup := openHandle(t, inner, dsn)
	for _, statement := range shopSchema {
		execute(t, setup, statement)
	}
	db := openHandle(t, driver, dsn+options)
	for i, call := range calls {
		if call.shape == "" {
			execute(t, db, call.text, call.args...)
			continue
		}
		answer, err := queryText(t.Context(), db, call.text, call.args...)
		if err != nil {
			t.Fatal(err)
		}
		observe(db, i, answer)
	}
}

// TestHitRate compares each policy with a perfect cache: one that misses only
// when a query's answer is not what it was the last time.
func TestHitRate(t *testing.T) {
	calls := shopScript()
	for _, inner := range []string{"pgx", "sqlite"} {
		t.Run(inner, func(t *testing.T) {
			t.Parallel()
			answers, last := make([]string, len(calls)), map[string]string{}
			reads, perfect, perfectByShape := 0, 0, map[string]int{}
			runShop(t, inner, inner, "", calls, func(_ *sql.DB, i int, answer string) {
				key := fmt.Sprint(calls[i].text, calls[i].args)
				if previous, ok := last[key]; ok && previous == answer {
					perfect++
					perfectByShape[calls[i].shape]++
				}
				answers[i], last[key] = answer, answer
				reads++
			})
			t.Logf("perfect: %d hits in %d reads", perfect, reads)

			for _, policy := range policies {
				if policy != "value" && (inner == "sqlite" || !*allModes) {
					continue // the wider policies are there to compare with, and are the same for every dialect
				}
				hits, byShape := 0, map[string]int{}
				// Propagation would win back hits that imprecise invalidation had lost, and hide it.
				options := "&cache_ttl=0&cache_update=invalidate&cache_policy=" + policy
				runShop(t, inner, "sqlcache-"+inner, options, calls, func(db *sql.DB, i int, answer string) {
					if answer != answers[i] {
						t.Fatalf("%s: call %d, %v, gave %q; want %q", policy, i, calls[i], answer, answers[i])
					}
					now := int(cacheStats(t, db).Hits)
					byShape[calls[i].shape] += now - hits
					hits = now
				})
				report := fmt.Sprintf("%7s: %d hits, %.1f%% of perfect;", policy, hits, 100*float64(hits)/float64(perfect))
				for _, shape := range slices.Sorted(maps.Keys(perfectByShape)) {
					report += fmt.Sprintf(" %s %d/%d", shape, byShape[shape], perfectByShape[shape])
				}
				t.Log(report)
				if policy == "value" && hits*10 < perfect*9 {
					t.Error("the value policy got under 90% of a perfect cache's hits")
				}
			}
		})
	}
}
