package store

import (
	"context"
	"time"

	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A Fill is a miss on its way to becoming an entry. It is registered before
// the query is sent, and hears of every change until it ends. Without that:
//
//	reader   reads x = 1 from the database
//	writer   commits x = 2, and finds nothing to invalidate
//	reader   stores x = 1
//
// A change that is still fenced when the fill ends needs no care here: the
// fence hides the entry, and its release judges it against the exact changes.
type Fill struct {
	store               *Store
	key                 storedKey
	view                *View
	footprint           odg.Footprint
	life                life
	forget              func() // as in Entry
	cohort              string
	account             *Account
	began               Instant
	computed            bool
	propagates, refresh bool

	// Guarded by store.mu.
	overtakers []odg.Change  // the changes that matched footprint
	spoiled    bool          // too many did, or not all will be heard of
	done       chan struct{} // made by the first waiter
	leading    bool          // misses on its key may wait for it; true of one fill at most
	place      int           // in store.fills; -1 once it has ended
}

const maxOvertakers = 64

// A Miss describes the result that a caller is about to fetch.
type Miss struct {
	Footprint odg.Footprint // already reduced by the policy
	Lifetime  Lifetime
	// MayWait allows waiting for another caller's fill. A session that holds
	// locks must not: the database could not see the deadlock.
	MayWait bool
	// Cohort is equal for sessions that the database would keep waiting alike.
	Cohort string
	// Refresh is set if nobody has asked for the result: it is being propagated.
	Refresh bool
	// Uncounted is set if the read is a peer's, or may yet be answered by one.
	Uncounted bool
	Account   *Account
	// computed is set if it is no query's result.
	computed bool
}

// Begin registers a fill, which the caller must end with Finish or Abort. If
// the caller should rather wait for another's and look again, it returns that
// one's Leader instead.
func (s *Store) Begin(k *Key, m Miss) (*Fill, Leader) {
	f := &Fill{
		store:     s,
		key:       k.stored(),
		view:      k.View,
		footprint: m.Footprint,
		cohort:    m.Cohort,
		account:   m.Account,
		began:     Now(),
		computed:  m.computed,
	}
	s.mu.Lock()
	if s.bytes > s.budget()/2 {
		defer s.results.Get(f.key.hash) // counts the request, since ristretto may soon have to choose what to admit
	}
	defer s.mu.Unlock()
	l := s.leader(f.key.hash)
	if m.MayWait {
		if e := s.entries.find(f.key.hash); e != nil && e.key == f.key && e.life.expires.Holds(Now()) {
			return nil, Leader{}
		}
		if l != nil && l.leads(f) {
			if l.done == nil {
				l.done = make(chan struct{})
			}
			return nil, Leader{l, l.done}
		}
	}
	if f.refresh = m.Refresh; f.refresh {
		s.counts.refreshes.Add(1)
	} else if !m.computed && !m.Uncounted {
		f.Count()
	}
	f.propagates = !m.computed && s.wantsPropagation(f)
	f.life.begin(m.Lifetime, f.observeBacklogs())
	if l != nil {
		l.leading = false
	}
	f.leading, f.place, s.fills = true, len(s.fills), append(s.fills, f)
	return f, Leader{}
}

// leader requires s.mu. There are about as many fills as connections at most.
func (s *Store) leader(hash uint64) *Fill {
	for _, f := range s.fills {
		if f.key.hash == hash && f.leading {
			return f
		}
	}
	return nil
}

// wantsPropagation requires s.mu.
func (s *Store) wantsPropagation(f *Fill) bool {
	if f.refresh {
		return true
	}
	wanted, mistake := s.window.request(f.key.hash)
	if mistake {
		s.counts.mistakes.Add(1)
	}
	rule := s.options.Update
	return rule != sqlcache.UpdateInvalidate && (wanted || rule != sqlcache.UpdateNewDynamic)
}

// A Leader is a fill that others wait for. The zero Leader has just ended.
type Leader struct {
	fill *Fill
	done <-chan struct{}
}

// Wait reports whether the fill ended within the given time, and before ctx did.
// If the time runs out, the next miss leads in its place.
func (l Leader) Wait(ctx context.Context, patience time.Duration) (ended bool) {
	if l.fill == nil || wait(ctx, l.done, patience) {
		return true
	}
	if s := l.fill.store; ctx.Err() == nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		l.fill.leading = false
	}
	return false
}

