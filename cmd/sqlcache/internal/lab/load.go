package lab

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"
)

// A load is one worker's part in a trial: its clients, and what they have seen.
type load struct {
	db     *sql.DB
	schema schema
	script script
	board  *board
	hint   string // goes before each single write

	stopping chan struct{}
	running  sync.WaitGroup

	mu    sync.Mutex // guards the fields below
	tally tally
	audit audit
	err   error // the first that a client met
}

// start runs the clients until stop. It does not cancel their statements, since
// nobody would know whether a cancelled write had happened.
func (l *load) start(clients int, seed, stream uint64) {
	l.stopping = make(chan struct{})
	for i := range uint64(clients) {
		l.running.Go(func() {
			err := l.run(rand.New(rand.NewPCG(seed, stream<<32|i)))
			l.mu.Lock()
			defer l.mu.Unlock()
			l.err = cmp.Or(l.err, err)
		})
	}
}

func (l *load) stop() error {
	close(l.stopping)
	l.running.Wait()
	return l.err
}

func (l *load) stopped() bool {
	select {
	case <-l.stopping:
		return true
	default:
		return false
	}
}

func (l *load) run(r *rand.Rand) error {
	for due := time.Now(); !l.stopped(); {
		b, began := l.script.next(r), time.Now()
		for _, request := range b.requests {
			if l.stopped() {
				return nil
			}
			if err := l.request(request); err != nil {
				return err
			}
		}
		if err := l.write(b.transaction...); err != nil {
			return err
		}
		ended := time.Now()
		l.note(func(t *tally) {
			t.Counts[countBatches]++
			t.Batch.record(ended.Sub(began))
		})
		if !l.script.paced {
			due = ended
		}
		// One that has fallen behind does not make up for it.
		if due = due.Add(b.rest); !due.After(ended) {
			due = ended
			continue
		}
		select {
		case <-time.After(time.Until(due)):
		case <-l.stopping:
		}
	}
	return nil
}

func (l *load) note(f func(*tally)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f(&l.tally)
}

func (l *load) request(s *statement) error {
	if s.write {
		return l.write(s)
	}
	return l.read(s)
}

func (l *load) read(reads ...*statement) error {
	for _, read := range reads {
		least, _ := l.board.bounds(read)
		began := time.Now()
		got, err := l.query(read)
		took := time.Since(began)
		if err != nil {
			return fmt.Errorf("a read failed: %w", err)
		}
		_, most := l.board.bounds(read)
		l.note(func(t *tally) {
			t.Counts[countReads]++
			t.Read.record(took)
			l.audit.Checked++
			switch {
			case got < least:
				t.Counts[countStale]++
				l.audit.Stale++
			case got > most:
				l.audit.Impossible++
			default:
				return
			}
			if l.audit.First == "" {
				l.audit.First = fmt.Sprintf("%s with %v gave %d, and not from %d to %d", read.text, read.args, got, least, most)
			}
		})
	}
	return nil
}

func (l *load) query(read *statement) (total int64, err error) {
	rows, err := l.db.QueryContext(context.Background(), read.text, read.args...)
	if err != nil {
		return 0, err
	}
	defer rows.Close()
	for rows.Next() {
		var value int64
		if err := rows.Scan(&value); err != nil {
			return 0, err
		}
		total += value
	}
	return total, rows.Err()
}

// write makes one commit of the statements, if there are any.
func (l *load) write(writes ...*statement) error {
	if len(writes) == 0 {
		return nil
	}
	l.board.begin(writes)
	began := time.Now()
	if err := l.commit(writes); err != nil {
		return fmt.Errorf("a write failed: %w", err)
	}
	took := time.Since(began)
	l.board.finish(writes)
	l.note(func(t *tally) {
		t.Counts[countWrites] += uint64(len(writes))
		t.Write.record(took)
	})
	return nil
}

func (l *load) commit(writes []*statement) error {
	ctx := context.Background()
	if len(writes) == 1 {
		_, err := l.db.ExecContext(ctx, l.hint+writes[0].text, writes[0].args...)
		return err
	}
	tx, err := l.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // after Commit it does nothing
	for _, w := range writes {
		if _, err := tx.ExecContext(ctx, w.text, w.args...); err != nil {
			return err
		}
	}
	return tx.Commit()
}
