package lite

import (
	"cmp"
	"context"
	"database/sql/driver"
	"slices"
	"strconv"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A statement is one call on a session.
type statement struct {
	session *session
	source  *source
	args    []driver.NamedValue
}

func (st *statement) Start(ctx context.Context, how dialect.Call) (dialect.Run, error) {
	if verb := st.source.verb; verb != "select" && verb != "pragma" && (verb != "with" || how == dialect.Exec) {
		if err := st.session.prepareToWrite(ctx); err != nil {
			return nil, err
		}
	}
	return st.session.start(st.source, st.args, how), nil
}

func (st *statement) Redacted() string { return st.source.redacted.Get(st.source.redact) }

// Changes says nothing: they are learnt only as the statement runs.
func (st *statement) Changes() []odg.Change { return nil }

func (st *statement) Read(ctx context.Context, ttl time.Duration) (*dialect.Read, dialect.Refusal, error) {
	s, src := st.session, st.source
	refuse := func(why reason.Reason, detail string) (*dialect.Read, dialect.Refusal, error) {
		return nil, dialect.Refusal{Reason: why, Detail: detail}, nil
	}
	switch {
	case src.hints.Bypass:
		return refuse(reason.Hint, "")
	case src.hintErr != nil:
		return refuse(reason.BadHint, src.hintErr.Error())
	case src.script:
		return refuse(reason.Script, "")
	case slices.Contains([]string{"insert", "replace", "update", "delete"}, src.verb):
		return refuse(reason.Writes, "")
	case !src.selects:
		return refuse(reason.NotSelect, "")
	case s.refusal() != "":
		return refuse(s.refusal(), "")
	case src.tokens > maxParsedTokens || len(src.text) > maxParsedBytes:
		return refuse(reason.TooComplex, "beyond the limit on size")
	}
	c, err := st.compile(ctx)
	switch {
	case err != nil:
		return refuse(reason.NoCatalog, err.Error())
	case s.id.dirtyReads:
		return refuse(reason.Isolation, "read_uncommitted")
	}
	read := &dialect.Read{View: s.id.view, Plan: c.read, TTL: cmp.Or(ttl, src.hints.TTL), Open: c.open}
	refusal, volatile := c.verdict.Judge(read.TTL)
	if refusal.Reason != "" {
		return nil, refusal, nil
	}
	if s.tail != nil {
		read.Follower, read.Pull, read.Uncovered = s.tail.follower, s.pull, c.uncovered
	}
	read.Repeatable = s.id.concurrent
	read.Volatile, read.Bindings = volatile, bind(c.parameters, st.args)
	for i, v := range read.Bindings.Arguments {
		if t, ok := v.(time.Time); ok {
			read.Bindings.Arguments[i] = s.boundTime(ctx, t)
		}
	}
	return read, refusal, nil
}

// boundTime asks what the driver makes of a time, which depends on its DSN.
func (s *session) boundTime(ctx context.Context, t time.Time) any {
	rows, err := dialect.Ask(ctx, s.conn, "SELECT typeof(?1), CAST(?1 AS BLOB)", t)
	switch {
	case err != nil:
		return plan.Unknown{}
	case rows[0][0] == "text":
		return rows[0][1]
	default:
		return plan.Number(rows[0][1])
	}
}

func (st *statement) compile(ctx context.Context) (*compiled, error) {
	s := st.session
	id, err := s.identify(ctx)
	if err != nil {
		return nil, err
	}
	key := compiledKey{id.view.ID(), st.source.text}
	if out := s.dialect.compiled.Get(key); out != nil {
		return out, nil
	}
	c := &compiler{ctx: ctx, session: s, id: id}
	if c.compile(key.text); c.err != nil {
		return nil, c.err
	}
	out := c.out
	if s.tail != nil && out.read != nil {
		covered, err := s.covers(ctx, c.tables)
		if err != nil {
			return nil, err
		}
		out.uncovered = !covered
	}
	s.dialect.compiled.Put(key, &out, len(key.text)+c.size())
	return &out, nil
}

// bind finds each parameter's argument as the inner driver does. Where ? is
// mixed with names, it leaves them unknown.
func bind(parameters []parameter, args []driver.NamedValue) plan.Bindings {
	values := make([]any, len(parameters))
	named := slices.ContainsFunc(args, func(a driver.NamedValue) bool { return a.Name != "" })
	for i, p := range parameters {
		index := p.number - 1
		if n, err := strconv.Atoi(p.name); err == nil && p.sigil == '$' && strconv.Itoa(n) == p.name {
			index = n - 1
		} else if p.name != "" {
			index = slices.IndexFunc(args, func(a driver.NamedValue) bool { return a.Name == p.name })
		}
		byName := index >= 0 && index < len(args) && p.name != "" && args[index].Name == p.name
		if values[i] = (plan.Unknown{}); index >= 0 && index < len(args) && byName == named {
			values[i] = dialect.Plain(args[index].Value)
		}
	}
	if slices.ContainsFunc(parameters, func(p parameter) bool { return (p.sigil == '?') != (parameters[0].sigil == '?') }) {
		return plan.Bindings{}
	}
	return plan.Bindings{Arguments: values}
}
