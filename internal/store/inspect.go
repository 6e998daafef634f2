package store

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// Graph describes the results, in at most limit groups. It holds no lock, and so
// may be a little off while they change.
func (s *Store) Graph(limit int) sqlcache.Graph {
	const mostExamined = 50_000
	g := sqlcache.Graph{Results: []sqlcache.GraphResult{}}
	s.mu.Lock()
	g.Omitted = s.tier.packedEntries()
	s.mu.Unlock()
	groups, examined := map[string]int{}, 0
	for e := range s.entries.all {
		if examined++; examined > mostExamined {
			g.Omitted++
			continue
		}
		if len(e.footprint) == 0 {
			continue
		}
		r := sqlcache.GraphResult{Statement: e.account.statement, Edges: make([]sqlcache.Edge, len(e.footprint))}
		for i, use := range e.footprint {
			r.Edges[i] = sqlcache.Edge{Table: cmp.Or(use.Table.Name, "every table"), Columns: use.Reads.String(), Where: use.Where.Redacted()}
			if s.options.AdminValues {
				r.Edges[i].Where = use.Where.String()
			}
		}
		key := fmt.Sprintf("%q %q", r.Statement, r.Edges)
		if _, known := groups[key]; !known {
			groups[key], g.Results = len(g.Results), append(g.Results, r)
		}
		g.Results[groups[key]].Count++
	}
	slices.SortFunc(g.Results, func(a, b sqlcache.GraphResult) int {
		return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.Statement, b.Statement),
			slices.CompareFunc(a.Edges, b.Edges, func(a, b sqlcache.Edge) int { return cmp.Compare(a.Where, b.Where) }))
	})
	limit = min(max(0, limit), len(g.Results))
	for _, r := range g.Results[limit:] {
		g.Omitted += r.Count
	}
	g.Results = g.Results[:limit]
	return g
}

// Affected counts the results that changes would affect, by statement. It changes nothing.
func (s *Store) Affected(changes []odg.Change) (list []sqlcache.Affected) {
	if len(changes) > maxScanned {
		changes = Notice{Changes: changes}.Summary().Changes
	}
	counts := map[string]sqlcache.Affected{}
	for e := range s.entries.all {
		n := counts[e.account.statement]
		if n.Statement, n.Of = e.account.statement, n.Of+1; affects(changes, e.footprint) {
			n.Results++
		}
		counts[n.Statement] = n
	}
	for _, n := range counts {
		if n.Results > 0 {
			list = append(list, n)
		}
	}
	slices.SortFunc(list, func(a, b sqlcache.Affected) int {
		return cmp.Or(cmp.Compare(b.Results, a.Results), cmp.Compare(a.Statement, b.Statement))
	})
	return list
}
