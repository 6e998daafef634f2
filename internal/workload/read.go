package workload

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// read returns a SELECT.
func (g *generator) read() string {
	if g.dice.percent(g.plainPercent) {
		return g.plainRead()
	}
	switch n := g.dice.IntN(20); {
	case n < 2:
		return g.pointRead()
	case n < 12:
		return g.rowRead(g.from(pick(g.dice, 1, 1, 1, 2, 2, 2, 3)))
	case n < 15:
		return g.aggregateRead(g.from(pick(g.dice, 1, 1, 2)))
	case n < 16:
		return g.usingRead()
	case n < 18:
		return g.setRead()
	default:
		return g.commonTableRead()
	}
}

// A clause is a FROM clause.
type clause struct {
	text  string
	scope []column
	ids   []column // together, they tell its rows apart
}

// alias names a relation, and returns its FROM item and its qualified columns.
func (g *generator) alias(r relation) (string, []column) {
	g.aliases++
	name := "r" + strconv.Itoa(g.aliases)
	return r.text + " AS " + name, qualify(name, r.columns)
}

func qualify(name string, columns []column) []column {
	qualified := make([]column, len(columns))
	for i, c := range columns {
		qualified[i] = column{name + "." + c.name, c.kind}
	}
	return qualified
}

// source picks a table, partition or view, or with depth left a subquery.
func (g *generator) source(depth int) (string, []column) {
	t := pick(g.dice, g.inUse...)
	switch n := g.dice.IntN(20); {
	case n < 2:
		return g.alias(pick(g.dice, g.views...))
	case n < 5 && depth > 0:
		r := g.subquery()
		return g.alias(relation{"(" + r.text + ")", r.columns})
	case n < 10 && t.partitions != nil:
		return g.alias(relation{pick(g.dice, t.partitions...), t.columns})
	default:
		return g.alias(t.relation)
	}
}

// subquery returns a relation that a condition may or may not be pushed into.
func (g *generator) subquery() relation {
	from, scope := g.source(0)
	id, ref, n := scope[0].name, scope[1].name, scope[2].name
	var text string
	switch g.dice.IntN(5) {
	case 0:
		text = fmt.Sprintf("SELECT %s AS id, min(%s) AS ref, count(*) AS n FROM %s WHERE %[1]s IS NOT NULL GROUP BY %[1]s", ref, id, from)
	case 1:
		text = fmt.Sprintf("SELECT %s AS id, %s AS ref, %s AS n FROM %s ORDER BY %s%s",
			id, ref, n, from, list(g.order(scope, scope[:1]), sortKey.String), g.limit())
	case 2:
		text = fmt.Sprintf("SELECT %s AS id, %s AS ref, row_number() OVER (PARTITION BY %s ORDER BY %[1]s) AS n FROM %[4]s", id, ref, n, from)
	case 3:
		text = fmt.Sprintf("SELECT %d - %s AS id, %s AS ref, coalesce(%s, 0) AS n FROM %s", maxID+1, id, n, ref, from)
	default:
		text = fmt.Sprintf("SELECT %s AS id, %s AS ref, %s AS n FROM %s%s", id, n, ref, from, g.where(scope))
	}
	return relation{text, baseColumns}
}

func (g *generator) from(sources int) clause {
	text, scope := g.source(1)
	c := clause{text, scope, []column{scope[0]}}
	for range sources - 1 {
		text, scope := g.source(1)
		c = g.join(c, text, scope)
	}
	return c
}

func (g *generator) joinType() string {
	return pick(g.dice, "JOIN", "JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN")
}

func (g *generator) join(left clause, right string, scope []column) clause {
	join, on := g.joinType(), g.correlation(scope, left.scope)
	if join == "FULL JOIN" { // which PostgreSQL runs only with an equality
		on = scope[g.dice.IntN(2)].name + " = " + pick(g.dice, left.ids...).name
		if g.dice.percent(40) {
			on += " AND " + g.condition(slices.Concat(left.scope, scope), 0)
		}
	}
	return clause{
		text:  fmt.Sprintf("%s %s %s ON %s", left.text, join, right, on),
		scope: slices.Concat(left.scope, scope),
		ids:   slices.Concat(left.ids, scope[:1]),
	}
}

func (g *generator) where(scope []column) string {
	switch n := g.dice.IntN(10); {
	case n < 2:
		return ""
	case n < 4:
		c := pick(g.dice, scope[:len(baseColumns)]...)
		return " WHERE " + c.name + " = " + g.constant(c.kind, 0)
	default:
		return " WHERE " + g.condition(scope, 2)
	}
}

