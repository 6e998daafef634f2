// Code generated from oliphant.go. DO NOT EDIT.

//go:build sqlcache_pg_query

package ast

import parser "github.com/pganalyze/pg_query_go/v6"

// Parse parses SQL.
var Parse = parser.Parse

// The types of the tree.
type (
	A_Const                 = parser.A_Const
	A_Expr                  = parser.A_Expr
	Alias                   = parser.Alias
	BoolExpr                = parser.BoolExpr
	BooleanTest             = parser.BooleanTest
	CmdType                 = parser.CmdType
	CopyStmt                = parser.CopyStmt
	DeleteStmt              = parser.DeleteStmt
	DropStmt                = parser.DropStmt
	FuncCall                = parser.FuncCall
	InsertStmt              = parser.InsertStmt
	JoinExpr                = parser.JoinExpr
	Node                    = parser.Node
	Node_AArrayExpr         = parser.Node_AArrayExpr
	Node_AConst             = parser.Node_AConst
	Node_AExpr              = parser.Node_AExpr
	Node_AIndices           = parser.Node_AIndices
	Node_AIndirection       = parser.Node_AIndirection
	Node_AStar              = parser.Node_AStar
	Node_AlterRoleStmt      = parser.Node_AlterRoleStmt
	Node_BoolExpr           = parser.Node_BoolExpr
	Node_BooleanTest        = parser.Node_BooleanTest
	Node_CallStmt           = parser.Node_CallStmt
	Node_CaseExpr           = parser.Node_CaseExpr
	Node_CaseWhen           = parser.Node_CaseWhen
	Node_CheckPointStmt     = parser.Node_CheckPointStmt
	Node_ClosePortalStmt    = parser.Node_ClosePortalStmt
	Node_ClusterStmt        = parser.Node_ClusterStmt
	Node_CoalesceExpr       = parser.Node_CoalesceExpr
	Node_CollateClause      = parser.Node_CollateClause
	Node_ColumnRef          = parser.Node_ColumnRef
	Node_CommentStmt        = parser.Node_CommentStmt
	Node_ConstraintsSetStmt = parser.Node_ConstraintsSetStmt
	Node_CopyStmt           = parser.Node_CopyStmt
	Node_CreateStmt         = parser.Node_CreateStmt
	Node_CreateTableAsStmt  = parser.Node_CreateTableAsStmt
	Node_DeallocateStmt     = parser.Node_DeallocateStmt
	Node_DeclareCursorStmt  = parser.Node_DeclareCursorStmt
	Node_DeleteStmt         = parser.Node_DeleteStmt
	Node_DiscardStmt        = parser.Node_DiscardStmt
	Node_DropRoleStmt       = parser.Node_DropRoleStmt
	Node_DropStmt           = parser.Node_DropStmt
	Node_ExplainStmt        = parser.Node_ExplainStmt
	Node_FetchStmt          = parser.Node_FetchStmt
	Node_FuncCall           = parser.Node_FuncCall
	Node_GrantRoleStmt      = parser.Node_GrantRoleStmt
	Node_GroupingFunc       = parser.Node_GroupingFunc
	Node_GroupingSet        = parser.Node_GroupingSet
	Node_IndexStmt          = parser.Node_IndexStmt
	Node_InsertStmt         = parser.Node_InsertStmt
	Node_Integer            = parser.Node_Integer
	Node_JoinExpr           = parser.Node_JoinExpr
	Node_List               = parser.Node_List
	Node_ListenStmt         = parser.Node_ListenStmt
	Node_LockStmt           = parser.Node_LockStmt
	Node_MergeStmt          = parser.Node_MergeStmt
	Node_MinMaxExpr         = parser.Node_MinMaxExpr
	Node_MultiAssignRef     = parser.Node_MultiAssignRef
	Node_NamedArgExpr       = parser.Node_NamedArgExpr
	Node_NotifyStmt         = parser.Node_NotifyStmt
	Node_NullTest           = parser.Node_NullTest
	Node_ParamRef           = parser.Node_ParamRef
	Node_PrepareStmt        = parser.Node_PrepareStmt
	Node_RangeFunction      = parser.Node_RangeFunction
	Node_RangeSubselect     = parser.Node_RangeSubselect
	Node_RangeTableSample   = parser.Node_RangeTableSample
	Node_RangeVar           = parser.Node_RangeVar
	Node_RefreshMatViewStmt = parser.Node_RefreshMatViewStmt
	Node_ReindexStmt        = parser.Node_ReindexStmt
	Node_ResTarget          = parser.Node_ResTarget
	Node_RowExpr            = parser.Node_RowExpr
	Node_SelectStmt         = parser.Node_SelectStmt
	Node_SetToDefault       = parser.Node_SetToDefault
	Node_SortBy             = parser.Node_SortBy
	Node_SqlvalueFunction   = parser.Node_SqlvalueFunction
	Node_String_            = parser.Node_String_
	Node_SubLink            = parser.Node_SubLink
	Node_TransactionStmt    = parser.Node_TransactionStmt
	Node_TruncateStmt       = parser.Node_TruncateStmt
	Node_TypeCast           = parser.Node_TypeCast
	Node_UnlistenStmt       = parser.Node_UnlistenStmt
	Node_UpdateStmt         = parser.Node_UpdateStmt
	Node_VacuumStmt         = parser.Node_VacuumStmt
	Node_VariableSetStmt    = parser.Node_VariableSetStmt
	Node_VariableShowStmt   = parser.Node_VariableShowStmt
	Node_ViewStmt           = parser.Node_ViewStmt
	Node_WindowDef          = parser.Node_WindowDef
	NullTest                = parser.NullTest
	RangeVar                = parser.RangeVar
	SelectStmt              = parser.SelectStmt
	SortBy                  = parser.SortBy
	TransactionStmt         = parser.TransactionStmt
	TypeCast                = parser.TypeCast
	UpdateStmt              = parser.UpdateStmt
	WithClause              = parser.WithClause
)

