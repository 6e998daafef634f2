package pg

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/pg/ast"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
)

// compiled is the analysis of all texts of one shape, for one identity. It is immutable.
type compiled struct {
	verdict  dialect.Verdict
	read     *plan.Plan  // nil if the verdict refuses it outright
	settings []string    // that its result depends on
	open     bool        // as in dialect.Read
	patterns []plan.Slot // that LIKE is given
	meanings []meaning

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

// statement analyses one statement for its effects.
func (c *compiler) statement(node *ast.Node) {
	out := c.out
	switch n := node.GetNode().(type) {
	case *ast.Node_SelectStmt:
		if into := n.SelectStmt.GetIntoClause(); into != nil {
			c.creates(into.GetRel())
		}
		c.query(n.SelectStmt)
	case *ast.Node_InsertStmt, *ast.Node_UpdateStmt, *ast.Node_DeleteStmt, *ast.Node_MergeStmt:
		c.dml(node)
	case *ast.Node_TransactionStmt:
		c.transaction(n.TransactionStmt)
	case *ast.Node_VariableSetStmt:
		name := strings.ToLower(n.VariableSetStmt.GetName())
		out.setsIsolation = out.setsIsolation || strings.HasPrefix(name, "transaction")
		c.sets(name)
	case *ast.Node_DiscardStmt:
		out.deallocates, out.unlocks = true, true
		c.sets("")
	case *ast.Node_DeallocateStmt:
		out.deallocates = true
	case *ast.Node_ExplainStmt:
		if slices.ContainsFunc(n.ExplainStmt.GetOptions(), func(o *ast.Node) bool { return o.GetDefElem().GetDefname() == "analyze" }) {
			c.statement(n.ExplainStmt.GetQuery())
		}
	case *ast.Node_DeclareCursorStmt:
		c.statement(n.DeclareCursorStmt.GetQuery())
	case *ast.Node_CopyStmt:
		c.copy(n.CopyStmt)
	case *ast.Node_TruncateStmt:
		for _, r := range n.TruncateStmt.GetRelations() {
			for _, rel := range c.targets(rangeName(r.GetRangeVar())) {
				c.truncate(rel, n.TruncateStmt.GetBehavior() == ast.DropBehavior_DROP_CASCADE)
			}
		}
	case *ast.Node_RefreshMatViewStmt:
		for _, rel := range c.targets(rangeName(n.RefreshMatViewStmt.GetRelation())) {
			c.widen(rel, odg.Any, odg.Columns{})
			c.definition(rel)
		}
	case *ast.Node_CallStmt:
		out.commits = true
		c.call(n.CallStmt.GetFunccall())
	case *ast.Node_FetchStmt:
		out.fetches = true
	case *ast.Node_VariableShowStmt, *ast.Node_LockStmt, *ast.Node_ListenStmt, *ast.Node_UnlistenStmt,
		*ast.Node_NotifyStmt, *ast.Node_ClosePortalStmt, *ast.Node_CheckPointStmt,
		*ast.Node_VacuumStmt, *ast.Node_ReindexStmt, *ast.Node_ClusterStmt,
		*ast.Node_ConstraintsSetStmt, *ast.Node_PrepareStmt:
	default:
		c.definitionStatement(node)
	}
}

// definitionStatement handles DDL, and whatever else is not known to be harmless.
func (c *compiler) definitionStatement(node *ast.Node) {
	out := c.out
	out.defines = true
	switch n := node.GetNode().(type) {
	case *ast.Node_CommentStmt:
		return
	case *ast.Node_IndexStmt:
		if !n.IndexStmt.GetUnique() || n.IndexStmt.GetConcurrent() { // a new key can wait for the poll
			return
		}
	case *ast.Node_CreateStmt:
		if len(n.CreateStmt.GetInhRelations()) == 0 {
			c.creates(n.CreateStmt.GetRelation())
			return
		}
	case *ast.Node_ViewStmt:
		c.creates(n.ViewStmt.GetView())
		return
	case *ast.Node_CreateTableAsStmt:
		if c.creates(n.CreateTableAsStmt.GetInto().GetRel()); out.schema == "" {
			c.statement(n.CreateTableAsStmt.GetQuery())
		}
		return
	case *ast.Node_DropStmt:
		if c.dropsOnlyTemporary(n.DropStmt) {
			c.sets("")
			return
		}
	case *ast.Node_GrantRoleStmt, *ast.Node_AlterRoleStmt, *ast.Node_DropRoleStmt:
		out.roles = true
	}
	out.changesSchema(reason.Schema)
}

func (c *compiler) creates(r *ast.RangeVar) {
	if c.sets(""); r.GetRelpersistence() != "t" {
		c.out.changesSchema(reason.Schema)
	}
}

func (c *compiler) dropsOnlyTemporary(drop *ast.DropStmt) bool {
	if kind := drop.GetRemoveType(); c.id == nil || kind != ast.ObjectType_OBJECT_TABLE && kind != ast.ObjectType_OBJECT_VIEW {
		return false
	}
	return !slices.ContainsFunc(drop.GetObjects(), func(o *ast.Node) bool {
		name := listName(o.GetList().GetItems())
		found, temporary := c.resolve(name)
		return len(found) > 0 || !temporary && !drop.GetMissingOk() || c.failed
	})
}

// sets notes a change to the named setting, or to any if the name is empty.
func (c *compiler) sets(name string) {
	out := c.out
	out.altersSettings = true
	out.altersIdentity = out.altersIdentity || !strings.Contains(name, ".")
	out.altersNames = out.altersNames || name == "" || name == "role" || name == "session_authorization" ||
		slices.ContainsFunc(resultSettings, func(s string) bool { return strings.EqualFold(s, name) })
}

func (c *compiler) transaction(n *ast.TransactionStmt) {
	k := control{savepoint: n.GetSavepointName(), chain: n.GetChain()}
	switch n.GetKind() {
	case ast.TransactionStmtKind_TRANS_STMT_BEGIN, ast.TransactionStmtKind_TRANS_STMT_START:
		k.verb = begin
		for _, o := range n.GetOptions() {
			if def := o.GetDefElem(); def.GetDefname() == "transaction_isolation" {
				k.level = levelNamed(def.GetArg().GetAConst().GetSval().GetSval())
			}
		}
	case ast.TransactionStmtKind_TRANS_STMT_COMMIT, ast.TransactionStmtKind_TRANS_STMT_PREPARE:
		k.verb = commit
	case ast.TransactionStmtKind_TRANS_STMT_ROLLBACK:
		k.verb = rollback
	case ast.TransactionStmtKind_TRANS_STMT_SAVEPOINT:
		k.verb = savepoint
	case ast.TransactionStmtKind_TRANS_STMT_RELEASE:
		k.verb = release
	case ast.TransactionStmtKind_TRANS_STMT_ROLLBACK_TO:
		k.verb = rollbackTo
	case ast.TransactionStmtKind_TRANS_STMT_ROLLBACK_PREPARED:
	default: // COMMIT PREPARED, of a transaction that any program may have made
		c.out.changesSchema(reason.Unsupported)
	}
	c.out.control = k
}

func (c *compiler) copy(n *ast.CopyStmt) {
	switch {
	case n.GetQuery() != nil:
		c.statement(n.GetQuery())
	case n.GetIsFrom():
		defer c.within(func(k *nameContext) { k.why = reason.Copy })()
		c.expr(n.GetWhereClause())
		for _, rel := range c.targets(rangeName(n.GetRelation())) {
			c.touch(rel, odg.Insert, odg.Columns{})
		}
	}
}

// within alters the compiler's context until the function that it returns is called.
func (c *compiler) within(alter func(*nameContext)) (restore func()) {
	saved := c.nameContext
	alter(&c.nameContext)
	return func() { c.nameContext = saved }
}
