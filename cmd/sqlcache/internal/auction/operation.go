package auction

import "fmt"

// WritePercent is the share of operations that write.
const WritePercent = 1

type statement struct {
	text string
	args []any
}

func (a *Auction) statement(text string, args ...any) statement {
	return statement{a.sql(text), args}
}

// An operation is one read, or else the writes of one transaction.
type operation struct {
	read   statement
	writes []statement
}

func (a *Auction) next() operation {
	if a.rand.IntN(100) < WritePercent {
		return operation{writes: a.nextWrites()}
	}
	return operation{read: a.nextRead()}
}

// nextRead gives each read a total order, so that it has one right answer.
func (a *Auction) nextRead() statement {
	switch n := a.rand.IntN(100); {
	case n < 25:
		return a.statement(`SELECT title, price, ends_at FROM @items WHERE id = $1`, a.item())
	case n < 35:
		return a.statement(`SELECT name, rating FROM @users WHERE id = $1`, a.user())
	case n < 45:
		return a.statement(`SELECT i.title, u.name FROM @items i JOIN @users u ON u.id = i.seller_id
			WHERE i.id = $1`, a.item())
	case n < 65:
		return a.statement(`SELECT u.name, b.amount FROM @bids b JOIN @users u ON u.id = b.bidder_id
			WHERE b.item_id = $1 ORDER BY b.amount DESC LIMIT 10`, a.item())
	case n < 85:
		return a.statement(`SELECT id, title, ends_at FROM @items
			WHERE category = $1 ORDER BY ends_at, id LIMIT 10`, a.rand.IntN(categories))
	default:
		const band = maxOpeningPrice / 5
		low := a.rand.IntN(5) * band
		return a.statement(`SELECT id, title, price FROM @items
			WHERE category = $1 AND price >= $2 AND price < $3 ORDER BY price, id`, a.rand.IntN(categories), low, low+band)
	}
}

func (a *Auction) nextWrites() []statement {
	switch n := a.rand.IntN(100); {
	case n < 60:
		item := a.item()
		id, amount := a.raise(item)
		return []statement{
			a.statement(`UPDATE @items SET price = $1 WHERE id = $2`, amount, item),
			a.statement(`INSERT INTO @bids (id, item_id, bidder_id, amount) VALUES ($1, $2, $3, $4)`, id, item, a.user(), amount),
		}
	case n < 80:
		return []statement{a.statement(`UPDATE @users SET rating = rating + 1 WHERE id = $1`, a.user())}
	case n < 90:
		return []statement{a.statement(`UPDATE @items SET title = $1 WHERE id = $2`, a.title(), a.item())}
	default:
		id := len(a.prices)
		a.prices = append(a.prices, a.openingPrice())
		return []statement{a.statement(`INSERT INTO @items (id, seller_id, category, title, price, ends_at)
			VALUES ($1, $2, $3, $4, $5, $6)`, id, a.user(), a.rand.IntN(categories), a.title(), a.prices[id], a.endTime())}
	}
}

// raise books a bid that beats all before it on the item.
func (a *Auction) raise(item int) (id, amount int) {
	id = a.bids
	a.bids++
	a.prices[item] += 1 + a.rand.IntN(100)
	return id, a.prices[item]
}

const maxOpeningPrice = 10_000 // cents

func (a *Auction) item() int         { return int(a.popularItem.Uint64()) }
func (a *Auction) user() int         { return int(a.popularUser.Uint64()) }
func (a *Auction) openingPrice() int { return a.rand.IntN(maxOpeningPrice) }
func (a *Auction) endTime() int      { return a.rand.IntN(7 * 24 * 3600) }

var (
	materials = []string{"brass", "oak", "silver", "glass", "leather", "enamel"}
	goods     = []string{"lamp", "clock", "chair", "camera", "compass", "radio"}
)

func (a *Auction) title() string {
	return fmt.Sprintf("%s %s, %d", materials[a.rand.IntN(len(materials))], goods[a.rand.IntN(len(goods))], 1900+a.rand.IntN(100))
}
