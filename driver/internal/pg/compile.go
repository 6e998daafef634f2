package pg

import (
	"context"
	"errors"
	"slices"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/pg/ast"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
)

// compiled is the analysis of all texts of one shape, for one identity. It is immutable.
type compiled struct {
	verdict   dialect.Verdict
	read      *plan.Plan  // nil if the verdict refuses it outright
	settings  []string    // that its result depends on
	open      bool        // as in dialect.Read
	uncovered bool        // likewise
	patterns  []plan.Slot // that LIKE is given
	meanings  []meaning
	tables    []odg.Table // that it reads or writes

	effects
	generation uint64 // of the catalog used, or 0 if none was
	writes     []*write
	// counted is set if it is one write, whose row count can be believed, and
	// rewritable if that write may also return images.
	counted, rewritable bool

	control            control
	setsIsolation      bool
	prepares, executes string // the name in PREPARE or EXECUTE
}

// Analyses that do not depend on the text.
var (
	anything    = unknowable(reason.Unparsed)
	rawAccess   = unknowable(reason.Raw)
	standbyRead = func() *compiled {
		var c compiled
		c.verdict.Refuse(reason.Standby, "")
		c.altersIdentity = true
		return &c
	}()
)

func unknowable(why reason.Reason) *compiled {
	c := &compiled{control: control{verb: script}}
	c.verdict.Refuse(why, "")
	c.changesSchema(why)
	return c
}

// Limits on what views, WITH queries and functions may expand to.
const (
	maxSources = 256
	maxNodes   = 500_000
	maxNesting = 2500
)

// A compiler analyses one text.
type compiler struct {
	ctx     context.Context
	session *session
	id      *identity // nil if names cannot be resolved
	out     *compiled
	failed  bool // the catalog did not answer, so out is not to be remembered

	nameContext
	asides  []plan.Source         // what the functions called read
	visited map[visit]bool        // to end recursion
	tables  map[string]*tableInfo // by oid

	cost
	depth int
	// These count what has been seen, so that a caller can tell what an expression held.
	aggregates, calls, textMakers, dmls, systemColumns int
}

// A nameContext is where in a statement, or what it leads to, the compiler is.
type nameContext struct {
	constants *constants // nil within text from the catalog
	ctes      *cte
	// qualified is set within text that the server printed, where a name without
	// a schema is built in.
	qualified bool
	// path, if not nil, stands for the session's within a function. It may list
	// schemas that the function cannot use, so any match may be the one.
	path []string
	// readOnly is set within a function that PostgreSQL does not let write.
	readOnly bool
	why      reason.Reason // to give for a write to a whole table
}

type cost struct{ sources, nodes int }

func newCompiler(ctx context.Context, s *session, id *identity) *compiler {
	c := &compiler{ctx: ctx, session: s, id: id, out: &compiled{}, visited: map[visit]bool{}, tables: map[string]*tableInfo{}}
	if c.why = reason.WholeTable; id != nil {
		c.out.generation = id.catalog.generation
	}
	return c
}

// size estimates the bytes that c.out takes.
func (c *compiler) size() int {
	const compiledSize, nodeSize, changeSize, columnSize = 512, 64, 160, 96
	n := compiledSize + nodeSize*c.nodes + changeSize*len(c.out.wide)
	for _, t := range c.tables {
		n += columnSize * len(t.Columns)
	}
	if c.out.read != nil {
		n += c.out.read.Size()
	}
	return n
}

func (c *compiler) compile(text string) *compiled {
	t := lex(text)
	statements, err := parse(t)
	switch {
	case errors.Is(err, errTooComplex):
		c.skimStatements(t, reason.TooComplex, err.Error())
	case err != nil:
		c.skimStatements(t, reason.Unparsed, err.Error())
	case len(statements) == 1:
		c.constants = newConstants(t)
		c.single(statements[0])
	default:
		c.constants = newConstants(t)
		c.script(statements)
	}
	if c.out.altersNames && c.out.followsCode && len(c.out.wide) > 0 {
		c.giveUp(reason.OpaqueFunction, "it changes what its own names mean")
	}
	c.listTables()
	return c.out
}

func (c *compiler) single(n *ast.Node) {
	out := c.out
	if s := n.GetSelectStmt(); s != nil && s.GetIntoClause() == nil {
		c.read(s)
		return
	}
	if isDML(n) {
		out.verdict.Refuse(reason.Writes, "")
	}
	out.verdict.Refuse(reason.NotSelect, "")
	switch {
	case n.GetPrepareStmt() != nil:
		out.prepares = n.GetPrepareStmt().GetName()
	case n.GetExecuteStmt() != nil && !slices.ContainsFunc(n.GetExecuteStmt().GetParams(), func(p *ast.Node) bool { return p.GetAConst() == nil }):
		out.executes = n.GetExecuteStmt().GetName()
	}
	if !isDML(n) {
		c.statement(n)
	} else if rel := c.dml(n); rel != nil && c.dmls == 1 && len(rel.Rules) == 0 {
		out.counted, out.rewritable = true, c.mayReturn(rel)
	}
}

func (c *compiler) read(s *ast.SelectStmt) {
	out := c.out
	q := c.query(s)
	if len(c.tables) == 0 {
		// Often a check that the database is there, which a hit would defeat.
		out.verdict.Doubt(reason.NoTable, "")
	}
	if c.id == nil {
		out.verdict.Refuse(reason.NoCatalog, "")
	}
	if refusal, _ := out.verdict.Judge(1); refusal.Reason != "" {
		return
	}
	q.From = append(q.From, c.asides...)
	if out.read = plan.New(q); out.read.ParsesTime {
		out.verdict.Doubt(reason.Clock, "text from a table is converted to a time, and may say 'now'")
	}
	out.open = out.open || out.read.Open
}

func (c *compiler) script(statements []*ast.Node) {
	out := c.out
	out.verdict.Refuse(reason.Script, "")
	var verb controlVerb
	for _, n := range statements {
		if out.altersNames {
			c.id = nil // names may now mean something else
		}
		out.control = control{}
		c.statement(n)
		switch last := out.control; {
		case (last.verb == commit || last.verb == rollback) && !last.chain:
			verb = closingScript
		case last.verb != noControl:
			verb = script
		}
	}
	out.control = control{verb: verb}
}

// within alters the compiler's context until the function that it returns is called.
func (c *compiler) within(alter func(*nameContext)) (restore func()) {
	saved := c.nameContext
	alter(&c.nameContext)
	return func() { c.nameContext = saved }
}
