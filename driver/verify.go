package driver

import (
	"context"
	"database/sql/driver"
	"slices"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// verifyEntry is verifyHit for one of the store's own entries.
func (l *lookup) verifyEntry(ctx context.Context, e *store.Entry, cached *store.Result) (driver.Rows, error) {
	stands := func() bool {
		still, _ := l.conn.store.Lookup(&l.key, l.read.Own)
		return still == e
	}
	return l.verifyHit(ctx, e, cached, stands, func() { l.conn.store.Drop(e) })
}

// verifyHit answers from the database, and checks that the cached rows say the
// same. stands reports whether they would still be served.
func (l *lookup) verifyHit(ctx context.Context, e *store.Entry, cached *store.Result, stands func() bool, drop func()) (driver.Rows, error) {
	c := l.conn
	c.store.CountHit(c.slot, e)
	live, err := c.stream(ctx, l.call, l.statement, dialect.Verbatim)
	if err != nil {
		return nil, err
	}
	rows, fresh, oversized := live.buffer(ctx, nil)
	// A write that overlapped the query explains any difference.
	if fresh == nil && !oversized || l.read.Volatile || !stands() {
		return rows, nil
	}
	mismatch := oversized || !equivalent(cached, fresh, l.read.Open)
	c.store.CountVerified(e, mismatch)
	if mismatch {
		drop()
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
