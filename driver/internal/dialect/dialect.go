// Package dialect is the seam between package driver, which speaks
// database/sql, and the code that understands one database.
package dialect

import (
	"context"
	"database/sql/driver"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/feed"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A Kind describes one of the drivers.
type Kind struct {
	Name string
	Form option.Form
	// Connector returns the inner driver's connector for a DSN.
	Connector func(dsn string) (driver.Connector, error)
	// Check, if not nil, refuses options that the database cannot honour.
	Check func(*sqlcache.Options) error
	// New returns the dialect for one handle.
	New func(Handle) Dialect
	// CloseDrains is set if closing rows reads the rest, and reports any error there.
	CloseDrains bool
	// TypesVary is set if a column's scan type depends on the current row.
	TypesVary bool
	// PreparedDiffers is set if a prepared statement's values may have other Go types.
	PreparedDiffers bool
	// PlainArguments is set if the inner driver takes an int as an int64, and leaves
	// an int64, float64, bool or string as it is.
	PlainArguments bool
	// MayDoze, if not nil, returns a test of whether the connection's ResetSession would
	// now do no more than see if the server is still there. It returns nil if that is never so.
	MayDoze func(driver.Conn) func() bool
	// RejectsDSN is set if the inner driver reports a bad DSN from sql.Open.
	RejectsDSN bool
	// BeginRefresh, if not empty, opens a transaction in which a read waits for no lock.
	BeginRefresh string
	// Tables is a query for the names of the user's tables and views, quoted as in SQL.
	Tables string
	// Backend, if not empty, is a query for what tells one server connection from another.
	Backend string
	// RefreshIdle is how long the connections that refresh and flush are kept without work.
	RefreshIdle time.Duration
	// Settings are the paths of the fields, in the inner connection, that decide how
	// arguments are sent and what Go values come back.
	Settings []string
	// ExtendRows, if not nil, adds the methods that are this driver's alone.
	ExtendRows func(conn driver.Conn, rows Rows) driver.Rows
}

// Rows can say all that database/sql asks about their columns.
type Rows interface {
	driver.RowsColumnTypeDatabaseTypeName
	driver.RowsColumnTypeLength
	driver.RowsColumnTypeNullable
	driver.RowsColumnTypePrecisionScale
	driver.RowsColumnTypeScanType
}

// A Handle is what a dialect is given to work with.
type Handle struct {
	Store *store.Store
	Bus   *coherence.Bus // nil without NATS
	Inner driver.Connector
	DSN   *string // nil if the caller made Inner
	// Quiesce closes the connections that refresh results and flush writes, if they are open.
	Quiesce func()
}

// A Conn is the inner driver's connection.
type Conn interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ConnPrepareContext
	driver.ExecerContext
	driver.QueryerContext
}

// A Dialect serves one handle. It is safe for concurrent use.
type Dialect interface {
	// Open starts following a new connection.
	Open(ctx context.Context, conn Conn) (Session, error)
	// Database returns a name to show in stats.
	Database() string
	// Feed returns nil unless the handle has a feed, or asks for table versions.
	Feed() *sqlcache.FeedStats
	// Close is called after every session has been closed.
	Close()
}

// A Session follows one connection: who it is, and what it has written.
type Session interface {
	// View returns the session's view and its uncommitted changes. The view is
	// nil unless it may be served results without asking the database anything.
	View() (*store.View, *store.Write)
	// Peers returns the session's database, and its peers there, which are nil
	// without NATS. On SQLite that is the main database.
	Peers() (*store.Database, *coherence.Member)
	// Uncommitted returns what the open transaction has written there, or nil.
	Uncommitted() *store.Write
	// InTransaction reports whether one is known to be open.
	InTransaction() bool
	// Hit notes that a read was answered without reaching the database.
	Hit()
	// Analyse is called just before a statement is run or looked up. An error is
	// one that the statement itself would have met.
	Analyse(ctx context.Context, text string, args []driver.NamedValue, prepared bool) (Statement, error)
	// Begin and Finish start the runs of BeginTx, and of Commit or Rollback.
	Begin(ctx context.Context, opts driver.TxOptions) (Run, error)
	Finish(commit bool) (Run, error)
	// Prepare is called before a statement is prepared. It reports whether that
	// starts a stream, which owns the connection until it ends, as COPY does.
	Prepare(ctx context.Context, text string) (stream bool, err error)
	// Failed reports an error from outside any Run.
	Failed(err error)
	// Reset is called after the inner driver has reset the session for reuse.
	Reset()
	// Raw calls f, which may do anything with the inner connection.
	Raw(f func() error) error
	// Invalidate drops what depends on the named tables, or everything if none.
	Invalidate(ctx context.Context, tables []string) error
	Close()
}

