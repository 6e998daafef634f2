package my

import (
	"cmp"
	"context"
	"database/sql"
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
	source   *source // nil for a call that has no text
	compiled *compiled
	id       *identity // nil if compiled without one
	args     []driver.NamedValue
	level    sql.IsolationLevel // that BeginTx asks for
	// outdated is set if it was prepared under other settings.
	outdated bool
	// strays is set if it writes a table of which nothing is known.
	strays bool
}

// compile finds or makes the statement's analysis.
func (st *statement) compile(ctx context.Context) {
	s, src := st.session, st.source
	if set := s.settings; set == nil && src.modal || set != nil &&
		(!set.unicode && !isASCII(src.text) || !src.nameless && hasMode(set.sqlMode, otherGrammars...)) {
		st.compiled = anything
		return
	}
	key := compiledKey{shape: src.shape}
	if st.id != nil && st.id.view.Checked(store.Now()) {
		key.view = st.id.view.ID()
	} else {
		st.id = nil
	}
	if st.compiled = s.dialect.compiled.Get(key); st.compiled == nil {
		c := newCompiler(ctx, s.monitor, st.id)
		if st.compiled = c.compile(lex(src.text, src.mode)); !c.failed {
			s.dialect.compiled.Put(key, st.compiled, len(src.shape)+c.size())
		}
	}
	// Under one mode a later statement may be within a string, and under another not.
	if st.compiled.several && st.compiled.altersSession && src.modal {
		st.compiled = anything
	}
	st.strays = slices.ContainsFunc(st.compiled.strangers, func(n name) bool {
		return src.diagnoses || st.compiled.makesTemporary || !s.isTemporary(ctx, n, false)
	})
}

func (st *statement) bindings() plan.Bindings {
	if st.id == nil || st.id.foreign || len(st.args) != st.source.arguments {
		return plan.Bindings{}
	}
	b := plan.Bindings{Literals: st.source.literals, Arguments: make([]any, len(st.args))}
	for i := range st.args {
		b.Arguments[i] = st.session.dialect.sent(dialect.Plain(st.args[i].Value))
	}
	return b
}

// sent returns an argument as the inner driver gives it to the server.
func (d *Dialect) sent(value any) any {
	switch v := value.(type) {
	case bool:
		return truth(v)
	case time.Time:
		if d.location == nil || v.IsZero() {
			return plan.Unknown{}
		}
		return v.In(d.location).Format(timeLayout)
	default:
		return value
	}
}

func (st *statement) Read(ctx context.Context, ttl time.Duration) (*dialect.Read, dialect.Refusal, error) {
	s, c := st.session, st.compiled
	if refusal := st.refusal(); refusal.Reason != "" {
		return nil, refusal, nil
	}
	read := &dialect.Read{TTL: cmp.Or(ttl, st.source.hints.TTL), Plan: c.read}
	var refusal dialect.Refusal
	if refusal, read.Volatile = c.verdict.Judge(read.TTL); refusal.Reason != "" {
		return nil, refusal, nil
	}
	if i := slices.IndexFunc(c.reads, func(n name) bool { return s.isTemporary(ctx, n, true) }); i >= 0 {
		return nil, dialect.Refusal{Reason: reason.Temporary, Detail: c.reads[i].object}, nil
	}
	if t := s.monitor.tap; t != nil {
		read.Follower, read.Pull = t.Follower, t.pull
	}
	read.Bindings, read.Repeatable, read.Server, read.Uncovered = st.bindings(), true, s.monitor.server.key, c.uncovered
	read.View, read.Own, read.Cohort = st.id.view, s.tx.pending, st.id.cohort
	read.Open, read.InTransaction, read.Private = c.open, s.tx.open, c.abroad
	return read, dialect.Refusal{}, nil
}

// refusal returns what keeps this call from the cache, whatever it selects.
func (st *statement) refusal() dialect.Refusal {
	switch src := st.source; {
	case src.hints.Bypass:
		return dialect.Refusal{Reason: reason.Hint}
	case src.hintErr != nil:
		return dialect.Refusal{Reason: reason.BadHint, Detail: src.hintErr.Error()}
	case st.compiled.read == nil: // its verdict says why
		return dialect.Refusal{}
	case st.session.refusal() != "":
		return dialect.Refusal{Reason: st.session.refusal()}
	case st.outdated:
		return dialect.Refusal{Reason: reason.Reparsed}
	case st.id.catalog.facts.replica:
		return dialect.Refusal{Reason: reason.Standby, Detail: "the server is read-only, a replica or one of a cluster"}
	case st.id.foreign:
		return dialect.Refusal{Reason: reason.Unsupported, Detail: "the character set, sql_mode or sql_auto_is_null"}
	default:
		return dialect.Refusal{}
	}
}

func (st *statement) Changes() []odg.Change {
	if w := st.bind().textWrite(); w != nil {
		return w.Changes()
	}
	return nil
}

func (st *statement) Redacted() string { return st.source.redaction.Get(st.source.redact) }
