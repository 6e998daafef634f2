package lite

import (
	"context"
	"database/sql/driver"
	"fmt"
	"slices"
	"strings"

	"modernc.org/sqlite"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

type session struct {
	dialect *Dialect
	conn    dialect.Conn
	hooks   sqlite.HookRegisterer
	tail    *tail // nil without a feed

	attached []*attachment // main first, in the order that names are looked up
	stray    *attachment   // takes the writes to databases that are not in attached
	touched  bool          // through Raw, which may have given it an authorizer of its own
	unlisted bool          // attached may be out of date
	id       *identity     // nil if it may have changed

	quirked quirks // as last found

	inTransaction bool
	underway      bool // that has a snapshot or a lock
	unsure        bool // inTransaction may be wrong
	running       int  // statements begun and not ended
	scripted      bool // one of those may roll back to a savepoint unseen
	commits       []commit
}

// An attachment is one of a connection's databases, other than temp.
type attachment struct {
	alias, path string
	// claim is nil for an in-memory database that may be shared under a name
	// that we do not know, or a file whose roster we cannot join. It is not
	// cached, and db is one of the Dialect's.
	claim   *claim
	db      *store.Database
	roster  *roster // nil without NATS
	shared  bool    // it is in memory, under a name
	schema  *schema
	pending *store.Write
	logged  logged
}

// forget is for when the transaction is over.
func (a *attachment) forget() { a.pending, a.logged = nil, logged{} }

func (a *attachment) writing() *store.Write {
	if a.pending == nil {
		a.pending = a.db.NewWrite()
	}
	return a.pending
}

func (s *session) writable(yield func(*attachment) bool) {
	for _, a := range s.attached {
		if !yield(a) {
			return
		}
	}
	yield(s.stray)
}

func (s *session) attachment(alias string) *attachment {
	for _, a := range s.attached {
		if a.alias == alias || fold(a.alias) == fold(alias) {
			return a
		}
	}
	return nil
}

// listDatabases brings attached up to date. target is what a new one was opened as.
func (s *session) listDatabases(ctx context.Context, target *string) error {
	rows, err := dialect.Ask(ctx, s.conn, "PRAGMA database_list")
	if err != nil {
		return err
	}
	var list []*attachment
	for _, row := range rows {
		alias, path := row[1], row[2]
		if alias == "temp" {
			continue
		}
		// Unwatched, an alias may have passed from one in-memory database to another.
		a := s.attachment(alias)
		if a == nil || a.path != path || s.unlisted && path == "" && alias != "main" {
			if alias == "main" {
				target = s.dialect.dsn
			}
			a = s.attach(alias, path, target)
			if a.roster, err = s.dialect.joinRoster(a.claim, path); err != nil {
				s.dialect.detach(a)
				if alias == "main" {
					return err
				}
				// Most likely it is read-only. It is not cached.
				a = &attachment{alias: alias, path: path, db: s.dialect.all}
			}
			s.dialect.keep(a)
			a.includeBlindly(s.stray.pending) // a script may have attached and written it
			a.roster.peers().Settle(ctx)
		}
		list = append(list, a)
	}
	for _, a := range s.attached {
		if !slices.Contains(list, a) {
			s.stray.includeBlindly(a.pending)
			s.dialect.detach(a)
		}
	}
	s.attached, s.unlisted, s.id = list, false, nil
	return nil
}

func (a *attachment) includeBlindly(w *store.Write) {
	if !w.Empty() {
		a.changeBlindly()
	}
}

func (a *attachment) changeBlindly() {
	if w := a.writing(); !w.ChangesSchema() {
		w.AddSchema(reason.UnknownName)
	}
}

func (s *session) attach(alias, path string, target *string) *attachment {
	a := &attachment{alias: alias, path: path, db: s.dialect.memory}
	name, known := "", true
	if path == "" {
		name, known = memoryName(target, s.dialect.dsn)
	}
	if known {
		a.claim, a.shared = claimFile(s.dialect.store, path, name), name != ""
		a.db = a.claim.db
	}
	return a
}

func (s *session) View() (*store.View, *store.Write) {
	if s.id == nil || s.refusal() != "" {
		return nil, nil
	}
	return s.id.view, nil
}

func (s *session) Peers() (*store.Database, *coherence.Member) {
	return s.attached[0].db, s.attached[0].roster.peers()
}

func (s *session) Uncommitted() *store.Write { return s.attached[0].pending }
func (s *session) InTransaction() bool       { return s.inTransaction && !s.unsure }

// refusal returns why reads cannot use the cache now, if they cannot. Every
// transaction is serializable, and reads from a snapshot of its own.
func (s *session) refusal() reason.Reason {
	switch {
	case s.inTransaction || s.unsure:
		return reason.Isolation
	case s.running > 0:
		return reason.Busy
	case s.unlisted:
		return reason.NoCatalog
	default:
		return ""
	}
}

// probe settles whether a transaction is open, which the driver does not say.
// Setting this pragma, even to what it is, is refused within one.
func (s *session) probe() {
	if !s.unsure || s.running > 0 {
		return
	}
	level, err := s.pragma(context.Background(), "main.synchronous")
	if err == nil {
		_, err = s.pragma(context.Background(), "main.synchronous = "+level)
	}
	if err == nil || strings.Contains(err.Error(), "inside a transaction") {
		s.setTransaction(err != nil)
	}
}

func (s *session) setTransaction(open bool) {
	if s.inTransaction, s.unsure = open, false; !open && s.running == 0 {
		for a := range s.writable {
			a.forget()
		}
	}
}

func (s *session) Hit()   {}
func (s *session) Reset() {}

func (s *session) Failed(error) {
	s.unsure = s.unsure || s.inTransaction
	s.doubtLogged()
	s.settle(true)
}

func (s *session) Close() {
	s.settle(false)
	for _, a := range s.attached {
		s.dialect.detach(a)
	}
}

func (s *session) Analyse(ctx context.Context, text string, args []driver.NamedValue, _ bool) (dialect.Statement, error) {
	if s.probe(); s.unlisted && s.running == 0 {
		_ = s.listDatabases(ctx, nil) // until it succeeds, nothing is cached and writes are stray
	}
	return &statement{session: s, source: s.dialect.source(text), args: args}, nil
}

// Prepare: a pragma takes effect as it is prepared.
func (s *session) Prepare(_ context.Context, text string) (stream bool, err error) {
	src := s.dialect.source(text)
	if src.alters {
		s.id = nil
	}
	if src.excludes {
		s.dialect.quiesce()
	}
	return false, nil
}

var (
	beginSource  = &source{controls: true, verb: "begin"}
	finishSource = &source{controls: true, verb: "commit"}
	rawSource    = &source{script: true, controls: true, defines: true, alters: true, excludes: true}
)

func (s *session) Begin(ctx context.Context, opts driver.TxOptions) (dialect.Run, error) {
	if !opts.ReadOnly {
		if err := s.prepareToWrite(ctx); err != nil {
			return nil, err
		}
	}
	return s.start(beginSource, nil, dialect.Exec), nil
}

func (s *session) Finish(bool) (dialect.Run, error) {
	return s.start(finishSource, nil, dialect.Exec), nil
}

func (s *session) Raw(f func() error) error {
	r := s.start(rawSource, nil, dialect.Exec)
	defer func() {
		s.installHooks() // f may have replaced them
		s.touched = true
		s.unlisted = len(s.attached) > 1 || s.unlisted
		r.End(-1, nil)
		_ = s.listDatabases(context.Background(), nil) // a database that it misses takes stray writes
	}()
	return f()
}

func (s *session) Invalidate(ctx context.Context, tables []string) error {
	if len(tables) == 0 {
		for i, w := range s.schemaWrites(reason.Manual) {
			s.raise(s.attached[i], w).ReleaseAll()
		}
		return nil
	}
	id, err := s.identify(ctx)
	if err != nil {
		return err
	}
	for _, table := range tables {
		t, _ := lex(table)
		if n := len(t.list); n != 1 && (n != 3 || t.raw(1) != ".") {
			return fmt.Errorf("sqlcache: %q is not a table's name", table)
		}
		c := &compiler{ctx: ctx, session: s, id: id}
		if c.compile("SELECT * FROM " + table); c.err != nil {
			return c.err
		} else if c.missing || len(c.tables) == 0 && !c.found {
			return fmt.Errorf("sqlcache: there is no table or view %q", table)
		}
		for _, use := range c.tables {
			w := use.db.NewWrite()
			w.Add(use.db.Generation(), odg.Change{Table: use.table}, reason.Manual)
			s.raise(use.attachment, w).ReleaseAll()
		}
	}
	return nil
}

func (s *session) schemaWrites(why reason.Reason) []*store.Write {
	writes := make([]*store.Write, len(s.attached))
	for i, a := range s.attached {
		writes[i] = a.db.NewWrite()
		writes[i].AddSchema(why)
	}
	return writes
}
