package pg

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/feed"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

const (
	// probeInterval is how often a stream's lag is measured, and its progress confirmed.
	probeInterval = 200 * time.Millisecond
	// maxLag is when a stream is given up for a new one, which skips the backlog.
	maxLag = 10 * time.Second
	// maxWaiting bounds the transactions that are held until they are visible.
	maxWaiting = 100_000

	errBehind = problem("the feed has stalled or fallen behind")
)

// A stream is one slot's worth of logical replication.
//
// The server reports a commit once it is on disk, which is before readers can
// see it, and long before if it waits for a standby. So a transaction is held
// until a snapshot shows it. Without that:
//
//	feed     reports x = 2, and invalidates
//	reader   misses, reads x = 1 from the database, and stores it
//	writer   becomes visible
type stream struct {
	tap   *tap
	sink  coherence.FeedSink
	news  chan struct{} // signalled by receive
	setup logicalSetup

	mu        sync.Mutex // guards the fields below
	committed []*reported
	position  pglogrepl.LSN // every commit before it has been received
	awaited   pglogrepl.LSN // by a probe, or 0
}

// stream reads one slot after another until ctx ends.
func (t *tap) stream(ctx context.Context, sink coherence.FeedSink) {
	const shortest, longest = 50 * time.Millisecond, time.Second
	for rest := shortest; ; rest = min(2*rest, longest) {
		began := store.Now()
		s := &stream{tap: t, sink: sink, news: make(chan struct{}, 1)}
		if t.failed(ctx, s.run(ctx)); store.Now() > began.Add(longest) {
			rest = shortest
		}
		if !feed.Pause(ctx, rest) {
			return
		}
	}
}

func (s *stream) run(ctx context.Context) error {
	t := s.tap
	if err := t.ask(ctx, &s.setup, logicalSetupSQL); err != nil {
		return err
	}
	if err := s.setup.check(); err != nil {
		return err
	}
	conn, err := t.monitor.dialect.replicate(ctx, t.monitor.server)
	if err != nil {
		return err
	}
	defer hangUp(conn)
	slow := time.AfterFunc(askTimeout, func() {
		t.failed(ctx, problem("the feed cannot start until the transactions that were writing when it connected have ended"))
	})
	starting, started := context.WithTimeout(ctx, time.Minute)
	s.sink.SetWaiting(true)
	s.position, err = startSlot(starting, conn)
	s.sink.SetWaiting(false)
	slow.Stop()
	if started(); err != nil {
		return err
	}

	ctx, stop := context.WithCancelCause(ctx)
	var receiving sync.WaitGroup
	receiving.Go(func() { stop(s.receive(ctx, conn)) })
	stop(s.settle(ctx))
	_ = conn.Conn().SetDeadline(time.Now()) // or else receive notices at its next
	receiving.Wait()
	_ = conn.Conn().SetDeadline(time.Time{}) // for the goodbye
	return context.Cause(ctx)
}

// receive uses deadlines, since a context costs each message a watcher.
func (s *stream) receive(ctx context.Context, conn *pgconn.PgConn) error {
	d := decoder{tap: s.tap, relations: map[uint32]*published{}}
	var position pglogrepl.LSN
	var due time.Time
	for heard := time.Now(); ctx.Err() == nil; {
		if now := time.Now(); now.Sub(heard) > maxLag/2 {
			return errBehind
		} else if !now.Before(due) {
			due = now.Add(probeInterval)
			// Nothing is ever read again, so all that has arrived can be let go.
			update := pglogrepl.StandbyStatusUpdate{WALWritePosition: position, ReplyRequested: true}
			err := errors.Join(conn.Conn().SetWriteDeadline(now.Add(askTimeout)), conn.Conn().SetReadDeadline(due))
			if err = errors.Join(err, pglogrepl.SendStandbyStatusUpdate(ctx, conn, update)); err != nil {
				return err
			}
		}
		message, err := conn.ReceiveMessage(context.Background())
		if pgconn.Timeout(err) {
			continue
		} else if err != nil {
			return err
		}
		var txn *reported
		switch m := message.(type) {
		case *pgproto3.ErrorResponse:
			return pgconn.ErrorResponseToPgError(m)
		case *pgproto3.CopyDone, *pgproto3.CommandComplete:
			return problem("the server has ended the feed")
		case *pgproto3.CopyData:
			if txn, position, err = d.frame(ctx, m.Data, position); err != nil {
				return err
			}
		}
		if heard = time.Now(); !s.advance(txn, position) {
			return errBehind
		}
	}
	return nil
}

func (s *stream) advance(txn *reported, position pglogrepl.LSN) (room bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.position = max(s.position, position); txn != nil {
		s.committed = append(s.committed, txn)
	}
	if txn != nil || s.awaited != 0 && s.position >= s.awaited {
		s.awaited = 0
		select {
		case s.news <- struct{}{}:
		default:
		}
	}
	return len(s.committed) < maxWaiting
}

// take returns what has been received.
func (s *stream) take() (committed []*reported, position pglogrepl.LSN) {
	s.mu.Lock()
	defer s.mu.Unlock()
	committed, s.committed = s.committed, nil
	return committed, s.position
}

