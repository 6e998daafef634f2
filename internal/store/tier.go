package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/disk"
)

const (
	// diskPatience is how long a miss waits for the disk, once memory is quite
	// full, before results are dropped instead. No other waits until the disk has answered.
	diskPatience = 500 * time.Millisecond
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
	cancel  context.CancelFunc
	running sync.WaitGroup
	hand    atomic.Uint64
	stalled atomic.Bool // a miss has waited in vain
	resting Lease

	hits, writes, errors atomic.Uint64
	problem              atomic.Pointer[string]
	warned               Lease

	// Guarded by Store.mu:
	attic    attic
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
		attic: attic{byHash: map[uint64]*packed{}, families: map[familyKey]*family{}},
		wake:  make(chan struct{}, 1), round: make(chan struct{}),
	}
	if err := folder.Prepare(); err != nil {
		t.fail(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	t.cancel = cancel
	t.running.Go(func() { t.run(ctx) })
	return t, nil
}

func (t *tier) close() {
	if t != nil {
		t.stop()
		t.folder.Close()
	}
}

// stop ends the writer.
func (t *tier) stop() {
	t.cancel()
	t.running.Wait()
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
func (t *tier) batch() int64 { return min(t.store.budget()/32, t.store.options.DiskSize/16, 1<<20) }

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
			victims, _ := t.choose(excess - t.thinAttic(excess))
			t.evict(victims)
			return
		}
	}
}

// choose returns the least wanted of the entries, which hold about the given
// bytes. While rows have more than their least share of memory, it is only the rows
// of those entries that should go.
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
			case rowsOnly && rows == nil || chosen[e]:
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

func (t *tier) evict(entries []*Entry) {
	for _, e := range entries {
		t.store.evicted(e)
	}
}

// thinAttic evicts packed entries at random while they have more than their share
// of memory, up to the given bytes. It returns what it has freed.
func (t *tier) thinAttic(bytes int64) (freed int64) {
	s := t.store
	s.mu.Lock()
	defer s.mu.Unlock()
	before := t.attic.bytes
	for _, p := range t.attic.byHash {
		if before-t.attic.bytes >= bytes || t.attic.bytes <= s.budget()/4*3 {
			break
		}
		t.attic.drop(s, p)
		s.counts.evictions.Add(1)
	}
	return before - t.attic.bytes
}

// pack evicts the entries that it cannot pack.
func (t *tier) pack(entries []*Entry) {
	s := t.store
	for _, e := range entries {
		s.mu.Lock()
		packed := !e.invalid.Load() && e.spill != nil && e.resident() == nil && t.attic.pack(s, e)
		if s.mu.Unlock(); !packed {
			s.evicted(e)
		}
	}
}

func (t *tier) run(ctx context.Context) {
	// The first file is made before it is needed, since bbolt waits for the disk to have that.
	_, _ = t.folder.Append(nil) // a later one meets any fault again
	for {
		select {
		case <-t.wake:
		case <-ctx.Done():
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
		victims, rowsOnly = t.choose(t.batch() - t.thinAttic(t.batch()))
	}
	if t.evict(t.write(victims)); !rowsOnly {
		t.pack(victims)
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
	case e.invalid.Load() || e.resident() == nil:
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
	s, examined := t.store, 0
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range t.attic.byHash {
		if p.record.Lost() {
			t.attic.drop(s, p)
			s.counts.evictions.Add(1)
		}
		if examined++; examined%256 == 0 { // writers wait for the lock
			s.mu.Unlock()
			runtime.Gosched()
			s.mu.Lock()
		}
	}
}
