package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/disk"
)

const (
	// diskPatience is how long a miss waits for the disk, once memory is quite
	// full, before results are dropped instead. No other waits until the disk has answered.
	diskPatience = 250 * time.Millisecond
	// diskRest is how long a disk that has failed a write is left alone.
	diskRest = time.Second
)

// A tier decides what stays in the memory of a store with a disk, and moves the
// rest. It does so in ristretto's place, which cannot keep a part of an entry: a
// clock's hand goes round the index, halves each count of requests, and takes the
// entries whose count is zero.
type tier struct {
	store   *Store
	folder  *disk.Folder
	wake    chan struct{}
	closing chan struct{}
	running sync.WaitGroup
	hand    atomic.Uint64
	stalled atomic.Bool // a miss has waited in vain
	resting Lease

	hits, writes, errors atomic.Uint64
	problem              atomic.Pointer[string]
	warned               Lease

	// Guarded by Store.mu:
	rowBytes int64               // of the rows in memory
	spilled  int64               // entries whose rows are not
	refused  map[*Entry]struct{} // larger than cache_max_entry, and yet to be written
	round    chan struct{}       // closed when the writer has next made room
}

func newTier(s *Store) (*tier, error) {
	folder, err := disk.Open(s.options.Disk, s.options.DiskSize)
	if err != nil {
		return nil, fmt.Errorf("sqlcache: cache_disk: %w", err)
	}
	t := &tier{
		store: s, folder: folder, refused: map[*Entry]struct{}{},
		wake: make(chan struct{}, 1), closing: make(chan struct{}), round: make(chan struct{}),
	}
	if err := folder.Prepare(); err != nil {
		t.fail(err)
	}
	t.running.Go(t.run)
	return t, nil
}

func (t *tier) close() {
	if t != nil {
		close(t.closing)
		t.running.Wait()
		t.folder.Close()
	}
}

func (t *tier) fail(err error) {
	t.errors.Add(1)
	t.problem.Store(new(err.Error()))
	if now := Now(); !t.warned.Holds(now) {
		t.warned.Renew(now.Add(time.Minute))
		t.store.options.Logger.Warn("sqlcache: cache_disk has failed, which costs only hits", "error", err)
	}
}

func (t *tier) signal() {
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// batch is how many bytes are moved at a time.
func (t *tier) batch() int64 { return min(t.store.budget()/16, t.store.options.DiskSize/16, 1<<20) }

// crowded requires Store.mu. The writer starts early, so that misses need not wait for it.
func (t *tier) crowded() bool { return t.store.bytes > t.store.budget()-2*t.batch() }

// admit is Store.admit.
func (t *tier) admit() (full bool) {
	s := t.store
	s.mu.Lock()
	defer s.mu.Unlock()
	if t.crowded() || len(t.refused) > 0 {
		t.signal()
	}
	return s.bytes > s.budget()
}

// awaitRoom returns once the store is within its budget.
func (t *tier) awaitRoom() {
	s, deadline := t.store, Now().Add(diskPatience)
	for {
		s.mu.Lock()
		excess, round := s.bytes-s.budget(), t.round
		s.mu.Unlock()
		if excess <= 0 {
			return
		}
		if t.stalled.Load() || !wait(context.Background(), round, time.Duration(deadline-Now())) {
			t.stalled.Store(true)
			victims, _ := t.choose(excess)
			for _, e := range victims {
				s.evicted(e)
			}
			return
		}
	}
}

// choose returns the least wanted of the entries, which hold about the given
// bytes. While rows have more than their least share of memory, it is the rows of
// those entries that should go. After that it is whole entries.
func (t *tier) choose(bytes int64) (victims []*Entry, rowsOnly bool) {
	const turns = 5 // which bring any count of requests to zero
	s := t.store
	s.mu.Lock()
	rowsOnly = t.rowBytes > s.budget()/8
	s.mu.Unlock()
	chosen := map[*Entry]bool{}
	for step := 0; bytes > 0 && step < (turns+1)*len(s.entries.chains()); step++ {
		for e := s.entries.chain(t.hand.Add(1)).Load(); e != nil; e = e.next.Load() {
			rows, requests := e.resident(), e.requests.Load()
			switch {
			case (rows != nil) != rowsOnly || chosen[e]:
			case requests > 0 && step < turns*len(s.entries.chains()):
				e.requests.Store(requests / 2)
			default:
				s.mu.Lock()
				bytes -= e.cost
				s.mu.Unlock()
				victims, chosen[e] = append(victims, e), true
			}
		}
	}
	return victims, rowsOnly
}

func (t *tier) run() {
	for {
		select {
		case <-t.wake:
		case <-t.closing:
			return
		}
		t.makeRoom()
		t.stalled.Store(false)
		s := t.store
		s.mu.Lock()
		close(t.round)
		t.round = make(chan struct{})
		s.mu.Unlock()
		t.admit()
	}
}

func (t *tier) makeRoom() {
	s := t.store
	s.mu.Lock()
	victims, crowded := slices.Collect(maps.Keys(t.refused)), t.crowded()
	s.mu.Unlock()
	rowsOnly := true
	if len(victims) == 0 && crowded {
		victims, rowsOnly = t.choose(t.batch())
	}
	if rowsOnly {
		victims = t.write(victims)
	}
	for _, e := range victims {
		s.evicted(e)
	}
	if lost := t.folder.Tidy(); lost {
		t.dropLost()
	}
}

// write moves the entries' rows to disk, and returns those for which it could not.
func (t *tier) write(entries []*Entry) (failed []*Entry) {
	var batch []*Entry
	var contents [][]byte
	var bytes int64
	flush := func() {
		if len(batch) > 0 && !t.append(batch, contents) {
			failed = append(failed, batch...)
		}
		batch, contents, bytes = nil, nil, 0
	}
	for _, e := range entries {
		rows := t.unwritten(e)
		if rows == nil {
			continue
		}
		content, ok := rows.Encode()
		if !ok {
			failed = append(failed, e)
			continue
		}
		if bytes+int64(len(content)) > 2*t.batch() { // one that is too large must fail alone
			flush()
		}
		batch, contents, bytes = append(batch, e), append(contents, content), bytes+int64(len(content))
	}
	flush()
	return failed
}

// unwritten returns e's rows, unless they can leave memory as things are.
func (t *tier) unwritten(e *Entry) *Result {
	t.store.mu.Lock()
	defer t.store.mu.Unlock()
	switch {
	case e.invalid.Load():
	case e.spill.record.Lost():
		return e.resident()
	default:
		t.move(e, nil)
	}
	return nil
}

func (t *tier) append(entries []*Entry, contents [][]byte) bool {
	if t.resting.Holds(Now()) {
		return false
	}
	records, err := t.folder.Append(contents)
	if err != nil {
		if !errors.Is(err, disk.ErrTooLarge) {
			t.fail(err)
			t.resting.Renew(Now().Add(diskRest))
		}
		return false
	}
	t.writes.Add(uint64(len(records)))
	t.problem.Store(nil)
	t.store.mu.Lock()
	defer t.store.mu.Unlock()
	for i, e := range entries {
		if e.invalid.Load() {
			records[i].Release()
		} else {
			e.spill.record = records[i]
			t.move(e, nil)
		}
	}
	return true
}

// dropLost frees the memory of the entries whose files have gone.
func (t *tier) dropLost() {
	for e := range t.store.entries.all {
		// Only this goroutine sets a record.
		if e.spill != nil && e.resident() == nil && e.spill.record.Lost() {
			t.store.evicted(e)
		}
	}
}
