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
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/journal"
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
