package store

import (
	"context"
	"encoding/binary"
	"reflect"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"weak"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A computed is an application's value. It has no footprint of its own. Each
// query behind it has left a witness: an entry with that query's view, footprint
// and lifetime, and no rows. So whatever would have kept a query's result from
// being served keeps the value from it too.
type computed struct {
	value     any
	size      int64
	witnesses []witness
}

type witness struct {
	store *Store
	key   Key
	entry weak.Pointer[Entry] // so that one which has gone takes no memory
}

// A Computation collects the witnesses of a value that is being computed.
type Computation struct {
	store   *Store
	account *Account // in store
	key     *Key
	queries atomic.Uint64

	mu        sync.Mutex // guards the fields below
	witnesses []witness
	spoiled   bool
}

const maxWitnesses = 4096

// computedView has no scope: a value is looked up by no session.
var computedView = NewView("computed")

// ComputedKey returns the key of a value.
func ComputedKey(kind reflect.Type, key string) *Key {
	// Two types can have one name, but not one address.
	return &Key{View: computedView, Text: strconv.FormatUint(uint64(reflect.ValueOf(kind).Pointer()), 36), Args: []byte(key)}
}

// Spoil notes that the value must not be kept. It does nothing to a nil Computation.
func (c *Computation) Spoil() {
	if c != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.spoiled = true
	}
}

// Store returns the store that the value is for.
func (c *Computation) Store() *Store { return c.store }

func (c *Computation) add(witnesses ...witness) {
	if c != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.spoiled = c.spoiled || len(c.witnesses)+len(witnesses) > maxWitnesses; !c.spoiled {
			c.witnesses = append(c.witnesses, witnesses...)
		}
	}
}

// Witness must be called before a query of the computation is looked up or sent.
// If it is then answered by an entry, Inherit must follow.
func (s *Store) Witness(ctx context.Context, c *Computation, view *View, footprint odg.Footprint, lifetime Lifetime) *Entry {
	// Having the same key each time, it is admitted as readily as the value is. No query starts with a NUL.
	key := Key{View: view, Text: "\x00" + c.key.Text, Args: append(binary.AppendUvarint(nil, c.queries.Add(1)), c.key.Args...)}
	f, _ := s.Begin(&key, Miss{Footprint: footprint, Lifetime: Lifetime{TTL: lifetime.TTL}, Account: s.Account(c.account.statement, nil), computed: true})
	f.Register(ctx)
	e := f.finish(nil, footprint, nil, nil)
	if e == nil {
		c.Spoil()
	}
	c.add(witness{s, key, weak.Make(e)})
	return e
}

// Inherit has a witness expire no later than the entry that answered its query.
func (e *Entry) Inherit(answer *Entry) {
	if e != nil {
		e.life.expires.Renew(min(e.life.expires.Until(), answer.life.expires.Until()))
	}
}

// LookupComputed returns a value, whose witnesses become outer's too. Failing
// that it may say why the cache cannot be used now; otherwise it is a miss.
func (s *Store) LookupComputed(k *Key, outer *Computation) (value any, found bool, why reason.Reason) {
	e := s.entries.find(k.hash())
	if e == nil || !e.key.is(k) || e.computed == nil {
		return nil, false, ""
	}
	s.countRequest(e, Now())
	began := Now()
	for i := range e.computed.witnesses {
		w := &e.computed.witnesses[i]
		switch seen, why, _ := w.store.lookup(&w.key, nil, began); {
		case why != "":
			return nil, false, why
		case seen == nil || seen != w.entry.Value():
			s.Drop(e) // its other witnesses go in their own time, since other values may share them
			return nil, false, ""
		}
	}
	s.counts.computedHits.Add(1)
	outer.add(e.computed.witnesses...)
	return e.computed.value, true, ""
}

// BeginComputed is Begin for a value, whose kind goes by the given name. The caller must end the fill with
// FinishComputed or Abort.
func (s *Store) BeginComputed(k *Key, name string, mayWait bool) (*Fill, *Computation, Leader) {
	c := &Computation{store: s, key: k, account: s.Account("computed "+name, nil)}
	f, leader := s.Begin(k, Miss{MayWait: mayWait, Account: c.account, computed: true})
	if f != nil {
		s.counts.computedMisses.Add(1)
	}
	return f, c, leader
}

// FinishComputed stores a value of the given size, unless its computation was
// spoiled. Either way, outer comes to depend on all that it does.
func (f *Fill) FinishComputed(c, outer *Computation, value any, size int64) {
	const witnessSize = 160
	c.mu.Lock()
	witnesses, spoiled := slices.Clip(c.witnesses), c.spoiled
	c.spoiled = true // so that it takes no more
	c.mu.Unlock()
	if outer.add(witnesses...); spoiled {
		outer.Spoil()
	} else if len(witnesses) > 0 && size <= f.store.options.MaxEntry {
		f.finish(nil, nil, nil, &computed{value, size + int64((witnessSize+len(c.key.Args))*len(witnesses)), witnesses})
	}
}