// leads reports whether f is likely to yield an entry that follower can use.
func (f *Fill) leads(follower *Fill) bool {
	return f.key == follower.key && f.cohort == follower.cohort &&
		len(f.overtakers) == 0 && f.view.fence(f.store, f.footprint, never) == nil
}

func (f *Fill) observe(changes []odg.Change) {
	for i := 0; i < len(changes) && !f.spoiled; i++ {
		if f.footprint.AffectedBy(&changes[i]) {
			f.overtakers = append(f.overtakers, changes[i])
			f.spoiled = len(f.overtakers) > maxOvertakers
		}
	}
}

// A Directory tells a process only of the writes that bear on what it has registered.
type Directory interface {
	// Register reports whether writes that affect the footprint, and are not yet
	// released, will be told until forget is called. forget does not block, and
	// calls nothing in the store.
	Register(ctx context.Context, footprint odg.Footprint) (forget func(), ok bool)
}

// Register must come before the query is sent. If a Directory refuses, the
// result will not be stored.
func (f *Fill) Register(ctx context.Context) {
	for _, scope := range f.view.scopes {
		if scope.Directory == nil {
			continue
		}
		forget, ok := scope.Directory.Register(ctx, f.footprint)
		scope.Database.crowd(f.footprint)
		f.store.mu.Lock()
		switch earlier := f.forget; {
		case !ok:
			f.spoiled = true
		case earlier == nil:
			f.forget = forget
		default:
			f.forget = func() { earlier(); forget() }
		}
		f.store.mu.Unlock()
	}
}

// Propagates reports whether Finish should be given a recipe.
func (f *Fill) Propagates() bool { return f.propagates }

// Finish stores a complete result, unless a change overtook it. The footprint
// may be narrower than the one registered, now that the rows are known. A nil
// result records that it was too large.
func (f *Fill) Finish(result *Result, footprint odg.Footprint, recipe Recipe) {
	f.finish(result, footprint, recipe, nil)
}

// finish returns the entry, or nil if it was not stored.
func (f *Fill) finish(result *Result, footprint odg.Footprint, recipe Recipe, value *computed) *Entry {
	s := f.store
	e := newEntry(f.key, result, footprint, &f.life, recipe)
	e.unread.Store(f.refresh)
	e.account, e.took, e.witness = f.account, time.Duration(Now()-f.began), f.computed && value == nil
	if e.computed = value; value != nil {
		e.cost += value.size
	}

	s.mu.Lock()
	f.account.fetches, f.account.spent = f.account.fetches+1, f.account.spent+e.took
	if f.spoiled || affects(f.overtakers, footprint) || !f.view.Current() {
		f.end()
		s.mu.Unlock()
		s.counts.discardedFills.Add(1)
		if f.refresh {
			s.counts.propagationsWasted.Add(1)
		}
		return nil
	}
	e.forget, f.forget = f.forget, nil
	f.end()
	s.window.remove(s.window.ghosts[e.key.hash])
	s.insert(e)
	e.stored(f.began)
	s.mu.Unlock()
	if full := s.admit(); full {
		s.awaitEvictions()
	}
	return e
}

// Abort ends a fill that has no result to store.
func (f *Fill) Abort() {
	f.store.mu.Lock()
	defer f.store.mu.Unlock()
	f.end()
}

// end requires store.mu, and may be called twice.
func (f *Fill) end() {
	if s, last := f.store, len(f.store.fills)-1; f.place >= 0 {
		s.fills[f.place] = s.fills[last]
		s.fills[f.place].place = f.place
		s.fills[last], s.fills, f.place = nil, s.fills[:last], -1
	}
	if f.forget != nil {
		f.forget()
		f.forget = nil
	}
	if f.done != nil {
		close(f.done)
		f.done = nil
	}
}
