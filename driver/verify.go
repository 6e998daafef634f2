package driver

import (
	"context"
	"database/sql/driver"
	"slices"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// verifyHit answers from the database, and checks that e, whose rows are given, says the same.
func (l *lookup) verifyHit(ctx context.Context, e *store.Entry, cached *store.Result) (driver.Rows, error) {
	c := l.conn
	c.store.CountHit(c.slot, e)
	live, err := c.stream(ctx, l.call, l.statement, dialect.Verbatim)
	if err != nil {
		return nil, err
	}
	rows, fresh, oversized := live.buffer(ctx)
	// A write that overlapped the query explains any difference.
	if still, _ := c.store.Lookup(&l.key, l.read.Own); still != e || fresh == nil && !oversized || l.read.Volatile {
		return rows, nil
	}
	mismatch := oversized || !equivalent(cached, fresh, l.read.Open)
	c.store.CountVerified(e, mismatch)
	if mismatch {
		c.store.Drop(e)
		c.options.Logger.WarnContext(ctx, "sqlcache: a cached result differed from the database's, and was dropped",
			"statement", l.statement.Redacted())
	}
	return rows, nil
}

// equivalent allows for what SQL leaves open: the order of ties and, if the
// statement is open, the choice of rows.
func equivalent(cached, fresh *store.Result, open bool) bool {
	if cached.Rows != fresh.Rows || !slices.Equal(cached.Names, fresh.Names) {
		return false
	}
	return open || slices.Equal(sortedRows(cached), sortedRows(fresh))
}

func sortedRows(r *store.Result) []string {
	rows := make([]string, r.Rows)
	for i := range rows {
		key, _ := dialect.AppendKey(nil, ordinals(r.Row(i))) // stored values can all be encoded
		rows[i] = string(key)
	}
	slices.Sort(rows)
	return rows
}
