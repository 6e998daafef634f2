//go:build sqlcache_pg_query

package ast

// Returner is a statement that may have a RETURNING clause, which the two parsers hold differently.
type Returner interface {
	GetReturningList() []*Node
}

// Returning returns the clause's expressions.
func Returning(stmt Returner) []*Node { return stmt.GetReturningList() }
