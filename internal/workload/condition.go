package workload

import (
	"fmt"
	"slices"
	"strings"
)

// condition returns a predicate over the columns in scope, nested up to depth.
func (g *generator) condition(scope []column, depth int) string {
	if depth == 0 || g.dice.percent(45) {
		return g.comparison(scope)
	}
	switch n := g.dice.IntN(20); {
	case n < 8:
		return g.condition(scope, depth-1) + " AND " + g.condition(scope, depth-1)
	case n < 13:
		return "(" + g.condition(scope, depth-1) + " OR " + g.condition(scope, depth-1) + ")"
	case n < 16:
		return "NOT (" + g.condition(scope, depth-1) + ")"
	case n < 17:
		return "((" + g.condition(scope, depth-1) + ") IS " + pick(g.dice, "TRUE", "NOT TRUE", "FALSE", "NOT FALSE", "NULL") + ")"
	default:
		return g.subqueryCondition(scope)
	}
}

func (g *generator) operator() string {
	return pick(g.dice, " = ", " = ", " = ", " <> ", " < ", " <= ", " > ", " >= ")
}

func (g *generator) not() string { return pick(g.dice, "", "", "NOT ") }

func (g *generator) comparison(scope []column) string {
	c := pick(g.dice, scope...)
	constant := func() string { return g.constant(c.kind, 3) }
	switch n := g.dice.IntN(24); {
	case n < 9:
		return c.name + g.operator() + constant()
	case n < 11:
		return constant() + g.operator() + c.name
	case n < 14:
		return fmt.Sprintf("%s %sIN (%s, %s, %s)", c.name, g.not(), constant(), constant(), constant())
	case n < 16:
		return fmt.Sprintf("%s %sBETWEEN %s AND %s", c.name, g.not(), constant(), constant())
	case n < 18:
		return c.name + " IS " + g.not() + "NULL"
	case n < 19:
		return "(" + c.name + " IS " + g.not() + "DISTINCT FROM " + g.constant(c.kind, 20) + ")"
	case n < 20:
		return c.name + g.operator() + g.comparable(c, scope).name
	case n < 22 && g.postgres():
		return g.arrayComparison(c)
	case n < 22:
		return c.name + g.operator() + constant() + " COLLATE " + pick(g.dice, "NOCASE", "RTRIM", "BINARY")
	default:
		return g.opaqueComparison(c)
	}
}

func (g *generator) arrayComparison(c column) string {
	elements := make([]string, g.values.IntN(4))
	for i := range elements {
		// Only a string or an integer is sure to be valid inside an array's text.
		v := pick(g.values, c.kind.values...)
		elements[i] = "NULL"
		if v.literal[0] == '\'' || strings.Trim(v.literal, "-0123456789") == "" {
			elements[i] = v.json
		}
	}
	array := quoted("{" + strings.Join(elements, ",") + "}")[0]
	return c.name + pick(g.dice, " = ANY (", " = ANY (", " <> ALL (", " < ANY (", " >= ALL (") + g.spell(array) + ")"
}

// opaqueComparison uses a column in a way that the cache need not evaluate.
func (g *generator) opaqueComparison(c column) string {
	switch g.dice.IntN(4) {
	case 0:
		return fmt.Sprintf("CAST(%s AS text) LIKE %s", c.name, pick(g.values, "'a%'", "'%1%'", "'_'"))
	case 1:
		return fmt.Sprintf("length(CAST(%s AS text))%s%s", c.name, g.operator(), g.constant(smallKind, 0))
	case 2:
		return fmt.Sprintf("CASE WHEN %s IS NULL THEN 1 ELSE 2 END = %s", c.name, g.constant(smallKind, 0))
	default:
		return fmt.Sprintf("coalesce(%s, %s)%s%s", c.name, g.constant(c.kind, 0), g.operator(), g.constant(c.kind, 0))
	}
}

// comparable picks a column of c's family, or else c itself.
func (g *generator) comparable(c column, scope []column) column {
	others := slices.DeleteFunc(slices.Clone(scope), func(o column) bool { return o == c || o.kind.family != c.kind.family })
	if len(others) == 0 {
		return c
	}
	return pick(g.dice, others...)
}

// link equates a column of inner with one of outer: mostly keys, as programs do.
func (g *generator) link(inner, outer []column) string {
	if g.dice.percent(30) {
		c := pick(g.dice, inner...)
		return c.name + pick(g.dice, " = ", " = ", " = ", " < ") + g.comparable(c, outer).name
	}
	keys := func(scope []column) []column {
		return slices.DeleteFunc(slices.Clone(scope), func(c column) bool { return c.kind != keyKind })
	}
	sides := shuffled(g.dice, []column{pick(g.dice, keys(inner)...), pick(g.dice, keys(outer)...)})
	return sides[0].name + " = " + sides[1].name
}

func (g *generator) subqueryCondition(outer []column) string {
	from, inner := g.source(0)
	switch g.dice.IntN(3) {
	case 0:
		return fmt.Sprintf("%sEXISTS (SELECT 1 FROM %s WHERE %s)", g.not(), from, g.correlation(inner, outer))
	case 1:
		c := pick(g.dice, inner[:len(baseColumns)]...)
		left := g.comparable(c, outer).name
		if g.mysql() { // MariaDB gets NULL NOT IN (no rows) wrong when a prepared statement is run again
			left = "coalesce(" + left + ", 0)"
		}
		return fmt.Sprintf("%s %sIN (SELECT %s FROM %s WHERE %s)",
			left, g.not(), c.name, from, g.condition(inner, 0))
	default:
		return g.scalar(outer) + g.operator() + g.constant(smallKind, 0)
	}
}

func (g *generator) correlation(inner, outer []column) string {
	if g.dice.percent(50) {
		return g.link(inner, outer)
	}
	return g.link(inner, outer) + " AND " + g.condition(slices.Concat(inner, outer), 0)
}

// scalar returns a correlated subquery that gives one integer.
func (g *generator) scalar(outer []column) string {
	from, inner := g.source(0)
	where, n := g.correlation(inner, outer), inner[2].name
	if g.dice.percent(30) {
		return fmt.Sprintf("(SELECT %s FROM %s WHERE %s ORDER BY %s LIMIT 1)", n, from, where, list(g.order(inner, inner[:1]), sortKey.String))
	}
	return fmt.Sprintf("(SELECT %s FROM %s WHERE %s)", pick(g.dice, "count(*)", "max("+n+")", "sum("+n+")"), from, where)
}
