// Package store is one handle's cache: results in ristretto, the graph that
// invalidates them, race-free fills, and the fences that handles on one
// database share. It knows no SQL.
package store

import (
	"fmt"
	"math"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/ristretto/v2"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A Store holds the results of one handle.
//
// ristretto applies Set and Del late and out of order, so it decides only which
// entries stay. An index finds them, and each records whether it is valid.
type Store struct {
	options  sqlcache.Options
	overhead int64 // the memory of the index and of ristretto itself
	counts   counts
	memos    atomic.Int64 // bytes held by Memos

	life    sync.RWMutex // held to Set, Del or Wait, which panic during Close
	results *ristretto.Cache[uint64, *Entry]

	mu      sync.Mutex // guards the fields below and Entry.vertex; never held while calling ristretto
	graph   odg.Graph[*Entry]
	entries index // read without mu
	bytes   int64 // their cost
	fills   map[*Fill]struct{}
	leaders map[uint64]*Fill // the fill that a miss on that hash may wait for
}

// An Entry is a cached result.
type Entry struct {
	// Result is nil if the result is known to be too large to keep.
	Result *Result

	key       storedKey
	footprint odg.Footprint
	expires   Instant
	invalid   atomic.Bool
	requests  atomic.Uint32
	next      atomic.Pointer[Entry] // in the index
	vertex    *odg.Vertex[*Entry]
	cost      int64
}

const never = Instant(math.MaxInt64)

// New returns an empty store. The options must have their defaults filled in.
func New(options sqlcache.Options) (*Store, error) {
	const (
		bytesPerCounter = 256 // of cache, for each of ristretto's frequency counters
		counterSize     = 11  // with its share of the index, both rounded up to a power of two
		setBufferSize   = 256 << 10
	)
	counters := min(options.Size/bytesPerCounter, 1<<24)
	s := &Store{
		options:  options,
		overhead: counters*counterSize + setBufferSize,
		entries:  newIndex(counters / 4),
		fills:    map[*Fill]struct{}{},
		leaders:  map[uint64]*Fill{},
	}
	var err error
	s.results, err = ristretto.NewCache(&ristretto.Config[uint64, *Entry]{
		NumCounters:        counters,
		MaxCost:            s.budget() - s.budget()/32, // the rest is for Sets not yet applied
		BufferItems:        64,
		IgnoreInternalCost: true,
		OnExit:             s.evicted,
	})
	if err != nil {
		return nil, fmt.Errorf("sqlcache: %w", err)
	}
	return s, nil
}

// budget returns the bytes that entries may take.
func (s *Store) budget() int64 { return s.options.Size - s.overhead - memosPerStore*s.memoBudget() }

// Options returns the options that s was made with.
func (s *Store) Options() *sqlcache.Options { return &s.options }

// Close stops the store's goroutines. No lookup may be under way.
func (s *Store) Close() {
	s.life.Lock()
	defer s.life.Unlock()
	s.results.Close()
}

// Lookup returns the entry to serve to a session whose uncommitted changes are
// own, or else a reason to bypass the cache, or else neither: a miss.
func (s *Store) Lookup(k *Key, own *Write) (*Entry, reason.Reason) {
	e := s.entries.find(k.hash())
	if e == nil || !e.key.is(k) {
		return nil, ""
	}
	// ristretto counts requests, up to 15, and halves its counts now and then.
	// Beyond that a sample will do, and spares most hits its locks and channel.
	const counted, sample = 15, 64
	if e.requests.Load() < counted {
		e.requests.Add(1)
		s.results.Get(e.key.hash)
	} else if rand.Uint32()%sample == 0 {
		s.results.Get(e.key.hash)
	}
	return s.check(e, k.View, own)
}

// check looks at the fences first and at validity last. A writer invalidates
// before it lowers its fence, so an entry that passes both tests was the
// database's answer when check began.
func (s *Store) check(e *Entry, v *View, own *Write) (*Entry, reason.Reason) {
	fenced := v.fenced(e.footprint)
	now := Now()
	switch {
	case e.invalid.Load() || !v.Current():
		return nil, ""
	case now >= e.expires:
		if s.Drop(e) {
			s.counts.expirations.Add(1)
		}
		return nil, ""
	case e.Result == nil:
		return nil, reason.Oversized
	case fenced:
		return nil, reason.Fenced
	case !v.Checked(now):
		return nil, reason.NoCatalog
	case own.Affects(e.footprint):
		return nil, reason.OwnWrite
	default:
		return e, ""
	}
}

// Drop invalidates e, and reports whether it was valid.
func (s *Store) Drop(e *Entry) bool {
	s.mu.Lock()
	dropped := s.retire(e)
	s.mu.Unlock()
	if dropped {
		s.free(e)
	}
	return dropped
}

func (s *Store) evicted(e *Entry) {
	if e == nil || e.invalid.Load() {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.retire(e) {
		s.counts.evictions.Add(1)
	}
}

// retire requires s.mu.
func (s *Store) retire(e *Entry) bool {
	if e.invalid.Swap(true) {
		return false
	}
	s.graph.Remove(e.vertex)
	s.entries.remove(e)
	s.bytes -= e.cost
	return true
}

// free has ristretto let go of retired entries. If a newer entry under the same
// hash goes too, evicted hears of it, and that costs only a miss.
func (s *Store) free(entries ...*Entry) {
	s.life.RLock()
	defer s.life.RUnlock()
	for _, e := range entries {
		s.results.Del(e.key.hash)
	}
}

// apply invalidates what the changes affect, stored or still being fetched.
func (s *Store) apply(changes []odg.Change) {
	// Many changes with unknown values could each examine every edge. Past this
	// many edges, hits are cheaper than time.
	const patience = 1 << 20
	var dropped []*Entry
	examined := 0

	s.mu.Lock()
	for i := range changes {
		c := &changes[i]
		if examined > patience {
			c = &odg.Change{Table: c.Table}
		}
		examined += s.graph.Invalidate(c, func(e *Entry) { dropped = append(dropped, e) })
	}
	for _, e := range dropped {
		s.retire(e)
	}
	for f := range s.fills {
		f.observe(changes)
	}
	s.mu.Unlock()

	if len(dropped) > 0 {
		s.counts.invalidations.Add(uint64(len(dropped)))
		s.free(dropped...)
	}
}

func (s *Store) appendTested(names []string, c *odg.Change) []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	names = s.graph.AppendTested(names, c)
	for f := range s.fills {
		names = f.footprint.AppendTested(names, c)
	}
	return names
}
