package store

import "github.com/sqlcache-go/sqlcache/odg"

// ComputedFootprint returns all that a value's queries on this store have read,
// if there is such a value. That does not show that it may be served.
func (s *Store) ComputedFootprint(k *Key) (f odg.Footprint, found bool) {
	e := s.entries.find(k.hash())
	if e == nil || !e.key.is(k) || e.computed == nil {
		return nil, false
	}
	for _, w := range e.computed.witnesses {
		if seen := w.entry.Value(); seen != nil && w.store == s {
			f = append(f, seen.footprint...)
		}
	}
	return f, true
}
