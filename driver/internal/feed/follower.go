// Package feed takes in what a database says of others' writes, whichever way
// it says it. A dialect does the reading; this package knows no SQL.
package feed

import (
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const (
	// Interval is how often a feed of triggers is read.
	Interval = 15 * time.Millisecond
	// Grace is how long hits go on while a feed that is read in the background is behind.
	Grace = 1500 * time.Millisecond
)

// A Follower applies one database's feed to one handle's store.
type Follower struct {
	store   *store.Store
	db      *store.Database
	logger  *slog.Logger
	applies bool
	grace   time.Duration

	fed     store.Lease
	reached store.Lease // its Until is the time before which all is known
	relayed atomic.Bool
	checker checker
	ledger  ledger

	transactions, echoes, checks, flushes atomic.Uint64

	mu        sync.Mutex // guards the fields below
	problem   string
	uncovered map[string]bool
}

// NewFollower returns nil if the handle has no feed, and asks for no versions.
// With background, the dialect reads a feed all the time; without, only when a
// read finds that due. name is the database's, for logs.
func NewFollower(s *store.Store, db *store.Database, name string, background bool) *Follower {
	o := s.Options()
	if option.Installed(o) == sqlcache.FeedNone || o.Mode == sqlcache.ModeOff {
		return nil
	}
	f := &Follower{
		store: s, db: db, logger: o.Logger.With("database", name), applies: option.FollowsChanges(o),
		checker: checker{turn: make(chan struct{}, 1)}, uncovered: map[string]bool{},
	}
	if option.HasFeed(o) {
		if f.grace = Interval; background {
			f.grace = Grace
		}
	}
	if o.Coherence == sqlcache.CoherencePoll && (f.grace == 0 || o.Poll < f.grace) {
		f.grace = o.Poll
	}
	return f
}

// Lease returns the lease under which hits may be served, for store.Scope.Fed.
func (f *Follower) Lease() *store.Lease {
	if f == nil || f.grace == 0 {
		return nil
	}
	return &f.fed
}

// WantsRows reports whether changes are of any use. If not, Changed is enough.
func (f *Follower) WantsRows() bool { return f.applies }

// Deliver applies transactions that have committed and are visible. It passes
// over those whose Mark shows that they were made through sqlcache.
//
// None patches a result: it may be older than a write that has been applied.
func (f *Follower) Deliver(transactions []store.Notice) {
	if len(transactions) == 0 || !f.applies {
		return
	}
	if slices.ContainsFunc(transactions, func(t store.Notice) bool { return t.Mark != store.Mark{} && !f.isEcho(t) }) {
		tables := map[string]bool{}
		for _, t := range transactions {
			for i := range t.Changes {
				tables[t.Changes[i].Table.Name] = true
			}
		}
		f.store.AwaitEchoes(f.db, func(table string) bool { return tables[table] })
	}
	var changes []odg.Change
	for _, t := range transactions {
		if f.transactions.Add(1); f.isEcho(t) {
			f.echoes.Add(1)
		} else {
			changes = append(changes, t.Changes...)
		}
	}
	f.apply(changes, reason.OutsideWrite)
}

func (f *Follower) isEcho(t store.Notice) bool {
	last, ok := f.store.Echo(f.db, t.Mark.First)
	return ok && last == t.Mark.Last
}

func (f *Follower) apply(changes []odg.Change, cause reason.Reason) {
	f.store.RaiseRemote(f.db.WriteOf(store.Notice{Changes: changes})).Because(cause).ReleaseAll()
}

// Restart is called when changes may have been missed, once no more can be.
func (f *Follower) Restart() {
	f.ledger.reset()
	if !f.applies {
		return
	}
	if f.reached.Until() != 0 {
		f.flushes.Add(1)
	}
	f.apply([]odg.Change{{Table: f.db.Table("")}}, reason.Resync)
}

// Reached notes that all that was committed before t has been delivered.
func (f *Follower) Reached(t store.Instant) {
	if t > f.reached.Until() {
		f.reached.Renew(t)
		f.fed.Renew(t.Add(f.grace))
	}
	f.Report("")
}

// Progress returns the latest time given to Reached, or 0.
func (f *Follower) Progress() store.Instant { return f.reached.Until() }

// SetRelayed says whether a peer does the reading.
func (f *Follower) SetRelayed(relayed bool) { f.relayed.Store(relayed) }

// SetWaiting matters only to a handle that reads for its peers.
func (*Follower) SetWaiting(bool) {}

// Report says why the feed cannot be read, or that it can. The text must hold no
// credentials and no values.
func (f *Follower) Report(problem string) {
	f.mu.Lock()
	before := f.problem
	f.problem = problem
	f.mu.Unlock()
	switch {
	case before == "" && problem != "":
		f.logger.Warn("sqlcache: cannot follow other programs' writes; reads go to the database", "cause", problem)
	case before != "" && problem == "":
		f.logger.Info("sqlcache: following other programs' writes again")
	}
}

// Covers records whether the feed covers a table that is being read.
func (f *Follower) Covers(table string, covered bool) {
	const mostNamed = 100
	f.mu.Lock()
	news := !covered && !f.uncovered[table] && len(f.uncovered) < mostNamed
	if news {
		f.uncovered[table] = true
	} else if covered {
		delete(f.uncovered, table)
	}
	f.mu.Unlock()
	if news {
		f.logger.Warn(`sqlcache: the feed does not cover a table, so its results are short-lived; if it is new or altered, run "sqlcache install" again`,
			"table", table)
	}
}

// Stats returns the counters. A nil Follower gives those of a handle that has yet to connect.
func (f *Follower) Stats(o *sqlcache.Options) *sqlcache.FeedStats {
	s := &sqlcache.FeedStats{Kind: string(option.Installed(o)), Uncovered: []string{}}
	if s.Kind == string(sqlcache.FeedNone) {
		return nil
	}
	if f == nil {
		return s
	}
	s.Transactions, s.Echoes, s.Checks, s.Flushes = f.transactions.Load(), f.echoes.Load(), f.checks.Load(), f.flushes.Load()
	f.mu.Lock()
	defer f.mu.Unlock()
	s.Problem, s.Reader = f.problem, !f.relayed.Load()
	s.Following = f.problem == "" && (f.grace != Grace || f.fed.Holds(store.Now()))
	s.Uncovered = append(s.Uncovered, slices.Sorted(maps.Keys(f.uncovered))...)
	return s
}
