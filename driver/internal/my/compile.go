package my

import (
	"context"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/reason"
)

// compiled is the analysis of all texts of one shape, for one identity. It is immutable.
type compiled struct {
	verdict   dialect.Verdict
	read      *plan.Plan // nil if the verdict refuses it outright
	reads     []name     // its tables and views, which a temporary table may hide
	open      bool       // as in dialect.Read
	uncovered bool       // likewise
	innoDB    bool       // running it is sure to start a transaction
	resolved  bool       // it has a name that the catalog was asked about
	abroad    bool       // and one of those is outside the session's database

	effects
	generation uint64 // of the catalog used, or 0 if none was
	write      *write // nil unless it is one write whose rows are known
	control    control
	several    bool // statements
}

// Analyses that do not depend on the text.
var (
	anything  = unknowable(reason.Unparsed)
	rawAccess = unknowable(reason.Raw)
	reparsed  = unknowable(reason.Reparsed)
	// misnamed is for plain DML whose names may mean another database's tables.
	misnamed = func() *compiled {
		c := newCompiler(context.Background(), nil, nil)
		c.opaqueCode(reason.Reparsed, "")
		return c.out
	}()
)

func unknowable(why reason.Reason) *compiled {
	c := new(compiled)
	c.giveUp(why, "")
	return c
}

// giveUp is for a statement that may do whatever SQL can.
func (c *compiled) giveUp(why reason.Reason, detail string) {
	c.verdict.Refuse(why, detail)
	c.schema, c.control = why, script
	c.altersSession, c.altersAccess, c.makesTemporary, c.primes, c.releasesLocks = true, true, true, true, true
}

// A compiler analyses one text.
type compiler struct {
	ctx     context.Context
	monitor *monitor
	id      *identity // nil if names cannot be resolved
	out     *compiled
	failed  bool // the catalog did not answer, so out is not to be remembered

	nameContext
	tables  []*table // that it reads
	visited map[any]bool
	nodes   int
}

// A nameContext is where in a statement, or what it leads to, the compiler is.
type nameContext struct {
	database string
	// why is the reason to give for a write to a whole table. It tells stored code from the user's text.
	why reason.Reason
	// printed is set within text that the server wrote, where stored functions' names are quoted.
	printed bool
}

func newCompiler(ctx context.Context, m *monitor, id *identity) *compiler {
	c := &compiler{ctx: ctx, monitor: m, id: id, out: &compiled{}, visited: map[any]bool{}}
	if c.why = reason.WholeTable; id != nil {
		c.database, c.out.generation = id.database, id.catalog.generation
	}
	return c
}

// within alters the compiler's context until the function that it returns is called.
func (c *compiler) within(inner nameContext) (restore func()) {
	saved := c.nameContext
	c.nameContext = inner
	return func() { c.nameContext = saved }
}

// size estimates the bytes that c.out takes.
func (c *compiler) size() int {
	const compiledSize, nodeSize, changeSize = 512, 96, 160
	n := compiledSize + nodeSize*c.nodes + changeSize*(len(c.out.wide)+len(c.out.reads))
	if c.out.read != nil {
		n += c.out.read.Size()
	}
	return n
}

func (c *compiler) compile(t *tokens) *compiled {
	out := c.out
	switch statements := t.statements(); {
	case t.odd != "":
		out.giveUp(reason.Unparsed, t.odd)
	case len(statements) == 1:
		c.statement(t, true)
	default:
		out.verdict.Refuse(reason.Script, "")
		controls := false
		out.several = true
		for _, s := range statements {
			if out.altersSession { // it may now be in another database
				c.id = nil
			}
			out.control = noControl
			c.statement(s, false)
			controls = controls || out.control != noControl
		}
		if out.control = noControl; controls {
			out.control = script
		}
	}
	return out
}

// statement takes what it does not list to be able to do anything.
func (c *compiler) statement(t *tokens, alone bool) {
	out := c.out
	switch {
	case t.is(0, "select", "with", "(", "values", "table"):
		if c.skim(t, true); alone {
			c.read(t)
		}
	case t.is(0, "insert", "replace", "update", "delete"):
		if out.verdict.Refuse(reason.Writes, ""); alone {
			out.write = c.parseWrite(t)
		}
		c.skim(t, out.write == nil)
	default:
		out.verdict.Refuse(reason.NotSelect, "")
		c.command(t)
	}
}

