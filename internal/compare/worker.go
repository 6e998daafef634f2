package main

import (
	"context"
	"database/sql"
	"fmt"
)

// A worker makes one goroutine's calls, and checks their answers. It allocates
// nothing for a read, which would hide a difference between the sides.
type worker struct {
	ctx  context.Context
	side *side
	row  item
	rows []item

	reads, writes, stale int64
	fetched              int64 // by the cache-aside

	_ [64]byte // keeps workers off one another's cache lines
}

// A querier is a *sql.DB or a *sql.Conn.
type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
}

// do makes the calls from first up to end, going round as often as that takes.
func (w *worker) do(calls []*call, first, end int) (err error) {
	at := first % len(calls)
	for range end - first {
		c := calls[at]
		if c.write {
			err = w.write(c)
		} else {
			err = w.read(c)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", w.side.name, err)
		}
		if at++; at == len(calls) {
			at = 0
		}
	}
	return nil
}

func (w *worker) read(c *call) (err error) {
	s, answered := w.side, c
	if s.fixed != nil {
		answered = s.fixed
	}
	least := s.ledger[answered.key].price.Load()
	var rows []item
	if s.aside != nil {
		rows, err = s.aside.read(w, c)
	} else {
		rows, err = w.fetch(s.db, c)
	}
	if err != nil {
		return err
	}
	w.reads++
	switch right, stale := s.ledger.right(answered, rows, least); {
	case right:
	case stale && (s.aside != nil || s.name == pgpool):
		w.stale++
	default:
		return fmt.Errorf("wrong answer (stale: %t) to %s %v: %v", stale, c.text, c.args, rows)
	}
	return nil
}

// fetch returns rows that last until the next call.
func (w *worker) fetch(db querier, c *call) ([]item, error) {
	row := &w.row
	if c.shape == oneRow || c.want != nil {
		err := db.QueryRowContext(w.ctx, c.text, c.args...).Scan(&row.id, &row.name, &row.price)
		w.rows = append(w.rows[:0], *row)
		return w.rows, err
	}
	rows, err := db.QueryContext(w.ctx, c.text, c.args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for w.rows = w.rows[:0]; rows.Next(); w.rows = append(w.rows, *row) {
		if err := rows.Scan(&row.id, &row.name, &row.price); err != nil {
			return nil, err
		}
	}
	return w.rows, rows.Err()
}

func (w *worker) write(c *call) error {
	row := &w.side.ledger[c.key]
	row.writing.Lock()
	defer row.writing.Unlock()
	price := row.price.Load() + 1
	text, args := updateText, []any{price, int64(c.key)}
	if c.inlined {
		text, args = inline(text, args), nil
	}
	result, err := w.side.db.ExecContext(w.ctx, text, args...)
	if err != nil {
		return err
	}
	if n, err := result.RowsAffected(); err != nil {
		return err
	} else if n != 1 {
		return fmt.Errorf("%s %v changed %d rows", text, args, n)
	}
	if w.side.aside != nil {
		w.side.aside.wrote(c.key)
	}
	row.price.Store(price)
	w.writes++
	return nil
}