type sortKey struct {
	column
	direction string
}

func (k sortKey) String() string { return k.name + k.direction }

// order returns a total order: a few columns in scope, and then the ids.
func (g *generator) order(scope, ids []column) []sortKey {
	return g.sortKeys(slices.Concat(some(g.dice, 3, scope)[1:], ids))
}

func (g *generator) sortKeys(columns []column) (keys []sortKey) {
	for _, c := range columns {
		keys = append(keys, sortKey{c, pick(g.dice, "", " DESC") + pick(g.dice, "", "", "", " NULLS FIRST", " NULLS LAST")})
	}
	return keys
}

func (g *generator) limit() string {
	text := " LIMIT " + g.spell(pick(g.values, bare("0", "1", "1", "2", "2", "3", "3", "5")...))
	if g.dice.percent(35) {
		text += " OFFSET " + g.constant(smallKind, 0)
	}
	return text
}

func (g *generator) pointRead() string {
	t := pick(g.dice, g.inUse...)
	columns := list(some(g.dice, 3, t.columns), columnName)
	if t.text < "c" && g.dice.percent(50) { // c's and d's columns change
		columns = "*"
	}
	return fmt.Sprintf("SELECT %s FROM %s WHERE id = %s", columns, t.text, g.constant(keyKind, 0))
}

// plainRead returns a page or a join with little to filter it. Such results
// are seldom empty, and are the ones that a cache narrows the furthest.
func (g *generator) plainRead() string {
	if g.dice.percent(25) {
		return g.anchoredRead()
	}
	text, scope := g.alias(pick(g.dice, g.inUse...).relation)
	from := clause{text, scope, []column{scope[0]}}
	if g.dice.percent(50) {
		text, scope := g.alias(pick(g.dice, g.inUse...).relation)
		from.text += fmt.Sprintf(" %s %s ON %s = %s", g.joinType(), text, scope[g.dice.IntN(2)].name, from.scope[g.dice.IntN(2)].name)
		from.scope, from.ids = slices.Concat(from.scope, scope), append(from.ids, scope[0])
	}
	first := pick(g.dice, from.scope...)
	outputs := slices.Concat([]column{first}, some(g.dice, 2, from.scope), shuffled(g.dice, from.ids)[g.dice.IntN(2):])
	text = "SELECT " + list(outputs, columnName) + " FROM " + from.text
	if g.dice.percent(50) {
		text += " WHERE " + g.comparison(from.scope)
	}
	if g.dice.percent(25) {
		return text
	}
	return text + " ORDER BY " + list(g.sortKeys(slices.Concat([]column{first}, from.ids)), sortKey.String) + g.limit()
}

// anchoredRead returns one row, found by its key, and those joined to it.
func (g *generator) anchoredRead() string {
	from, scope := g.alias(pick(g.dice, g.inUse...).relation)
	ids, last := []column{scope[0]}, scope
	outputs := some(g.dice, 2, scope)
	for range 1 + g.dice.IntN(2) {
		text, joined := g.alias(pick(g.dice, g.inUse...).relation)
		left, right := last[g.dice.IntN(2)], joined[g.dice.IntN(2)]
		from += fmt.Sprintf(" %s %s ON %s = %s", g.joinType(), text, right.name, left.name)
		outputs = append(outputs, pick(g.dice, left, right), pick(g.dice, joined...))
		ids, last = append(ids, joined[0]), joined
	}
	distinct := ""
	if g.dice.percent(25) && !slices.ContainsFunc(outputs, func(c column) bool { return c.kind.fuzzy }) {
		distinct = "DISTINCT "
	}
	return fmt.Sprintf("SELECT %s%s FROM %s WHERE %s = %s", distinct, list(outputs, columnName), from, pick(g.dice, ids...).name, g.constant(keyKind, 0))
}

