package dialect

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// A dialect whose database has a server keeps a monitor for each that its
// connector has led to. This file is what those have in common.

const (
	// PollInterval is how often a monitor looks for other programs' DDL.
	PollInterval = time.Second
	// CheckedFor is how long hits go on after the last successful poll began.
	CheckedFor = 4 * time.Second
	// OrphanLimit is when a statement that has still not reached the server no
	// longer can: TCP has long given up on the closed connection.
	OrphanLimit = 5 * time.Minute
	// orphanInterval is the first wait between looks at a lost connection.
	orphanInterval = 5 * time.Millisecond
)

// A Monitor is a handle's own connection to one server.
type Monitor interface {
	// Spent reports whether the connector leads elsewhere, and no lost commit is left to watch.
	Spent() bool
	Close()
}

// Monitors are those of one handle, by server. The zero value has none.
type Monitors[K comparable, M Monitor] struct {
	closing sync.WaitGroup

	mu       sync.Mutex // guards the fields below
	monitors map[K]M
	sessions map[K]int
	database string
}

// Join returns the monitor of a new session's server, which start makes if there
// is none. Leave must follow.
func (r *Monitors[K, M]) Join(server K, database string, start func() M) M {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.monitors == nil {
		r.monitors, r.sessions = map[K]M{}, map[K]int{}
	}
	if _, found := r.monitors[server]; !found {
		r.monitors[server] = start()
	}
	r.database = database
	r.sessions[server]++
	return r.monitors[server]
}

// Leave is for a session that has closed.
func (r *Monitors[K, M]) Leave(server K) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sessions[server]--
}

// Retire closes the server's monitor, if that is spent and has no session.
func (r *Monitors[K, M]) Retire(server K) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if m, found := r.monitors[server]; found && r.sessions[server] == 0 && m.Spent() {
		delete(r.monitors, server)
		delete(r.sessions, server)
		r.closing.Go(m.Close)
	}
}

// Database is for Dialect. It is that of the latest session.
func (r *Monitors[K, M]) Database() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.database
}

// Close is for Dialect.
func (r *Monitors[K, M]) Close() {
	r.mu.Lock()
	for _, m := range r.monitors {
		r.closing.Go(m.Close)
	}
	clear(r.monitors)
	r.mu.Unlock()
	r.closing.Wait()
}

// A Poller paces a monitor's questions. It must come from NewPoller.
type Poller struct{ wake chan struct{} }

// NewPoller returns one that is yet to run.
func NewPoller() Poller { return Poller{make(chan struct{}, 1)} }

// Run calls check every PollInterval until ctx ends. It calls releaseOrphans then
// and after Wake, and again at growing intervals while that says that any is left.
func (p Poller) Run(ctx context.Context, check func(), releaseOrphans func() (left bool)) {
	checks := time.NewTicker(PollInterval)
	defer checks.Stop()
	var soon <-chan time.Time
	for wait := orphanInterval; ; wait = min(2*wait, PollInterval) {
		select {
		case <-ctx.Done():
			return
		case <-p.wake:
			wait = orphanInterval
		case <-soon:
		case <-checks.C:
			check()
		}
		if soon = nil; releaseOrphans() {
			soon = time.After(wait)
		}
	}
}

// Wake is for when a fence has been abandoned.
func (p Poller) Wake() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

// Latest returns the catalog in latest if that is current, and otherwise what load
// does. One caller loads at a time, with a token in turn, and the others share its catalog.
func Latest[C any](ctx context.Context, latest *atomic.Pointer[C], turn chan struct{}, current func(*C) bool, load func(context.Context) (*C, error)) (*C, error) {
	if c := latest.Load(); current(c) {
		return c, nil
	}
	select {
	case turn <- struct{}{}:
		defer func() { <-turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if c := latest.Load(); current(c) {
		return c, nil
	}
	return load(ctx)
}

// NoteOutsideDDL drops all that depends on the database, since another program has changed its schema.
func NoteOutsideDDL(s *store.Store, db *store.Database) {
	w := db.NewWrite()
	w.AddSchema(reason.OutsideSchema)
	s.Apply(w)
}
