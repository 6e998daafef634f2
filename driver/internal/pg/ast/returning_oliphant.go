//go:build !sqlcache_pg_query

package ast

import parser "github.com/sqlc-dev/oliphant"

// Returner is a statement that may have a RETURNING clause, which the two parsers hold differently.
type Returner interface {
	GetReturningClause() *parser.ReturningClause
}

// Returning returns the clause's expressions.
func Returning(stmt Returner) []*Node { return stmt.GetReturningClause().GetExprs() }