// rowRead mostly returns its keys and sort keys, since those are what a cache
// can use to narrow a result's dependencies.
func (g *generator) rowRead(from clause) string {
	outputs := some(g.dice, 3, from.scope)
	if g.dice.percent(60) {
		outputs = append(outputs, from.ids...)
	}
	tail := g.where(from.scope)
	if g.dice.percent(55) {
		keys := g.order(from.scope, from.ids)
		texts := make([]string, len(keys))
		for i, key := range keys {
			texts[i] = key.String()
			if g.dice.percent(80) {
				outputs = append(outputs, key.column)
				if g.dice.percent(15) {
					texts[i] = strconv.Itoa(len(outputs)) + key.direction
				}
			}
		}
		tail += " ORDER BY " + strings.Join(texts, ", ")
		if g.dice.percent(85) {
			tail += g.limit()
		}
	}
	columns := list(outputs, columnName)
	switch g.dice.IntN(20) {
	case 0, 1:
		columns += ", " + g.scalar(from.scope)
	case 2:
		columns += ", count(*) OVER (PARTITION BY " + pick(g.dice, from.scope...).name + ")"
	case 3:
		columns += ", " + g.comparison(from.scope)
	}
	return "SELECT " + columns + " FROM " + from.text + tail
}

func (g *generator) aggregateRead(from clause) string {
	exact := slices.DeleteFunc(slices.Clone(from.scope), func(c column) bool { return c.kind.fuzzy })
	group, n := pick(g.dice, exact...), from.scope[g.dice.IntN(len(baseColumns))].name
	aggregate := pick(g.dice, "count(*)", "count(*)", "sum("+n+")", "min("+n+")", "max("+n+")",
		"count(DISTINCT "+pick(g.dice, from.scope...).name+")", "count(*) FILTER (WHERE "+g.comparison(from.scope)+")")
	body := " FROM " + from.text + g.where(from.scope)
	switch g.dice.IntN(6) {
	case 0:
		return "SELECT DISTINCT " + group.name + body + " ORDER BY 1" + pick(g.dice, "", " DESC") + g.limit()
	case 1:
		return fmt.Sprintf("SELECT %s, %s%s GROUP BY %[1]s HAVING count(*) > %[4]s", group.name, aggregate, body, g.constant(smallKind, 0))
	case 2:
		return fmt.Sprintf("SELECT %s, %s%s GROUP BY %[1]s ORDER BY %[4]s%[5]s", group.name, aggregate, body, pick(g.dice, "1", "1 DESC", "2 DESC, 1"), g.limit())
	default:
		return "SELECT " + aggregate + body
	}
}

// usingRead filters on the merged column, which in an outer join is neither side's.
func (g *generator) usingRead() string {
	left, leftScope := g.source(1)
	right, rightScope := g.source(1)
	merged := pick(g.dice, baseColumns...)
	scope := slices.Concat([]column{merged, merged, merged}, leftScope, rightScope)
	from := fmt.Sprintf("%s %s %s USING (%s)", left, g.joinType(), right, merged.name)
	// A subquery in the condition would capture the merged column's bare name.
	return fmt.Sprintf("SELECT %s FROM %s WHERE %s", list(some(g.dice, 4, scope), columnName), from, g.comparison(scope))
}

func (g *generator) setRead() string {
	arm := func() string {
		from, scope := g.source(0)
		columns := shuffled(g.dice, scope[:len(baseColumns)])
		return fmt.Sprintf("SELECT %s AS p, %s AS q FROM %s%s", columns[0].name, columns[1].name, from, g.where(scope))
	}
	text := arm() + pick(g.dice, " UNION ", " UNION ALL ", " INTERSECT ", " EXCEPT ") + arm()
	switch g.dice.IntN(3) {
	case 0:
		return text + pick(g.dice, " ORDER BY 1, 2", " ORDER BY q DESC, p") + g.limit()
	case 1:
		return "SELECT p FROM (" + text + ") AS s WHERE " + g.comparison([]column{{"p", keyKind}, {"q", smallKind}})
	default:
		return text
	}
}

func (g *generator) commonTableRead() string {
	if g.dice.percent(25) {
		return fmt.Sprintf("WITH RECURSIVE w AS (SELECT id, ref FROM %s WHERE id = %s UNION SELECT o.id, o.ref FROM %[1]s o JOIN w ON o.id = w.ref) SELECT ref FROM w WHERE %[3]s",
			pick(g.dice, g.inUse...).text, g.constant(keyKind, 0), g.comparison(baseColumns[:2]))
	}
	definition, w := g.subquery(), relation{"w", baseColumns}
	from := g.from(1)
	if g.dice.percent(50) {
		text, scope := g.alias(w)
		from = clause{text, scope, []column{scope[0]}}
	}
	text, scope := g.alias(w)
	return "WITH w AS (" + definition.text + ") " + g.rowRead(g.join(from, text, scope))
}
