package pg

import (
	"cmp"
	"context"
	"database/sql/driver"
	"slices"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A statement is one call on a session.
type statement struct {
	session  *session
	source   *source
	compiled *compiled
	id       *identity // nil if compiled without one
	args     []driver.NamedValue
	// instructed is set if args are not simply the values of the parameters, or
	// source is not what is being sent.
	instructed bool
	// These are set if its names, or its literals, may keep an older meaning.
	renamed, rezoned bool
	first            run // most have no other
}

// compile finds or makes the statement's analysis.
func (st *statement) compile(ctx context.Context) (err error) {
	s, src := st.session, st.source
	// The catalog that others see says nothing of a transaction's own DDL.
	askable := !s.tx.aborted && !s.tx.unsure && !s.tx.pending.ChangesSchema()
	// A script that sets the isolation level must still be the first to take a snapshot.
	askable = askable && (!src.startsNameless || !s.tx.open || s.id != nil && s.id.view.Current())
	switch st.id = nil; {
	case src.nameless:
	case askable && (!s.standby || s.monitor.paired()):
		if st.id, err = s.identify(ctx); err != nil {
			return err
		}
	}
	key := compiledKey{shape: src.shape}
	if id := st.id; id != nil {
		if id.escapesStrings && src.escapes {
			st.compiled = anything
			return nil
		}
		if key.view = id.view.ID(); !id.view.Checked(store.Now()) {
			st.id, key.view = nil, store.ViewID{}
		}
	}
	if s.standby && src.selects && st.id == nil {
		st.compiled = standbyRead
		return nil
	}
	if st.compiled = s.recent.compiled; st.compiled != nil && s.recent.key == key {
		return nil
	}
	if st.compiled = s.dialect.compiled.Get(key); st.compiled != nil {
		if len(src.shape) <= maxRecent {
			s.recent.key, s.recent.compiled = key, st.compiled
		}
		return nil
	}
	c := newCompiler(ctx, s, st.id)
	if st.compiled = c.compile(src.text); !c.failed {
		s.dialect.compiled.Put(key, st.compiled, len(src.shape)+c.size())
	}
	return nil
}

func (st *statement) bindings() plan.Bindings {
	var b plan.Bindings
	if st.id == nil || st.id.foreign {
		return b
	}
	if !st.rezoned {
		b.Literals = st.source.literals()
	}
	if !st.instructed {
		b.Arguments = make([]any, len(st.args))
		for i := range st.args {
			b.Arguments[i] = dialect.Plain(st.args[i].Value)
		}
	}
	return b
}

func (st *statement) Read(ctx context.Context, ttl time.Duration) (*dialect.Read, dialect.Refusal, error) {
	s, c := st.session, st.compiled
	if refusal := st.refusal(); refusal.Reason != "" {
		return nil, refusal, nil
	}
	ttl, verdict := cmp.Or(ttl, st.source.hints.TTL), c.verdict
	if refusal, _ := verdict.Judge(ttl); refusal.Reason != "" {
		return nil, refusal, nil // whatever its values
	}
	read := &dialect.Read{TTL: ttl, Plan: c.read, Bindings: st.bindings()}
	if c.read != nil && c.takesClock(&read.Bindings, st.args) {
		verdict.Doubt(reason.Clock, "a value such as 'now' or 'today'")
	}
	var refusal dialect.Refusal
	if refusal, read.Volatile = verdict.Judge(read.TTL); refusal.Reason != "" {
		return nil, refusal, nil
	}
	if len(c.settings) > 0 {
		variant, ok, err := s.variant(ctx, c.settings)
		if read.Variant = variant; !ok {
			return nil, dialect.Refusal{Reason: reason.ComputedSetting}, err
		}
	}
	read.Repeatable, read.Server = true, s.monitor.serverID
	read.Standby, read.Uncovered = s.standby, c.uncovered
	if t := st.id.tap; t != nil {
		read.Follower, read.Pull = t.Follower, t.pull
	}
	read.View, read.Own, read.Cohort = st.id.view, s.tx.pending, st.id.cohort
	read.Open, read.InTransaction = c.open, s.tx.open
	return read, dialect.Refusal{}, nil
}

// refusal returns what keeps this call from the cache, whatever it selects.
func (st *statement) refusal() dialect.Refusal {
	switch src := st.source; {
	case src.hints.Bypass:
		return dialect.Refusal{Reason: reason.Hint}
	case src.hintErr != nil:
		return dialect.Refusal{Reason: reason.BadHint, Detail: src.hintErr.Error()}
	case src.selects && st.session.tx.refusal() != "":
		return dialect.Refusal{Reason: st.session.tx.refusal()}
	case st.renamed || st.rezoned:
		return dialect.Refusal{Reason: reason.Reparsed}
	case st.instructed:
		return dialect.Refusal{Reason: reason.Argument, Detail: "an option of the driver, or EXECUTE"}
	case st.id != nil && st.id.foreign:
		return dialect.Refusal{Reason: reason.Unsupported, Detail: "client_encoding or transform_null_equals"}
	default:
		return dialect.Refusal{}
	}
}

// takesClock reports whether a value such as 'now' may be read as a time.
func (c *compiled) takesClock(b *plan.Bindings, args []driver.NamedValue) bool {
	isText := func(slot plan.Slot) bool { return slices.Contains(c.patterns, slot) || c.read.ComparesText(slot) }
	for i, v := range b.Literals {
		if readsClock(v) && !isText(plan.Slot{Index: i}) {
			return true
		}
	}
	for i, v := range b.Arguments {
		if v == (plan.Unknown{}) {
			v, _ = dialect.AppendKey(nil, args[i:i+1]) // holds whatever strings it does
		}
		if readsClock(v) && !isText(plan.Slot{Argument: true, Index: i}) {
			return true
		}
	}
	return false
}

func (st *statement) Redacted() string { return st.source.redacted.Get(st.source.redact) }

func (st *statement) Changes() []odg.Change {
	if w := st.bind().textWrite(); w != nil {
		return w.Changes()
	}
	return nil
}