func (c *compiler) command(t *tokens) {
	out := c.out
	switch verb := t.at(0).key; {
	case len(t.list) == 0, t.is(0, "savepoint", "release", "prepare", "deallocate", "help"), verb == "rollback" && t.has("to"):
		// What a savepoint undoes is still taken as written.
	case verb == "begin" && (len(t.list) == 1 || t.is(1, "work")), verb == "start" && t.is(1, "transaction"):
		out.control = begin
	case t.is(0, "commit", "rollback") && t.has("chain"):
		out.control = script
	case verb == "commit":
		out.control = commit
	case verb == "rollback":
		out.control = rollback
	case verb == "use":
		out.altersSession, out.altersAccess = true, true
	case verb == "set":
		c.set(t)
	case verb == "show" && !t.has("where"):
	case t.is(0, "do", "show", "explain", "describe", "desc", "kill", "get", "handler"), verb == "load" && !t.is(1, "index"):
		c.skim(t, true)
	case t.is(0, "call", "analyze", "optimize", "check", "checksum", "load", "unlock"):
		out.control, out.unlocks = script, verb == "unlock"
		c.skim(t, true)
	case verb == "lock":
		out.control, out.locks, out.unlocks = script, true, false
	case verb == "xa":
		if out.control = script; t.is(1, "commit") { // perhaps of what another session has prepared
			out.widen(reason.Unsupported)
		}
	case verb == "truncate":
		start := 1
		if t.is(1, "table") {
			start++
		}
		n, _ := t.nameAt(start)
		out.control = script
		c.writeAnyhow(reference{name: n})
	case t.is(0, "create", "drop") && t.is(1, "temporary"), verb == "create" && t.is(1, "or") && t.is(3, "temporary"):
		out.makesTemporary = true
		if i := slices.IndexFunc(t.list, func(tok token) bool { return tok.key == "select" }); i >= 0 {
			c.skim(t.part(i, len(t.list)), true)
		}
	case t.is(0, "create", "alter", "drop", "rename", "grant", "revoke") && !t.has("select", "function", "procedure", "trigger"):
		out.schema, out.control, out.altersSession = reason.Schema, script, true
	default:
		out.locks = out.locks || verb == "flush" && t.has("lock", "export")
		out.giveUp(reason.Schema, "")
	}
}

func (c *compiler) set(t *tokens) {
	out := c.out
	if t.is(1, "statement", "default") || t.has("password") {
		out.giveUp(reason.Unsupported, "")
		return
	}
	c.skim(t, true)
	depth := 0
	for i, tok := range t.list[1:] {
		depth += nesting(tok.key)
		if starts := i == 0 || depth == 0 && t.is(i, ","); starts && (tok.kind != variable || strings.HasPrefix(tok.text, "@@")) {
			out.altersSession = true
		}
		if strings.HasSuffix(strings.ToLower(tok.text), "autocommit") {
			out.control = script
		}
		// Without a scope, these two are for the next transaction alone.
		out.primes = out.primes || tok.text == "@@tx_isolation" || tok.text == "@@transaction_isolation"
	}
	out.primes = out.primes || t.is(1, "transaction") || slices.ContainsFunc(t.list, func(tok token) bool { return tok.text == "@@" })
	out.altersAccess = out.altersAccess || t.has("role")
}

// read plans a SELECT that has been skimmed.
func (c *compiler) read(t *tokens) {
	out := c.out
	if len(c.tables) == 0 {
		// Often a check that the database is there, which a hit would defeat.
		out.verdict.Doubt(reason.NoTable, "")
	}
	if c.id == nil {
		out.verdict.Refuse(reason.NoCatalog, "")
	}
	if out.writesElsewhere() {
		out.verdict.Refuse(reason.Writes, "")
	}
	if refusal, _ := out.verdict.Judge(1); refusal.Reason != "" {
		return
	}
	q := c.parseQuery(t)
	if q == nil {
		q, out.open = &plan.Select{}, t.has("limit", "fetch")
		for _, table := range c.tables {
			q.From = append(q.From, plan.Aside(plan.Whole(plan.Source{Table: c.planned(table, true)})))
		}
	}
	out.read = plan.New(q)
	out.open, out.innoDB = out.open || out.read.Open, len(c.tables) > 0
}