func (s *stream) await(lsn pglogrepl.LSN) {
	s.mu.Lock()
	s.awaited = lsn
	s.mu.Unlock()
	s.advance(nil, 0)
}

// A sighting is where the server stood at some time.
type sighting struct {
	Next    uint64   // the first transaction that had not ended
	Running []uint64 // those before it that had not either
	Written string
	Setup   logicalSetup
}

const sightingSQL = `SELECT pg_catalog.json_build_object('next', pg_catalog.txid_snapshot_xmax(s),
	'running', ARRAY(SELECT pg_catalog.txid_snapshot_xip(s)), 'written', pg_catalog.pg_current_wal_insert_lsn(), 'setup', ` + logicalSetupObject + `)::pg_catalog.text
	FROM pg_catalog.txid_current_snapshot() s`

// nudgeSQL ends a transaction, which has the server soon flush what others have left unflushed.
const nudgeSQL = `SELECT pg_catalog.to_json(pg_catalog.txid_current())::pg_catalog.text`

func (s *sighting) shows(xid uint32) bool {
	return int32(xid-uint32(s.Next)) < 0 && !slices.ContainsFunc(s.Running, func(running uint64) bool { return uint32(running) == xid })
}

// settle delivers the transactions as they become visible, and measures the lag:
// once the stream has got to where the server was at some time, it has reached that time.
func (s *stream) settle(ctx context.Context) error {
	t := s.tap
	waiting, err := s.begin(ctx)
	if err != nil {
		return err
	}
	var probe pglogrepl.LSN
	var probed, nudged store.Instant
	for patience := time.Millisecond; ; {
		committed, position := s.take()
		began, now := store.Now(), sighting{}
		if err := t.ask(ctx, &now, sightingSQL); err != nil {
			return err
		}
		if now.Setup != s.setup { // a new publication says nothing of the transactions that were open
			return problem("the feed's publication or the server's settings have changed")
		}
		written, err := pglogrepl.ParseLSN(now.Written)
		if waiting = s.deliver(waiting, committed, &now); err != nil || len(waiting) > maxWaiting {
			return errors.Join(err, errBehind)
		}

		switch {
		case position >= written:
			probe, probed = 0, began
			s.sink.Reached(began)
		case probe != 0 && position >= probe:
			probe = 0
			s.sink.Reached(probed)
		case probe == 0 && began > probed.Add(probeInterval/2):
			probe, probed = written, began
			s.await(probe)
		case probe != 0 && began > probed.Add(maxLag):
			return errBehind
		case probe != 0 && began > max(probed, nudged).Add(probeInterval*3/4):
			nudged = began
			_ = t.ask(ctx, new(uint64), nudgeSQL) // the next sighting meets the same fault
		}

		rest := probeInterval
		if len(committed) > 0 {
			patience = time.Millisecond
		}
		if len(waiting) > 0 {
			rest, patience = patience, min(2*patience, 16*time.Millisecond)
		}
		if len(committed) > 0 && !feed.Pause(ctx, 2*time.Millisecond) { // under load, each sighting serves many
			return nil
		}
		select {
		case <-s.news:
		case <-time.After(rest):
		case <-ctx.Done():
			return nil
		}
	}
}

// begin returns the transactions that are running, any of which may have
// committed before the slot began, and have yet to become visible.
func (s *stream) begin(ctx context.Context) (running []*reported, err error) {
	t := s.tap
	var now sighting
	var elsewhere []uint32
	const elsewhereSQL = `SELECT pg_catalog.to_json(ARRAY(SELECT backend_xid::pg_catalog.text::pg_catalog.int8 FROM pg_catalog.pg_stat_activity
		WHERE backend_xid IS NOT NULL AND datname <> pg_catalog.current_database()))::pg_catalog.text`
	// The nudge makes the snapshot list every transaction that began before it.
	if err := t.ask(ctx, new(uint64), nudgeSQL); err != nil {
		return nil, err
	}
	if err := errors.Join(t.ask(ctx, &elsewhere, elsewhereSQL), t.ask(ctx, &now, sightingSQL)); err != nil {
		return nil, err
	}
	for _, xid := range now.Running {
		if slices.Contains(elsewhere, uint32(xid)) {
			continue
		}
		txn := t.newReported(uint32(xid))
		txn.write.AddEverything("")
		txn.guessed, running = true, append(running, txn)
	}
	s.sink.Restart()
	return running, nil
}

// deliver returns those that must wait on.
func (s *stream) deliver(waiting, committed []*reported, now *sighting) (left []*reported) {
	waiting = slices.DeleteFunc(waiting, func(w *reported) bool {
		return w.guessed && slices.ContainsFunc(committed, func(c *reported) bool { return c.xid == w.xid })
	})
	var visible []*reported
	for _, txn := range slices.Concat(waiting, committed) {
		if now.shows(txn.xid) {
			visible = append(visible, txn)
		} else {
			left = append(left, txn)
		}
	}
	if slices.ContainsFunc(visible, func(txn *reported) bool { return txn.redefines }) {
		s.sink.Redefined()
	}
	if notices := s.tap.notices(visible); len(notices) > 0 {
		s.sink.Deliver(notices)
	}
	return left
}
