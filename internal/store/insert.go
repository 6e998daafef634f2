package store

import "github.com/sqlcache-go/sqlcache/odg"

// filed is what a store knows of its entries, beyond how to find one. Only writes
// and evictions ask. A miss has just waited for the database, and finds the CPU's
// caches cold, so it is several times cheaper to file entries in batches.
type filed struct {
	graph     odg.Graph[*Entry]
	interests interests
	shares    shares
}

// file requires s.mu. What it returns covers every valid entry.
func (s *Store) file() *filed {
	for i, e := range s.unfiled {
		growth := s.filed.add(e)
		s.bytes, e.account.bytes, s.unfiled[i] = s.bytes+growth, e.account.bytes+growth, nil
	}
	s.unfiled = s.unfiled[:0]
	return &s.filed
}

// add returns by how much it has raised e's cost.
func (x *filed) add(e *Entry) (growth int64) {
	before := e.cost
	e.vertex = x.graph.Add(e, e.footprint)
	e.cost += int64(e.vertex.Size())
	x.shares.hold(e)
	x.interests.hold(e)
	return e.cost - before
}

// mayFileLater: nothing must hang on e's exact cost, nor on its bringing an interest
// that peers should hear of, and filing must not alter what readers see of it.
func (s *Store) mayFileLater(e *Entry) bool {
	return s.tier == nil && s.bytes < s.budget()/2 && e.account.entries > 0 && e.recipe == nil && len(e.key.text) < longText
}

// insert requires s.mu, and must be followed by admit.
func (s *Store) insert(e *Entry) {
	old := s.entries.find(e.key.hash)
	if old != nil {
		s.retire(old)
	}
	if old == nil && s.mayFileLater(e) {
		s.unfiled = append(s.unfiled, e)
	} else {
		s.file().add(e)
	}
	e.grew = old != nil && e.cost > old.cost
	s.tier.adopt(e)
	s.entries.add(e)
	s.bytes += e.cost
	e.account.entries, e.account.bytes = e.account.entries+1, e.account.bytes+e.cost
	if s.batch += e.cost; s.offering.Load() {
		s.offers = append(s.offers, e)
	}
}
