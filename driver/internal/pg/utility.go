package pg

import (
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/pg/ast"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
)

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
		out.unlocks = out.unlocks || name == "" // RESET ALL undoes the keepalives that go with the lock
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
		k.verb, k.deferred = commit, n.GetKind() == ast.TransactionStmtKind_TRANS_STMT_PREPARE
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
