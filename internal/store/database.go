package store

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/sqlcache-go/sqlcache/odg"
)

// A Database is where the stores of one process meet: each handle on a
// database sees the fences and changes of the others through it.
type Database struct {
	key        string
	generation atomic.Uint64            // grows with every schema change
	fences     atomic.Pointer[[]*Fence] // copied on write; nil if none
	narrowing  atomic.Int64             // how long a fence that narrows is usually up, as a time.Duration

	mu     sync.Mutex // guards stores, and serialises writes to fences and generation
	stores []*Store   // copied on write; a store appears once for each Join
}

var registry = struct {
	mu        sync.Mutex // guards databases; taken before Database.mu
	databases map[string]*Database
}{databases: map[string]*Database{}}

// generations is shared by all databases, so that a Database made anew under an
// old key never repeats a generation that some view still holds.
var generations atomic.Uint64

// Join makes s hear of the writes to the database named key, until a matching
// Leave. Two databases under one key only cost hits; one database under two
// keys would give stale reads.
func (s *Store) Join(key string) *Database {
	registry.mu.Lock()
	defer registry.mu.Unlock()
	d := registry.databases[key]
	if d == nil {
		d = &Database{key: key}
		d.generation.Store(generations.Add(1))
		registry.databases[key] = d
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stores = append(slices.Clip(d.stores), s)
	return d
}

// Leave undoes one Join. The last drops what s holds of d.
func (s *Store) Leave(d *Database) {
	registry.mu.Lock()
	d.mu.Lock()
	i := slices.Index(d.stores, s)
	d.stores = slices.Delete(slices.Clone(d.stores), i, i+1)
	last := !slices.Contains(d.stores, s)
	// A fence may outlive every handle: the next to open must still heed it.
	if len(d.stores) == 0 && d.fences.Load() == nil {
		delete(registry.databases, d.key)
	}
	d.mu.Unlock()
	registry.mu.Unlock()
	if last {
		s.apply([]odg.Change{d.everything()}, nil)
	}
}

// Table returns the graph's name for one of d's tables.
func (d *Database) Table(name string) odg.Table { return odg.Table{Database: d.key, Name: name} }

func (d *Database) everything() odg.Change { return odg.Change{Table: d.Table("")} }

// Generation identifies the present schema. Whatever was learnt from the
// catalog holds only while it stays the same.
func (d *Database) Generation() uint64 { return d.generation.Load() }

// SchemaChanging reports whether a change of schema may have committed, and not
// yet have been applied.
func (d *Database) SchemaChanging() bool {
	return slices.ContainsFunc(d.raised(), func(f *Fence) bool { return f.write.schema })
}

func (d *Database) eachStore(f func(*Store)) {
	d.mu.Lock()
	stores := d.stores
	d.mu.Unlock()
	for i, s := range stores {
		if slices.Index(stores, s) == i {
			f(s)
		}
	}
}

func (d *Database) raised() []*Fence {
	if fences := d.fences.Load(); fences != nil {
		return *fences
	}
	return nil
}
