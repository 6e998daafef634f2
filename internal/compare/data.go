package main

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
)

const (
	shelfSize = 100
	// Rows below quietRows are never written. The hotRows after them are those of the mixes.
	quietRows = 2000
	hotRows   = 1000
	minRows   = quietRows + 2*hotRows
)

func schema(rows int) []string {
	return []string{
		"CREATE TABLE items (id int PRIMARY KEY, name text NOT NULL, price int NOT NULL, shelf int NOT NULL) WITH (fillfactor = 70)",
		"CREATE TABLE shelves (id int PRIMARY KEY, name text NOT NULL)",
		fmt.Sprintf("INSERT INTO items SELECT n, 'item ' || n, 1000 + n, n / %d FROM generate_series(0, %d) n", shelfSize, rows-1),
		"INSERT INTO shelves SELECT DISTINCT shelf, 'shelf ' || shelf FROM items",
		"CREATE INDEX ON items (shelf)",
		"VACUUM (FREEZE, ANALYZE) items, shelves",
	}
}

// An item is a row of any query's answer.
type item struct {
	id    int64
	name  string
	price int64
}

func original(id int) item { return item{int64(id), "item " + strconv.Itoa(id), int64(1000 + id)} }

// A ledger knows each row of one copy of the data. A write adds one to a price,
// so a read is stale if it shows less than the ledger did before it began.
type ledger []struct {
	name    string
	price   atomic.Int64 // of the last write to have returned
	writing sync.Mutex   // makes writes of the row commit in the order of their prices
}

func newLedger(rows int) ledger {
	l := make(ledger, rows)
	for id := range l {
		row := original(id)
		l[id].name = row.name
		l[id].price.Store(row.price)
	}
	return l
}

// A shape is what a query answers for a key.
type shape int

const (
	oneRow    shape = iota // the item with that id
	manyRows               // shelfSize items, from that id on
	shelfSums              // the count, name and total price of that shelf
	noRows
	constants // the item as it first was
)

// A query is a statement that is asked about one key at a time.
type query struct {
	text    string
	shape   shape
	args    func(key int) []any
	step    int // between its keys, if more than 1
	inlined bool
}

const pointText = "SELECT id, name, price FROM items WHERE id = $1"

var (
	point     = query{text: pointText, args: keyAlone}
	withNow   = query{text: pointText + " AND now() IS NOT NULL", args: keyAlone}
	forUpdate = query{text: pointText + " FOR UPDATE", args: keyAlone}
	hinted    = query{text: "/* sqlcache:bypass */ " + pointText, args: keyAlone}
	noTable   = query{text: "SELECT $1::int, $2::text, $3::int", shape: constants, args: func(key int) []any {
		row := original(key)
		return []any{row.id, row.name, row.price}
	}}
	hundred = query{
		text: "SELECT id, name, price FROM items WHERE id >= $1 AND id < $2 ORDER BY id", shape: manyRows,
		args: func(key int) []any { return []any{int64(key), int64(key + shelfSize)} },
	}
	shelf = query{
		text: "SELECT id, name, price FROM items WHERE shelf = $1 ORDER BY id", shape: manyRows, step: shelfSize,
		args: func(key int) []any { return []any{int64(key / shelfSize)} },
	}
	join = query{
		text:  "SELECT count(*), s.name, sum(i.price) FROM shelves s JOIN items i ON i.shelf = s.id WHERE s.id = $1 GROUP BY s.name",
		shape: shelfSums, args: keyAlone,
	}
	byPrice = query{text: "SELECT id, name, price FROM items WHERE price = $1", shape: noRows, args: keyAlone}
)

const updateText = "UPDATE items SET price = $1 WHERE id = $2"

func keyAlone(key int) []any { return []any{int64(key)} }

func (q query) withLiterals() query {
	q.inlined = true
	return q
}

// A call is made beforehand, so that building it is in no side's time.
type call struct {
	text           string
	args           []any
	key            int
	shape          shape
	want           *item // the answer, for shelfSums and constants
	write, inlined bool
}

func (q query) call(key int) *call {
	c := &call{text: q.text, args: q.args(key), key: key, shape: q.shape}
	if q.inlined {
		c.text, c.args = inline(c.text, c.args), nil
	}
	switch q.shape {
	case constants:
		c.want = new(original(key))
	case shelfSums:
		c.want = &item{id: shelfSize, name: "shelf " + strconv.Itoa(key)}
		for i := range shelfSize {
			c.want.price += original(key*shelfSize + i).price
		}
	}
	return c
}

// calls returns one for each key from first up to end.
func (q query) calls(first, end int) []*call {
	var calls []*call
	for key := first; key < end; key += max(q.step, 1) {
		calls = append(calls, q.call(key))
	}
	return calls
}

func inline(text string, args []any) string {
	for i, arg := range args {
		literal := fmt.Sprint(arg)
		if _, ok := arg.(string); ok {
			literal = "'" + literal + "'"
		}
		text = strings.Replace(text, "$"+strconv.Itoa(i+1), literal, 1)
	}
	return text
}

// right reports whether rows answer c, given that its first row's price was
// once least. A stale answer is one that was right before that.
func (l ledger) right(c *call, rows []item, least int64) (right, stale bool) {
	switch c.shape {
	case oneRow:
		if len(rows) != 1 || rows[0].id != int64(c.key) || rows[0].name != l[c.key].name {
			return false, false
		}
		// One write may have committed and not yet returned.
		price := rows[0].price
		return price == least || price > least && price <= l[c.key].price.Load()+1, price < least
	case manyRows:
		for i, row := range rows {
			if want := &l[c.key+i]; row.id != int64(c.key+i) || row.name != want.name || row.price != want.price.Load() {
				return false, false
			}
		}
		return len(rows) == shelfSize, false
	case shelfSums, constants:
		return len(rows) == 1 && rows[0] == *c.want, false
	default:
		return len(rows) == 0, false
	}
}
