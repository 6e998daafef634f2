package main

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// addUp returns the totals of the counters that are shown across handles. Where
// they are on several databases, a table's name says which.
func addUp(caches []sqlcache.Stats) (all sqlcache.Stats) {
	several := slices.ContainsFunc(caches, func(s sqlcache.Stats) bool { return s.Database != caches[0].Database && len(s.Tables) > 0 })
	tables, statements := map[string]sqlcache.TableStats{}, map[string]sqlcache.StatementStats{}
	for _, s := range caches {
		all.Hits, all.Misses, all.TimeSaved = all.Hits+s.Hits, all.Misses+s.Misses, all.TimeSaved+s.TimeSaved
		all.Entries, all.Bytes, all.MaxBytes = all.Entries+s.Entries, all.Bytes+s.Bytes, all.MaxBytes+s.MaxBytes
		all.Invalidations, all.Verified, all.Mismatches = all.Invalidations+s.Invalidations, all.Verified+s.Verified, all.Mismatches+s.Mismatches
		all.Bypasses, all.InvalidationsByCause = addCounts(all.Bypasses, s.Bypasses), addCounts(all.InvalidationsByCause, s.InvalidationsByCause)
		for _, t := range s.Tables {
			if several {
				t.Table = s.Database + ": " + t.Table
			}
			tables[t.Table] = sqlcache.TableStats{Table: t.Table, Usage: tables[t.Table].Plus(t.Usage)}
		}
		for _, st := range s.Statements {
			sum := statements[st.Statement]
			statements[st.Statement] = sqlcache.StatementStats{Statement: st.Statement, Usage: sum.Plus(st.Usage), Bypasses: addCounts(sum.Bypasses, st.Bypasses)}
		}
	}
	all.Tables = slices.SortedFunc(maps.Values(tables), func(a, b sqlcache.TableStats) int {
		return cmp.Or(cmp.Compare(b.Hits+b.Misses, a.Hits+a.Misses), cmp.Compare(a.Table, b.Table))
	})
	all.Statements = slices.SortedFunc(maps.Values(statements), func(a, b sqlcache.StatementStats) int {
		return cmp.Or(cmp.Compare(calls(b), calls(a)), cmp.Compare(a.Statement, b.Statement))
	})
	return all
}

func calls(st sqlcache.StatementStats) uint64 { return st.Hits + st.Misses + sum(st.Bypasses) }

// addCounts may alter to.
func addCounts(to, counts map[string]uint64) map[string]uint64 {
	if to == nil {
		to = map[string]uint64{}
	}
	for name, n := range counts {
		to[name] += n
	}
	return to
}

// listCounts spells counts as "12 own-write, 3 resync", the commonest first.
func listCounts(counts map[string]uint64) string {
	var parts []string
	for _, name := range commonestFirst(counts) {
		parts = append(parts, count(counts[name])+" "+printable(name))
	}
	return cmp.Or(strings.Join(parts, ", "), "-")
}

func (s *screen) totals(all sqlcache.Stats) {
	if all.TimeSaved == 0 && len(all.Bypasses)+len(all.InvalidationsByCause) == 0 {
		return
	}
	fmt.Fprintln(s)
	s.paragraph("hit rate       ", hitRate(all)+", saving "+duration(all.TimeSaved)+" of database time")
	s.paragraph("invalidations  ", listCounts(all.InvalidationsByCause))
	s.paragraph("bypasses       ", listCounts(all.Bypasses))
	if all.Verified > 0 {
		s.paragraph("mismatches     ", count(all.Mismatches)+" of "+count(all.Verified)+" hits checked")
	}
}

func (s *screen) busiest(all sqlcache.Stats, limit int) {
	if len(all.Tables) > 0 {
		fmt.Fprintln(s)
		s.tables(all.Tables, limit)
	}
	if len(all.Statements) > 0 {
		fmt.Fprintln(s)
		s.statements(all.Statements, limit)
	}
}

var usageColumns = []column{{"HIT RATE", 0}, {"HITS", 1}, {"MISSES", 6}, {"SAVED", 3}, {"ENTRIES", 7}, {"MEMORY", 5}, {"INVALIDATIONS", 4}}

func usageCells(u sqlcache.Usage) []string {
	rate := hitRate(sqlcache.Stats{Hits: u.Hits, Misses: u.Misses})
	if u.Mismatches > 0 {
		rate += ", " + count(u.Mismatches) + " wrong"
	}
	return []string{rate, count(u.Hits), count(u.Misses), duration(u.TimeSaved), count(u.Entries), size(u.Bytes), listCounts(u.Invalidations)}
}

func (s *screen) tables(tables []sqlcache.TableStats, limit int) {
	var rows [][]string
	for _, t := range tables {
		rows = append(rows, append([]string{printable(t.Table)}, usageCells(t.Usage)...))
	}
	s.limited(append([]column{{"TABLE", 0}}, usageColumns...), rows, limit, "table")
}

// statements puts the text last, since it can be long.
func (s *screen) statements(statements []sqlcache.StatementStats, limit int) {
	var rows [][]string
	for _, st := range statements {
		rows = append(rows, append(usageCells(st.Usage), listCounts(st.Bypasses), printable(st.Statement)))
	}
	s.limited(slices.Concat(usageColumns, []column{{"BYPASSES", 2}, {"STATEMENT", 0}}), rows, limit, "statement")
}

func (s *screen) limited(columns []column, rows [][]string, limit int, by string) {
	if limit == 0 || len(rows) <= limit {
		s.table(columns, rows)
		return
	}
	s.table(columns, rows[:limit])
	s.paragraph("", fmt.Sprintf("and %s more: --by %s lists all", count(len(rows)-limit), by))
}
