package auction

import (
	"context"
	"database/sql"
	"fmt"
	"reflect"
	"time"
)

// A Limit ends a run after so many operations, or sooner if Time is positive
// and has passed.
type Limit struct {
	Operations int
	Time       time.Duration
}

// A Timing is what a run measured. The times cover the calls to the database
// alone, and a transaction is one write.
type Timing struct {
	Reads, Writes       int
	ReadTime, WriteTime time.Duration
}

// Operations returns the number of reads and writes.
func (t Timing) Operations() int { return t.Reads + t.Writes }

// Total returns the time spent in reads and writes.
func (t Timing) Total() time.Duration { return t.ReadTime + t.WriteTime }

// Plus returns the timing of both runs together.
func (t Timing) Plus(u Timing) Timing {
	return Timing{t.Reads + u.Reads, t.Writes + u.Writes, t.ReadTime + u.ReadTime, t.WriteTime + u.WriteTime}
}

// Run times the auction's next operations. The handles, all on one database,
// take them in turn.
func (a *Auction) Run(ctx context.Context, limit Limit, handles ...*sql.DB) (Timing, error) {
	var t Timing
	err := a.each(ctx, limit, handles, func(ctx context.Context, db *sql.DB, op operation) error {
		start := time.Now()
		if op.writes != nil {
			err := write(ctx, db, op.writes)
			t.Writes++
			t.WriteTime += time.Since(start)
			return err
		}
		_, err := read(ctx, db, op.read)
		t.Reads++
		t.ReadTime += time.Since(start)
		return err
	})
	return t, err
}

// Touch makes, through each handle, a write that changes no row. It is not one
// of the auction's operations.
func (a *Auction) Touch(ctx context.Context, handles ...*sql.DB) error {
	for _, db := range handles {
		if _, err := db.ExecContext(ctx, a.sql(`UPDATE @users SET rating = 0 WHERE id = -1`)); err != nil {
			return err
		}
	}
	return nil
}

// An Audit is what a check found.
type Audit struct {
	Reads, Stale int
	// FirstStale describes the first stale read, with both answers.
	FirstStale string
}

// Check makes the auction's next operations as Run does, and repeats each read
// through bare. Operations go one at a time, so no write comes between the two
// answers, and any difference is a stale read.
func (a *Auction) Check(ctx context.Context, limit Limit, bare *sql.DB, handles ...*sql.DB) (Audit, error) {
	var audit Audit
	err := a.each(ctx, limit, handles, func(ctx context.Context, db *sql.DB, op operation) error {
		if op.writes != nil {
			return write(ctx, db, op.writes)
		}
		got, err := read(ctx, db, op.read)
		if err != nil {
			return err
		}
		want, err := read(ctx, bare, op.read)
		if err != nil {
			return err
		}
		audit.Reads++
		if !reflect.DeepEqual(got, want) {
			if audit.Stale++; audit.Stale == 1 {
				audit.FirstStale = fmt.Sprintf("%s with %v gave %v, and the database has %v", op.read.text, op.read.args, got, want)
			}
		}
		return nil
	})
	return audit, err
}

// each heeds ctx only between operations. Given a context that can be
// cancelled, database/sql and the drivers start goroutines for every statement,
// which would be timed along with it.
func (a *Auction) each(ctx context.Context, limit Limit, handles []*sql.DB, do func(context.Context, *sql.DB, operation) error) error {
	detached := context.WithoutCancel(ctx)
	start := time.Now()
	for i := range limit.Operations {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := do(detached, handles[i%len(handles)], a.next()); err != nil {
			return err
		}
		if limit.Time > 0 && time.Since(start) >= limit.Time {
			break
		}
	}
	return nil
}

// read returns the values of all rows, one row after another.
func read(ctx context.Context, db *sql.DB, s statement) ([]any, error) {
	rows, err := db.QueryContext(ctx, s.text, s.args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	columns, err := rows.Columns()
	if err != nil {
		return nil, err
	}
	row, dest := make([]any, len(columns)), make([]any, len(columns))
	for i := range row {
		dest[i] = &row[i]
	}
	var values []any
	for rows.Next() {
		if err := rows.Scan(dest...); err != nil {
			return nil, err
		}
		values = append(values, row...)
	}
	return values, rows.Err()
}

// write runs one statement by itself, and several in a transaction.
func write(ctx context.Context, db *sql.DB, statements []statement) error {
	if len(statements) == 1 {
		_, err := db.ExecContext(ctx, statements[0].text, statements[0].args...)
		return err
	}
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	for _, s := range statements {
		if _, err := tx.ExecContext(ctx, s.text, s.args...); err != nil {
			_ = tx.Rollback() // the statement's error is the one that explains
			return err
		}
	}
	return tx.Commit()
}
