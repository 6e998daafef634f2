package dialect

import (
	"context"
	"database/sql/driver"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A Deferrer is what write-behind needs of a session. Each dialect's Session is one.
type Deferrer interface {
	// Reach is called before Analyse, and only while some write is waiting.
	Reach(ctx context.Context, step Step) Reach
	// Locks reports whether the session may hold a lock that the changes need.
	Locks(ctx context.Context, changes []odg.Change) bool

	// Candidate reads a statement that may be one to write behind. hinted is
	// whether its context asks for that. If nothing does, it returns neither.
	Candidate(ctx context.Context, step Step, hinted bool) (*Candidate, Refusal)
	// Target describes the table that a Candidate has just named. schema may be empty.
	Target(ctx context.Context, schema, name string) (*Target, Refusal)
	// Acknowledge returns the result of an UPDATE of one row.
	Acknowledge(ctx context.Context) driver.Result
	// Mature waits until the session may commit, as far as its peers go.
	Mature(ctx context.Context) error

	// Dedicate readies a session that is to flush, and to do nothing else.
	Dedicate(ctx context.Context) (Identity, error)
	// Marker acts on a journal's marker, and returns it, or "" if there is none.
	// Neither the ID nor the mark needs escaping. No cache hears of it.
	Marker(ctx context.Context, verb MarkerVerb, id, mark string) (string, error)
	// Judge sorts an error, and names it without quoting a row or the DSN.
	Judge(err error) (fault Fault, code string)
	Grammar() *Grammar
}

// A Step is a statement that is about to be run, or else only prepared.
type Step struct {
	Text                string
	Args                []driver.NamedValue
	Prepared, Preparing bool
}

// A Reach is all that a step may read or write, or may fix in a snapshot.
type Reach struct {
	Everything bool
	Footprint  odg.Footprint
}

// Whole returns the Reach of a statement that may use any part of some tables.
func Whole(tables []odg.Table) Reach {
	var r Reach
	for _, t := range tables {
		r.Footprint = append(r.Footprint, odg.Use{Table: t, Reads: odg.AllColumns()})
	}
	return r
}

// Sighted reports whether the analysis has seen every table that the statement reads.
func (v *Verdict) Sighted() bool { return !v.blind }

func blinds(why reason.Reason) bool {
	switch why {
	case reason.Writes, reason.NotSelect, reason.Script, reason.Locking, reason.Excluded, reason.Volatile, reason.ComputedSetting:
		return false
	default:
		return true
	}
}

// A Candidate is a statement that commits by itself, and is marked to be written behind.
type Candidate struct {
	Tokens   []Token
	View     *store.View
	Identity Identity
	// CountsChanges is set if a row that is left as it was does not count as affected.
	CountsChanges bool
}

// Unmarked returns the Refusal of a statement that has no mark. That is none, unless one may be misspelt.
func Unmarked(hintErr error) Refusal {
	if hintErr != nil {
		return Refusal{Reason: reason.BadHint}
	}
	return Refusal{}
}

// An Identity is all about a session that bears on a write that is made behind.
type Identity struct {
	// Database holds no credentials. Role is whose privileges count.
	Database, Role string
	// Settings are statements that give another session its way of reading values.
	Settings []string
}

// A TokenKind says what a Token is.
type TokenKind uint8

// The kinds. A statement with an Unread token is written through.
const (
	Unread TokenKind = iota
	Word
	QuotedName
	Symbol
	Literal
	Argument
)

// A Token is one of a Candidate's.
type Token struct {
	Kind TokenKind
	// Text is as it was written, and Name a Word's or QuotedName's as the catalog has it.
	Text, Name string
	// Value is a Literal's or an Argument's, as in plan.Datum. An Argument's is fit to be sent later.
	Value any
	Index int // of an Argument, among the call's
	// Clock is set if a time would take the value to mean the present.
	Clock bool
}

// A Target is a plain table, on which an UPDATE sets off nothing else.
type Target struct {
	Name odg.Table
	SQL  string // which means it in any session
	// Columns are by Token.Name, and Keys hold their graph's names.
	Columns map[string]*Column
	Keys    [][]string
	// Identify is an expression for text that tells its rows apart.
	Identify string
	// Derived are the columns that may change when others do.
	Derived []string
}

// A Column is one of a Target's.
type Column struct {
	plan.Column
	SQL string
	// Exact is set if adding integers to it one by one is the same as adding their sum.
	Exact   bool
	NotNull bool
	// Tied is set if its value bears on other rows, as a unique or foreign key's does.
	Tied bool
}

// A MarkerVerb is what to do to a marker.
type MarkerVerb string

// The verbs. In a transaction, MarkerLock waits for any other that has used the marker.
const (
	MarkerAdd  MarkerVerb = "add"
	MarkerLock MarkerVerb = "lock"
	MarkerSet  MarkerVerb = "set"
	MarkerDrop MarkerVerb = "drop"
)

// A Fault is what an error means for a write.
type Fault uint8

// The faults.
const (
	Passing  Fault = iota // it may succeed later
	ReadOnly              // Passing, because the session or the server takes no write
	Blocked               // by another transaction's lock
	Refused               // for good
	Missing               // Refused, because an object that it names is not there
	Unsent                // the error is not the database's
)

// A Grammar is how a dialect spells what write-behind sends.
type Grammar struct {
	Placeholder func(n int) string
	// Begin opens the transaction of a flush. Hurry, if not empty, has it wait no more for locks.
	Begin, Hurry string
	// Now, if not empty, is the server's clock, in microseconds since 1970.
	Now string
	// Clocks spell what a call such as "now()" gives at some time.
	Clocks map[string]func(time.Time) string
	// Functions depend on nothing but their arguments.
	Functions []string
	// Casts may follow "::". Those that are true keep an int32 as it is.
	Casts map[string]bool
	// Summable, if not nil, gives a condition that an Exact column's value must meet as well.
	Summable func(column string) string
	// CountsChanges is set if it may be so of a Candidate.
	CountsChanges bool
	// Moved, if not nil, reports whether a database that a journal names may now go by another name.
	Moved func(database string) bool
}
