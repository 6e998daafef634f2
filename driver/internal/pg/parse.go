package pg

import (
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/sqlcache-go/sqlcache/driver/internal/pg/ast"
)

// The limits on what is given to the parser. docs/caching.md states them.
const (
	maxParsedBytes  = 4 << 20
	maxParsedTokens = 250_000
	maxDepth        = 200  // of brackets and CASE
	maxChain        = 2000 // of operators or joins with no comma, AND or OR between
	maxRetries      = 6    // nested places where the parser may start over
)

var errTooComplex = errors.New("beyond the limits on size and nesting")

// parse returns the statements of t, or errTooComplex, or why it has none.
func parse(t *tokens) (statements []*ast.Node, err error) {
	if !withinLimits(t) {
		return nil, errTooComplex
	}
	if t.odd || !utf8.ValidString(t.text) {
		return nil, errors.New("an unclosed quote, an escaped name or invalid UTF-8")
	}
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("the parser failed: %v", p)
		}
	}()
	tree, err := ast.Parse(t.text)
	for _, raw := range tree.GetStmts() {
		statements = append(statements, raw.GetStmt())
	}
	return statements, err
}

func tooLong(t *tokens) bool { return len(t.text) > maxParsedBytes || len(t.list) > maxParsedTokens }

// withinLimits keeps the parser's time and stack bounded. It backtracks at
// "((SELECT" and in a few functions with syntax of their own, and so reads what
// lies within n of those 2^n times.
func withinLimits(t *tokens) bool {
	type level struct{ retries, chain int }
	if tooLong(t) {
		return false
	}
	var enclosing []level
	var now level
	work, outerChain := 0, 0
	for i, tok := range t.list {
		switch {
		case tok.kind == operator, tok.kind == word && t.is(i, "not", "join", "union", "intersect", "except", "is", "at", "collate"), t.is(i, "::"):
			now.chain++
		case tok.kind != word && tok.kind != punctuation:
		case t.is(i, "(", "[", "case"):
			enclosing, outerChain = append(enclosing, now), outerChain+now.chain
			if now.chain = 0; mayBacktrack(t, i) {
				now.retries++
			}
		case t.is(i, ")", "]", "end") && len(enclosing) > 0:
			now, enclosing = enclosing[len(enclosing)-1], enclosing[:len(enclosing)-1]
			outerChain -= now.chain
		case t.is(i, ",", ";", "and", "or", "when"):
			now.chain = 0
		}
		work += 1 << now.retries
		if len(enclosing) > maxDepth || outerChain+now.chain > maxChain || now.retries > maxRetries || work > maxParsedTokens {
			return false
		}
	}
	return true
}

// mayBacktrack counts a run of parentheses before a SELECT once: each retry
// there costs one more reading, not twice as many.
func mayBacktrack(t *tokens, i int) bool {
	return t.is(i-1, "substring", "overlay", "json_object") ||
		t.is(i, "(") && t.is(i+1, "(") && t.is(i+2, "select", "values", "with", "table")
}
