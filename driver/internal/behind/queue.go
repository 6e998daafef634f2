// Package behind acknowledges marked UPDATEs once they are in a journal, and sends
// them to the database later, coalesced.
//
// A write enters a backlog under a deferred fence (defer.go), and a statement that
// depends on it waits for that to come down (await.go). One goroutine for each
// handle flushes (queue.go), its own journal and those that others have left (adopt.go).
package behind

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/journal"
	"github.com/sqlcache-go/sqlcache/internal/hint"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const (
	// retryAfter is how soon a failed flush is tried again unasked, and restAfter how soon at all.
	retryAfter = 500 * time.Millisecond
	restAfter  = 10 * time.Millisecond
	// rescanEvery is how often the folder is searched for journals that have lost their owners.
	rescanEvery = time.Second
	// workLimit ends a flush whose connection has gone silent.
	workLimit = time.Minute
	// closePatience is how long Close goes on trying.
	closePatience = 5 * time.Second
)

// A Queue is one handle's part in write-behind. Without a journal it defers
// nothing, and has no goroutine.
type Queue struct {
	store   *store.Store
	options *sqlcache.Options
	folder  journal.Folder
	open    func(context.Context) (Conn, error)
	idle    time.Duration // after which the link is closed, or 0 for never
	counts  counts
	known   knowledge

	own      atomic.Pointer[backlog] // nil unless writes can be deferred
	hitch    atomic.Pointer[hitch]   // why they cannot, as last found
	searched atomic.Bool             // the folder has been, and what was left there tried

	requests       chan func()
	arrived, asked chan struct{}
	ctx            context.Context // ends when Close has lost patience
	cancel         context.CancelFunc
	stopped        chan struct{}
	closing        sync.Once
	closed         atomic.Bool

	// Only the goroutine uses these.
	link    *link
	adopted []*backlog
	foreign map[string]time.Time // journals that are not for this handle to replay, and when to look again
}

// A hitch is why a queue has no journal.
type hitch struct {
	dialect.Refusal
	until store.Instant // when to try again
}

// New returns a queue that flushes on connections from open, and closes one that has been idle for so long, unless that is 0.
func New(s *store.Store, open func(context.Context) (Conn, error), idle time.Duration) *Queue {
	q := &Queue{store: s, options: s.Options(), open: open, idle: idle}
	if q.options.Journal == "" {
		return q
	}
	path, err := filepath.Abs(q.options.Journal) // the program may change its directory
	if err != nil {
		path = q.options.Journal
	}
	q.folder, q.foreign = journal.Folder(path), map[string]time.Time{}
	q.requests, q.stopped = make(chan func()), make(chan struct{})
	q.arrived, q.asked = make(chan struct{}, 1), make(chan struct{}, 1)
	q.ctx, q.cancel = context.WithCancel(context.Background())
	return q
}