// Its constants.
const (
	A_Expr_Kind_AEXPR_BETWEEN                        = parser.A_Expr_Kind_AEXPR_BETWEEN
	A_Expr_Kind_AEXPR_DISTINCT                       = parser.A_Expr_Kind_AEXPR_DISTINCT
	A_Expr_Kind_AEXPR_ILIKE                          = parser.A_Expr_Kind_AEXPR_ILIKE
	A_Expr_Kind_AEXPR_IN                             = parser.A_Expr_Kind_AEXPR_IN
	A_Expr_Kind_AEXPR_LIKE                           = parser.A_Expr_Kind_AEXPR_LIKE
	A_Expr_Kind_AEXPR_NOT_BETWEEN                    = parser.A_Expr_Kind_AEXPR_NOT_BETWEEN
	A_Expr_Kind_AEXPR_NOT_DISTINCT                   = parser.A_Expr_Kind_AEXPR_NOT_DISTINCT
	A_Expr_Kind_AEXPR_OP                             = parser.A_Expr_Kind_AEXPR_OP
	A_Expr_Kind_AEXPR_OP_ALL                         = parser.A_Expr_Kind_AEXPR_OP_ALL
	A_Expr_Kind_AEXPR_OP_ANY                         = parser.A_Expr_Kind_AEXPR_OP_ANY
	BoolExprType_AND_EXPR                            = parser.BoolExprType_AND_EXPR
	BoolExprType_OR_EXPR                             = parser.BoolExprType_OR_EXPR
	BoolTestType_IS_NOT_FALSE                        = parser.BoolTestType_IS_NOT_FALSE
	BoolTestType_IS_NOT_TRUE                         = parser.BoolTestType_IS_NOT_TRUE
	CmdType_CMD_DELETE                               = parser.CmdType_CMD_DELETE
	CmdType_CMD_INSERT                               = parser.CmdType_CMD_INSERT
	CmdType_CMD_UPDATE                               = parser.CmdType_CMD_UPDATE
	DropBehavior_DROP_CASCADE                        = parser.DropBehavior_DROP_CASCADE
	JoinType_JOIN_FULL                               = parser.JoinType_JOIN_FULL
	JoinType_JOIN_LEFT                               = parser.JoinType_JOIN_LEFT
	JoinType_JOIN_RIGHT                              = parser.JoinType_JOIN_RIGHT
	NullTestType_IS_NOT_NULL                         = parser.NullTestType_IS_NOT_NULL
	ObjectType_OBJECT_TABLE                          = parser.ObjectType_OBJECT_TABLE
	ObjectType_OBJECT_VIEW                           = parser.ObjectType_OBJECT_VIEW
	OverridingKind_OVERRIDING_USER_VALUE             = parser.OverridingKind_OVERRIDING_USER_VALUE
	SQLValueFunctionOp_SVFOP_CURRENT_ROLE            = parser.SQLValueFunctionOp_SVFOP_CURRENT_ROLE
	SortByDir_SORTBY_DESC                            = parser.SortByDir_SORTBY_DESC
	SortByNulls_SORTBY_NULLS_FIRST                   = parser.SortByNulls_SORTBY_NULLS_FIRST
	SortByNulls_SORTBY_NULLS_LAST                    = parser.SortByNulls_SORTBY_NULLS_LAST
	SubLinkType_ARRAY_SUBLINK                        = parser.SubLinkType_ARRAY_SUBLINK
	SubLinkType_EXISTS_SUBLINK                       = parser.SubLinkType_EXISTS_SUBLINK
	TransactionStmtKind_TRANS_STMT_BEGIN             = parser.TransactionStmtKind_TRANS_STMT_BEGIN
	TransactionStmtKind_TRANS_STMT_COMMIT            = parser.TransactionStmtKind_TRANS_STMT_COMMIT
	TransactionStmtKind_TRANS_STMT_PREPARE           = parser.TransactionStmtKind_TRANS_STMT_PREPARE
	TransactionStmtKind_TRANS_STMT_RELEASE           = parser.TransactionStmtKind_TRANS_STMT_RELEASE
	TransactionStmtKind_TRANS_STMT_ROLLBACK          = parser.TransactionStmtKind_TRANS_STMT_ROLLBACK
	TransactionStmtKind_TRANS_STMT_ROLLBACK_PREPARED = parser.TransactionStmtKind_TRANS_STMT_ROLLBACK_PREPARED
	TransactionStmtKind_TRANS_STMT_ROLLBACK_TO       = parser.TransactionStmtKind_TRANS_STMT_ROLLBACK_TO
	TransactionStmtKind_TRANS_STMT_SAVEPOINT         = parser.TransactionStmtKind_TRANS_STMT_SAVEPOINT
	TransactionStmtKind_TRANS_STMT_START             = parser.TransactionStmtKind_TRANS_STMT_START
)
