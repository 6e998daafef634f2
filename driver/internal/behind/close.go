package behind

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// Quiesce closes the connection that flushes, if it is idle.
func (q *Queue) Quiesce() {
	if q.folder == "" {
		return
	}
	ctx, cancel := context.WithTimeout(q.ctx, time.Second)
	defer cancel()
	_ = q.do(ctx, func(context.Context) error { // failing, the caller meets a lock
		q.disconnect()
		return nil
	})
}

// Close flushes. Its error says that some writes stay in the journal, for the next handle to replay.
func (q *Queue) Close() (err error) {
	if q.folder == "" {
		return nil
	}
	q.closing.Do(func() {
		q.closed.Store(true)
		// A flush that is getting on may take longer than one that is failing is given.
		ctx, cancel := context.WithTimeout(context.Background(), 3*closePatience)
		defer cancel()
		if err = q.do(ctx, q.drain); err != nil {
			const message = "sqlcache: acknowledged writes stay in the journal, to be applied when it is next opened"
			cause, ok := errors.AsType[problem](err)
			if !ok {
				cause = "the database does not answer"
			}
			q.options.Logger.Warn(message, "folder", q.folder, "cause", string(cause))
			err = fmt.Errorf("%s: %w", message, cause)
		}
		q.cancel()
		select {
		case <-q.stopped:
		case <-time.After(time.Second): // on a dead network, lib/pq does not return from a query that is cancelled
		}
	})
	return err
}

func (q *Queue) drain(ctx context.Context) error {
	if own := q.own.Load(); own != nil {
		own.close()
	}
	for deadline := time.Now().Add(closePatience); ; time.Sleep(restAfter) {
		err := q.flushAll(ctx)
		if err == nil {
			return nil
		}
		if q.link == nil || time.Now().After(deadline) || ctx.Err() != nil {
			return problem(q.describe(err))
		}
	}
}

func (q *Queue) leave() {
	for _, b := range q.backlogs() {
		b.abandon()
	}
	q.disconnect()
}