// A Recaller is a Session that is told what each hit was, since the next
// statement may ask the database about it. It must copy what it keeps.
type Recaller interface {
	Recall(text string, args []driver.NamedValue, prepared bool)
}

// A Statement is one call's text and arguments.
type Statement interface {
	// Read returns how to cache the statement's result, or why not to. With a
	// positive ttl the caller accepts a result that changes by itself.
	Read(ctx context.Context, ttl time.Duration) (*Read, Refusal, error)
	// Start is called just before the statement is sent. After an error it must not be.
	Start(ctx context.Context, how Call) (Run, error)
	// Changes returns what the text says that the statement may change.
	Changes() []odg.Change
	// Redacted returns the text without its comments and literals, for stats and logs.
	Redacted() string
}

// A Call is the way in which a statement is run.
type Call uint8

// The calls. A verbatim one is never rewritten.
const (
	Query Call = iota
	Exec
	Verbatim
)

// A Run is a statement under way.
type Run interface {
	// Rewrite returns the text to send in place of the user's, or nil.
	Rewrite() *Rewrite
	// Image receives the columns that Rewrite added, for each row.
	Image(values []driver.Value)
	// End is called once the inner driver has finished with the statement. rows
	// is how many it wrote, or -1. If End returns true, the rewritten statement
	// was rejected before it ran, and the user's text should be sent.
	End(rows int64, err error) (retry bool)
}

// A Rewrite is a write that also returns its rows' images.
type Rewrite struct {
	Text string
	// Added is how many of the last columns are not the user's.
	Added int
	// Counted is set if only some rows are returned, with the number of all of
	// them in the first column.
	Counted bool
	// Option, if not nil, is to be its only argument, unless it is prepared.
	Option any
}

// A Read is a cacheable statement.
type Read struct {
	View     *store.View
	Own      *store.Write // the session's uncommitted changes
	Plan     *plan.Plan
	Bindings plan.Bindings
	// Variant holds what else the result depends on, such as settings.
	Variant string
	// TTL is the statement's own time limit, or 0.
	TTL time.Duration
	// Volatile is set if only that limit makes it cacheable.
	Volatile bool
	// Open is set if the database may rightly give another answer each time.
	Open bool
	// Repeatable is set if running it again on another connection disturbs nobody.
	Repeatable bool
	// InTransaction is set if the session may hold locks.
	InTransaction bool
	// Follower is nil unless the handle has a feed, or asks for table versions.
	Follower *feed.Follower
	// Pull, if not nil, asks the database what has changed, and tells Follower.
	// It is called through Follower.Check.
	Pull func(context.Context) error
	// Uncovered is set if it reads a table whose changes Follower does not hear of.
	Uncovered bool
	// Private is set if the view's passport does not cover all that it reads.
	Private bool
	// Standby is set if the server is one.
	Standby bool
	// Cohort is as in store.Miss. It is empty unless the session has a time limit.
	Cohort string
	// Server is as in store.Fence.From.
	Server string
}

// A Refusal says why a result is not cached. The zero Refusal is none.
type Refusal struct {
	Reason reason.Reason
	Detail string
}

// A Verdict collects what stands against caching a statement.
type Verdict struct {
	hard  Refusal
	soft  Refusal // a time limit overrides it
	blind bool    // see Sighted
}

// Refuse notes that the statement must always run.
func (v *Verdict) Refuse(why reason.Reason, detail string) {
	if v.blind = v.blind || blinds(why); v.hard.Reason == "" {
		v.hard = Refusal{why, detail}
	}
}

// Doubt notes that running it has no effect, but its result may change unseen.
func (v *Verdict) Doubt(why reason.Reason, detail string) {
	if v.soft.Reason == "" {
		v.soft = Refusal{why, detail}
	}
}

// Judge returns why a statement with the given time limit is not cached. If it
// is, volatile says whether that is only thanks to the limit.
func (v *Verdict) Judge(ttl time.Duration) (r Refusal, volatile bool) {
	if v.hard.Reason != "" {
		return v.hard, false
	}
	if ttl > 0 {
		return Refusal{}, v.soft.Reason != ""
	}
	return v.soft, false
}