// Start must be called once open can be.
func (q *Queue) Start() {
	if q.folder != "" {
		go q.run()
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (q *Queue) demand() { signal(q.asked) }

// do has the goroutine call f, and returns f's error.
func (q *Queue) do(ctx context.Context, f func(context.Context) error) error {
	result := make(chan error, 1)
	select {
	case q.requests <- func() { q.work(func(ctx context.Context) { result <- f(ctx) }) }:
	case <-q.stopped:
		return errClosed
	case <-ctx.Done():
		return ctx.Err()
	}
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (q *Queue) work(f func(context.Context)) {
	ctx, cancel := context.WithTimeout(q.ctx, workLimit)
	defer cancel()
	f(ctx)
}

func (q *Queue) run() {
	defer close(q.stopped)
	defer q.leave()
	rescan := time.NewTicker(rescanEvery)
	defer rescan.Stop()
	var due, idle <-chan time.Time
	search := func(ctx context.Context) { _ = q.search(ctx) } // Ready reports a failure to whoever needs to know
	q.work(search)
	for {
		if due == nil && q.owes() {
			wait := q.options.WriteBehind
			if len(q.adopted) > 0 || q.counts.problem.Load() != nil || q.own.Load().journal.Err() != nil {
				wait = min(wait, retryAfter)
			}
			due = time.After(wait)
		}
		if idle == nil && q.link != nil && q.idle > 0 {
			idle = time.After(q.idle)
		}
		select {
		case <-q.arrived:
			continue
		case <-rescan.C:
			if own := q.own.Load(); own != nil && own.outOfTouch() {
				q.demand() // since the peers may be unable to
			}
			q.work(search)
			continue
		case <-idle:
			q.disconnect()
			idle = nil
			continue
		case request := <-q.requests:
			request()
			continue
		case <-q.ctx.Done():
			return
		case <-q.asked:
		case <-due:
		}
		due, idle = nil, nil
		q.work(func(ctx context.Context) {
			if q.flushAll(ctx) != nil {
				time.Sleep(restAfter)
			}
		})
	}
}

func (q *Queue) backlogs() []*backlog {
	if own := q.own.Load(); own != nil {
		return append(slices.Clip(q.adopted), own)
	}
	return q.adopted
}

// owes reports whether there is anything for flushAll to do.
func (q *Queue) owes() bool {
	return slices.ContainsFunc(q.backlogs(), func(b *backlog) bool { return b.adopted || !b.done() || b.journal.Err() != nil })
}

// flushAll returns nil if no write that it found is left waiting.
func (q *Queue) flushAll(ctx context.Context) (err error) {
	for _, b := range q.backlogs() {
		err = errors.Join(err, q.flush(ctx, b))
		if b.done() && (b.adopted || b.isClosed()) {
			q.retire(ctx, b)
		}
	}
	q.noteProblem(err)
	return err
}

func (q *Queue) flush(ctx context.Context, b *backlog) error {
	defer b.trim()
	writes := b.take()
	if len(writes) == 0 {
		return q.report(b)
	}
	var a *attempt
	var err error
	for reused := q.link != nil && !q.link.broken; ; reused = false { // an idle connection may have died
		var l *link
		if l, err = q.connect(ctx, &b.journal.Header); err == nil {
			a, err = l.flush(ctx, b.journal.ID, writes, b.unreported)
		}
		if err == nil || !reused || q.link != nil && !q.link.broken {
			break
		}
	}
	if errors.Is(err, errUnmarked) {
		b.close()
		a, err = &attempt{}, nil
		for _, w := range writes {
			a.refused = append(a.refused, refusal{w, errUnmarked})
		}
	}
	if err != nil {
		b.settle(writes, writes, nil)
		q.counts.failures.Add(1)
		return err
	}
	q.count(b, a, len(writes))
	b.unreported = append(b.unreported, a.refused...)
	err = q.report(b) // before the fences, so that whoever misses a write can find out why
	if b.settle(writes, a.held, a.refused); len(a.held) > 0 {
		return errBlocked
	}
	return err
}

// report keeps a backlog's refusals in the folder's file, and logs them.
func (q *Queue) report(b *backlog) error {
	if len(b.unreported) == 0 {
		return nil
	}
	var kept map[uint64]bool
	if b.adopted || b.reportFailed {
		var err error
		if kept, err = q.folder.Kept(b.journal.ID); err != nil {
			return err
		}
	}
	var lines []journal.Refusal
	for _, r := range b.unreported {
		if !kept[r.Seq] {
			text := spell(r.Write, b.grammar)
			statement, _ := text.Spell(b.grammar.Placeholder)
			lines = append(lines, journal.Refusal{
				Time: time.Now().UTC(), Journal: b.journal.ID, Seq: r.Seq, Database: b.journal.Database,
				Statement: statement, Args: text.Args, Error: r.cause.Error(),
			})
		}
	}
	if len(lines) > 0 {
		if err := q.folder.Keep(lines); err != nil {
			b.reportFailed = true
			return problem("refused writes cannot be kept: " + err.Error())
		}
		first := b.unreported[0]
		q.options.Logger.Error("sqlcache: the database refused writes that had been acknowledged; they are kept in a file",
			"writes", len(lines), "table", first.Graph, "cause", q.describe(first.cause), "file", q.folder.RefusedPath())
	}
	b.unreported, b.reportFailed = nil, false
	return nil
}

// retire removes a journal that is done with, and then its marker.
func (q *Queue) retire(ctx context.Context, b *backlog) {
	q.own.CompareAndSwap(b, nil)
	q.adopted = slices.DeleteFunc(slices.Clone(q.adopted), func(other *backlog) bool { return other == b })
	if b.journal.Remove() != nil {
		return
	}
	// A marker that is left behind is only a row too many.
	for deadline := time.Now().Add(time.Second); time.Now().Before(deadline); time.Sleep(restAfter) {
		l, err := q.connect(ctx, nil)
		if err != nil {
			return
		}
		if _, err = l.Marker(ctx, dialect.MarkerDrop, b.journal.ID, ""); err == nil || !l.blocks(err) {
			l.broken = err != nil
			return
		}
	}
}

// Ready is called when a connection has been made. Unless it fails, every journal
// that had lost its owner by then has been replayed, or has its writes fenced.
func (q *Queue) Ready(ctx context.Context) error {
	if q.folder == "" || q.searched.Load() {
		return nil
	}
	writes := q.options.Mode == sqlcache.ModeOn && !hint.FromContext(ctx).Listens
	err := q.do(ctx, func(ctx context.Context) error {
		if q.searched.Load() {
			return nil
		}
		if err := q.search(ctx); err != nil {
			return fmt.Errorf("sqlcache: the writes left in %s cannot be replayed: %s", q.folder, q.describe(err))
		}
		if writes {
			q.enrol(ctx, 0)
		}
		q.searched.Store(true)
		return nil
	})
	if errors.Is(err, errClosed) {
		return nil
	}
	return err
}

// backlog returns the handle's own, making it if it can.
func (q *Queue) backlog(ctx context.Context) (*backlog, dialect.Refusal) {
	if b := q.own.Load(); b != nil {
		return b, dialect.Refusal{}
	}
	if h := q.hitch.Load(); h == nil || store.Now() >= h.until {
		_ = q.do(ctx, func(ctx context.Context) error { // failing, there is still none
			if q.hitch.Load() == h {
				q.enrol(ctx, time.Second)
			}
			return nil
		})
	}
	if b, h := q.own.Load(), q.hitch.Load(); b == nil && h != nil {
		return nil, h.Refusal
	} else if b != nil {
		return b, dialect.Refusal{}
	}
	return nil, dialect.Refusal{Reason: reason.JournalFailed, Detail: string(errClosed)}
}

// enrol makes a journal and its marker. A journal without a marker is never
// replayed, so it takes no write before that has committed. Failing, it is not tried again for a while.
func (q *Queue) enrol(ctx context.Context, pause time.Duration) {
	if q.own.Load() != nil || q.closed.Load() {
		return
	}
	fail := func(why reason.Reason, detail string) {
		q.hitch.Store(&hitch{dialect.Refusal{Reason: why, Detail: detail}, store.Now().Add(pause)})
	}
	l, err := q.connect(ctx, nil)
	if err != nil {
		fail(reason.JournalFailed, q.describe(err))
		return
	}
	j, err := q.folder.Create(journal.Header{Database: l.identity.Database, Role: l.identity.Role, Settings: l.identity.Settings})
	if err != nil {
		fail(reason.JournalFailed, err.Error())
		return
	}
	for deadline := time.Now().Add(pause); ; time.Sleep(restAfter) {
		if _, err = l.Marker(ctx, dialect.MarkerAdd, j.ID, journal.Mark{}.String()); err == nil || !l.blocks(err) || time.Now().After(deadline) {
			break
		}
	}
	if err != nil {
		_ = j.Remove() // an empty one that is left is removed by the next to find it
		if fault, code := l.Judge(err); fault == dialect.Missing || fault == dialect.Refused {
			fail(reason.NoMarker, code)
		} else {
			fail(reason.JournalFailed, q.describe(err))
		}
		q.disconnect()
		return
	}
	q.own.Store(&backlog{journal: j, grammar: l.Grammar(), guards: map[guardKey]*guard{}})
	q.hitch.Store(nil)
}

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
