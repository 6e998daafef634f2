// Package store is one handle's cache: results in ristretto, the graph that
// invalidates them, race-free fills, and the fences that handles on one
// database share. It knows no SQL.
package store

import (
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/ristretto/v2"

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
	accounts accounts
	echoes   echoes
	replicas atomic.Pointer[[]*Replica] // copied on write, under mu; nil if none

	life    sync.RWMutex                     // held to Set, Del or Wait, which panic during Close
	results *ristretto.Cache[uint64, *Entry] // nil with a tier; its methods then do nothing
	tier    *tier                            // nil without cache_disk

	mu       sync.Mutex  // guards the fields below and Entry.vertex; never held while calling ristretto
	filed    filed       // reached through file
	unfiled  []*Entry    // valid, and not yet in filed
	entries  index       // read without mu
	bytes    int64       // their cost, and what is unpaid of their shares
	offers   []*Entry    // those that ristretto has yet to hear of
	early    []*Entry    // likewise, from before offering was set
	batch    int64       // what the entries cost when they came, since some were last offered
	offering atomic.Bool // see takeOffers; read without mu
	window   window
	unheard  unheard // empty without cache_replicas
	fills    []*Fill
}

// An Entry is a cached result.
type Entry struct {
	// What a hit looks at comes first, and so lies together.
	key     storedKey
	next    atomic.Pointer[Entry] // in the index
	result  *Result               // nil if it is too large to keep, or is in spill
	account *Account
	took    time.Duration // to fetch

	invalid  atomic.Bool
	requests atomic.Uint32
	// unread is set while it is the outcome of a propagation, and not yet asked for.
	unread    atomic.Bool
	patchable bool
	// An entry may hold an application's value instead of a result, or be a witness of one.
	witness   bool
	life      life
	footprint odg.Footprint

	computed  *computed
	spill     *spill // nil without a tier
	forget    func() // as in Directory.Register; nil if there is nothing to forget
	recipe    Recipe // nil unless it is to be propagated
	interests []*heldInterest
	interest  [1]*heldInterest // room for those
	vertex    *odg.Vertex[*Entry]
	shares    [3]*share
	cost      int64
	grew      bool // it costs more than the entry that it replaced
}

const never = Instant(math.MaxInt64)

// New returns an empty store. The options must have their defaults filled in.
func New(options sqlcache.Options) (*Store, error) {
	const (
		bytesPerCounter = 256 // of cache, for each of ristretto's frequency counters
		counterSize     = 11  // with its share of the index, both rounded up to a power of two
		setBufferSize   = 256 << 10
		pointerSize     = 8
	)
	counters := min(options.Size/bytesPerCounter, 1<<24)
	s := &Store{
		options:  options,
		overhead: counters*counterSize + setBufferSize,
		window:   window{ghosts: map[uint64]*ghost{}, maxBytes: min(options.Size/32, 4<<20)},
	}
	s.filed.interests.tables, s.filed.shares.held = map[odg.Table][]*heldInterest{}, map[shareKey]*share{}
	s.entries.init(counters / 4)
	s.accounts.open, s.accounts.closed = map[accountKey]*Account{}, map[string]sqlcache.Usage{}
	s.accounts.other.statement = otherStatement
	var err error
	if options.Disk != "" {
		s.overhead = s.entries.most * pointerSize
		if s.tier, err = newTier(s); err != nil {
			return nil, err
		}
		return s, nil
	}
	s.results, err = ristretto.NewCache(&ristretto.Config[uint64, *Entry]{
		NumCounters:        counters,
		MaxCost:            s.admissible(),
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
func (s *Store) budget() int64 {
	return s.options.Size - s.overhead - s.BacklogRoom() - holdingRooms*s.PeerRoom() - s.window.maxBytes - memosPerStore*s.memoBudget() - int64(s.maxAccounts())*accountSize
}

// admissible is the budget, less some for Sets that ristretto has yet to apply.
func (s *Store) admissible() int64 { return s.budget() - s.budget()/32 }

// Options returns the options that s was made with.
func (s *Store) Options() *sqlcache.Options { return &s.options }

// Close stops the store's goroutines. No lookup may be under way.
func (s *Store) Close() {
	s.life.Lock()
	defer s.life.Unlock()
	s.results.Close()
	s.tier.close()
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
		e.wasted(nil)
	}
}

// retire requires s.mu.
func (s *Store) retire(e *Entry) bool {
	if e.invalid.Swap(true) {
		return false
	}
	if e.unread.Swap(false) {
		s.counts.propagationsWasted.Add(1)
	}
	filed := s.file()
	filed.graph.Remove(e.vertex)
	filed.interests.drop(e)
	s.entries.remove(e)
	s.tier.release(e)
	s.bytes += filed.shares.release(e) - e.cost
	e.account.entries, e.account.bytes = e.account.entries-1, e.account.bytes-e.cost
	if e.forget != nil {
		e.forget()
	}
	return true
}

// free has ristretto let go of retired entries. If a newer entry under the same
// hash goes too, evicted hears of it, and that costs only a miss.
func (s *Store) free(entries ...*Entry) {
	if len(entries) == 0 || !s.offering.Load() {
		return
	}
	s.life.RLock()
	defer s.life.RUnlock()
	for _, e := range entries {
		s.results.Del(e.key.hash)
	}
}

func newEntry(key storedKey, result *Result, footprint odg.Footprint, life *life, recipe Recipe) *Entry {
	const entrySize = 480 // the Entry, and its slots in ristretto
	e := &Entry{result: result, key: key, footprint: footprint, recipe: recipe}
	e.life.inherit(life)
	e.cost = entrySize + allocated(len(key.args)) + result.Size()
	if recipe != nil {
		e.cost += int64(recipe.Size())
		e.patchable = slices.ContainsFunc(footprint, func(u odg.Use) bool { return !recipe.Patchable(u.Table).Empty() })
	}
	return e
}
