package store

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// An Account counts what becomes of one statement on one set of tables.
type Account struct {
	accountKey
	closed             atomic.Bool
	hits               [8]hitCounter
	misses, mismatches atomic.Uint64
	bypasses           tally
	reuse              reuse
	shape              atomic.Pointer[Result] // with no rows

	// Guarded by Store.mu:
	entries, bytes, fetches int64
	spent                   time.Duration
	invalidations           map[string]uint64
}

type accountKey struct {
	statement string
	tables    string // sorted, and separated by NULs
}

const (
	maxStatementLength = 1000
	// accountSize is about what an Account takes.
	accountSize    = 2 << 10
	otherStatement = "(other)"
	// maxHeadingSize keeps an Account from holding on to much. SQLite names a column by its whole expression.
	maxHeadingSize = 2 << 10
)

// accounts are bounded in number. Those that are little used make way, and their
// counts are kept by table.
type accounts struct {
	mu     sync.RWMutex // guards the fields below; taken before Store.mu
	open   map[accountKey]*Account
	closed map[string]sqlcache.Usage
	other  Account
	swept  Instant
}

func (s *Store) maxAccounts() int { return int(min(2000, s.options.Size/(32*accountSize))) }

// Account returns the account of a statement, which must hold no literal. The
// footprint is nil for one that bypasses the cache.
func (s *Store) Account(statement string, footprint odg.Footprint) *Account {
	if len(statement) > maxStatementLength { // both ends, since they often differ only in their conditions
		statement = strings.ToValidUTF8(statement[:maxStatementLength/2]+" … "+statement[len(statement)-maxStatementLength/2:], "")
	}
	tables := make([]string, 0, 4)
	for i := range footprint {
		tables = append(tables, footprint[i].Table.Name)
	}
	slices.Sort(tables)
	key, x := accountKey{statement, strings.Join(slices.Compact(tables), "\x00")}, &s.accounts

	x.mu.RLock()
	a, full := x.open[key], len(x.open) >= s.maxAccounts() && Now() < x.swept.Add(time.Second)
	x.mu.RUnlock()
	if a != nil || full {
		return cmp.Or(a, &x.other)
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if len(x.open) >= s.maxAccounts() {
		s.sweepAccounts()
	}
	if a = x.open[key]; a == nil && len(x.open) < s.maxAccounts() {
		a = &Account{accountKey: key}
		x.open[key] = a
	}
	return cmp.Or(a, &x.other)
}

// Serves reports whether a, which may be nil, is sure to be what Store.Account would return.
func (a *Account) Serves(statement string, footprint odg.Footprint) bool {
	return a != nil && a.statement == statement && !a.closed.Load() &&
		(len(footprint) == 0 && a.tables == "" || len(footprint) == 1 && a.tables == footprint[0].Table.Name)
}

// sweepAccounts requires accounts.mu. It closes the quieter half of those that have no entry.
func (s *Store) sweepAccounts() {
	x := &s.accounts
	x.swept = Now()
	type idle struct {
		*Account
		calls uint64
		usage sqlcache.Usage
	}
	var candidates []idle
	s.mu.Lock()
	for _, a := range x.open {
		if a.entries == 0 {
			u := a.usage()
			candidates = append(candidates, idle{a, u.Hits + u.Misses + total(a.bypasses.snapshot()), u})
		}
	}
	s.mu.Unlock()
	slices.SortFunc(candidates, func(a, b idle) int { return cmp.Compare(a.calls, b.calls) })
	for _, a := range candidates[:(len(candidates)+1)/2] {
		a.closed.Store(true)
		if delete(x.open, a.accountKey); len(x.closed) < s.maxAccounts() {
			a.addTo(x.closed, a.usage)
		}
	}
}

func total(counts map[string]uint64) (sum uint64) {
	for _, n := range counts {
		sum += n
	}
	return sum
}

func (a *Account) hitCount() (n uint64) {
	for i := range a.hits {
		n += a.hits[i].n.Load()
	}
	return n
}

// heading returns a copy of the description of some columns. If it can, that is the one that
// the statement's last result has, which a hit is likely to find in the CPU's cache. a may be nil.
func (a *Account) heading(names []string, columns []Column) ([]string, []Column) {
	if a == nil || (&Result{Names: names, Columns: columns}).Size() > maxHeadingSize {
		return slices.Clone(names), slices.Clone(columns)
	}
	last := a.shape.Load()
	if last == nil || !slices.Equal(last.Names, names) || !slices.Equal(last.Columns, columns) {
		last = &Result{Names: slices.Clone(names), Columns: slices.Clone(columns)}
		a.shape.Store(last)
	}
	return last.Names, last.Columns
}

// usage requires Store.mu.
func (a *Account) usage() sqlcache.Usage {
	u := sqlcache.Usage{
		Hits: a.hitCount(), Misses: a.misses.Load(), Mismatches: a.mismatches.Load(), Invalidations: maps.Clone(a.invalidations), Entries: a.entries, Bytes: a.bytes,
	}
	u.TimeSaved = time.Duration(u.Hits) * (a.spent / time.Duration(max(1, a.fetches)))
	return u
}

func (a *Account) addTo(tables map[string]sqlcache.Usage, u sqlcache.Usage) {
	for table := range strings.SplitSeq(a.tables, "\x00") {
		if table != "" {
			tables[table] = tables[table].Plus(u)
		}
	}
}

// Breakdown returns the stats by table and by statement, the busiest first.
func (s *Store) Breakdown() (tables []sqlcache.TableStats, statements []sqlcache.StatementStats) {
	x := &s.accounts
	x.mu.RLock()
	byTable, byStatement := maps.Clone(x.closed), map[string]*sqlcache.StatementStats{}
	for _, a := range append(slices.Collect(maps.Values(x.open)), &x.other) {
		s.mu.Lock()
		s.file()
		u := a.usage()
		s.mu.Unlock()
		a.addTo(byTable, u)
		if byStatement[a.statement] == nil {
			byStatement[a.statement] = &sqlcache.StatementStats{Statement: a.statement, Bypasses: map[string]uint64{}}
		}
		st := byStatement[a.statement]
		st.Usage = st.Plus(u)
		for why, n := range a.bypasses.snapshot() {
			st.Bypasses[why] += n
		}
	}
	x.mu.RUnlock()

	calls := func(st *sqlcache.StatementStats) uint64 { return st.Hits + st.Misses + total(st.Bypasses) }
	for table, u := range byTable {
		tables = append(tables, sqlcache.TableStats{Table: table, Usage: u})
	}
	for _, st := range byStatement {
		if calls(st) > 0 {
			statements = append(statements, *st)
		}
	}
	slices.SortFunc(tables, func(a, b sqlcache.TableStats) int {
		return cmp.Or(cmp.Compare(b.Hits+b.Misses, a.Hits+a.Misses), cmp.Compare(a.Table, b.Table))
	})
	slices.SortFunc(statements, func(a, b sqlcache.StatementStats) int {
		return cmp.Or(cmp.Compare(calls(&b), calls(&a)), cmp.Compare(a.Statement, b.Statement))
	})
	return tables, statements
}
