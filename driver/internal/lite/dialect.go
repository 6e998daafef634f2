// Package lite is the SQLite dialect.
//
// Writes need no analysis: the pre-update hook reports every row, cascades and
// triggers included, and the commit hook is the moment to raise a fence. Reads
// are parsed. The authorizer is left alone, since a connection has only one and
// a program's own may be enforcing a policy.
//
// Other programs' writes are read from the log that package install sets up.
package lite

import (
	"cmp"
	"context"
	"database/sql/driver"
	"fmt"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"

	"modernc.org/sqlite"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// A Dialect serves one handle.
type Dialect struct {
	store    *store.Store
	bus      *coherence.Bus
	dsn      *string // nil if it is not known
	quiesce  func()
	sources  *store.Memo[string, *source]
	compiled *store.Memo[compiledKey, *compiled]

	// all is a scope of every view, and memory of those that reach a shared
	// in-memory database. A write that cannot be placed changes their schema.
	all, memory *store.Database

	// installed is set once the main file has been seen to have the trigger feed.
	installed atomic.Bool

	rostersMu sync.Mutex // guards rosters
	rosters   map[*file]*roster

	mu       sync.Mutex // guards the fields below
	kept     []*attachment
	database string
	tail     *tail // nil without a feed
}

// Tables is for dialect.Kind.
const Tables = `SELECT '"' || replace(name, '"', '""') || '"'
	FROM main.sqlite_master WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*' AND name NOT GLOB 'sqlcache_*' ORDER BY name`

type compiledKey struct {
	view store.ViewID
	text string
}

// NewDialect has the form of dialect.Kind.New.
func NewDialect(h dialect.Handle) dialect.Dialect {
	s, dsn := h.Store, h.DSN
	if dsn == nil {
		dsn = dsnOf(h.Inner)
	}
	return &Dialect{
		store: s, bus: h.Bus, quiesce: h.Quiesce, dsn: dsn, rosters: map[*file]*roster{},
		sources:  store.NewMemo[string, *source](s),
		compiled: store.NewMemo[compiledKey, *compiled](s),
		all:      s.Join("sqlite"),
		memory:   s.Join("sqlite memory"),
	}
}

// dsnOf looks inside modernc's own connector. Only the DSN says whether an
// in-memory database is shared; without it, such a database is not cached.
func dsnOf(inner driver.Connector) *string {
	v := reflect.Indirect(reflect.ValueOf(inner))
	if v.Kind() != reflect.Struct || v.Type().PkgPath() != reflect.TypeFor[sqlite.Driver]().PkgPath() {
		return nil
	}
	if field := v.FieldByName("dsn"); field.Kind() == reflect.String {
		return new(field.String())
	}
	return nil
}

// Open implements dialect.Dialect.
func (d *Dialect) Open(ctx context.Context, conn dialect.Conn) (dialect.Session, error) {
	hooks, ok := conn.(sqlite.HookRegisterer)
	if !ok {
		return nil, fmt.Errorf("sqlcache: the inner connection, a %T, lacks the hooks of modernc.org/sqlite; wrap sqlcache's connector instead", conn)
	}
	s := &session{dialect: d, conn: conn, hooks: hooks, stray: &attachment{db: d.all}}
	if err := s.outwaitFlushes(ctx); err != nil {
		return nil, err
	}
	if err := s.listDatabases(ctx, nil); err != nil {
		s.Close()
		return nil, err
	}
	if err := s.follow(ctx); err != nil {
		s.Close()
		return nil, err
	}
	s.installHooks()

	d.mu.Lock()
	defer d.mu.Unlock()
	d.database = cmp.Or(s.attached[0].path, ":memory:")
	return s, nil
}

// keep holds on to a file that a session has opened, so that its results and
// its place on the roster outlast that session.
func (d *Dialect) keep(a *attachment) {
	const mostKept = 16
	d.mu.Lock()
	defer d.mu.Unlock()
	if a.path == "" || a.claim == nil || slices.ContainsFunc(d.kept, func(k *attachment) bool { return k.claim.file == a.claim.file }) {
		return
	}
	if len(d.kept) == mostKept { // the first is main
		d.detach(d.kept[1])
		d.kept = slices.Delete(d.kept, 1, 2)
	}
	k := &attachment{claim: a.claim.again()}
	if a.roster != nil {
		k.roster, _ = d.joinRoster(a.claim, a.path) // it is open already
	}
	d.kept = append(d.kept, k)
}

// Database implements dialect.Dialect.
func (d *Dialect) Database() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.database
}

// Close implements dialect.Dialect.
func (d *Dialect) Close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, a := range d.kept {
		d.detach(a)
	}
	if d.tail != nil {
		d.tail.claim.release()
	}
	d.store.Leave(d.all)
	d.store.Leave(d.memory)
}

func (d *Dialect) detach(a *attachment) {
	if a != nil {
		d.leaveRoster(a.roster)
		a.claim.release()
	}
}

func (d *Dialect) source(text string) *source {
	s := d.sources.Get(text)
	if s == nil {
		s = newSource(text)
		d.sources.Put(text, s, sourceSize+2*len(text))
	}
	return s
}
