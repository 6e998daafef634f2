package store

import "slices"

// takeOffers requires s.mu, and returns the entries that ristretto should now hear of.
//
// It has nothing to decide until the store is first half full, and so hears of none
// till then. Those are worked off faster than the other half can fill.
func (s *Store) takeOffers() []*Entry {
	const haste = 4
	if !s.offering.Load() && s.bytes > s.budget()/2 {
		s.early = slices.Collect(s.entries.all)
		s.offering.Store(true)
	}
	offers, left := s.offers, len(s.early)
	for quota := haste * s.batch; left > 0 && (quota > 0 || s.bytes > s.budget()); left-- {
		quota -= s.early[left-1].cost
	}
	if len(s.early) > 0 {
		offers = slices.Concat(s.early[left:], offers)
		clear(s.early[left:])
	}
	if s.early = s.early[:left]; left == 0 {
		s.early = nil
	}
	s.offers, s.batch = make([]*Entry, 0, len(s.offers)), 0
	return offers
}

// setBurst is well within what ristretto's buffer holds. It drops any more.
const setBurst = 8192

// admit offers new entries to ristretto, and reports whether the store is over
// its budget. While it is not, small entries are saved up: a Set on its own wakes
// ristretto's goroutine, which costs more than the rest of storing an entry.
func (s *Store) admit() (full bool) {
	if s.tier != nil {
		return s.tier.admit()
	}
	s.mu.Lock()
	if s.bytes <= s.budget() && s.batch < min(32<<10, s.budget()/64) {
		s.mu.Unlock()
		return false
	}
	unpaid := s.file().shares.unpaid
	offers, full := s.takeOffers(), s.bytes > s.budget()
	s.mu.Unlock()

	s.life.RLock()
	defer s.life.RUnlock()
	for i, e := range offers {
		if (i+1)%setBurst == 0 {
			s.results.Wait()
		}
		if e.invalid.Load() {
			continue
		}
		// ristretto evicts nothing for an entry that could never fit, nor for one that replaces another.
		s.results.UpdateMaxCost(max(s.admissible()-unpaid, min(e.cost, s.admissible())))
		if full && e.grew {
			s.results.Del(e.key.hash)
		}
		if !s.results.Set(e.key.hash, e, e.cost) {
			s.evicted(e)
		} else if full && e.grew {
			s.results.Wait() // a patch has no fill to do the waiting
		}
	}
	return full
}

// awaitEvictions returns once ristretto has judged every entry offered to it.
func (s *Store) awaitEvictions() {
	if s.tier != nil {
		s.tier.awaitRoom()
		return
	}
	s.life.RLock()
	defer s.life.RUnlock()
	s.results.Wait()
}
