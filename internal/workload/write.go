package workload

import (
	"fmt"
	"slices"
)

// write returns a statement that writes t, and whatever its triggers and foreign keys reach.
func (g *generator) write(t *table) string {
	if g.mysql() {
		return g.mysqlWrite(t)
	}
	switch n := g.dice.IntN(40); {
	case n < 11:
		return g.insert(t) + g.returning(t.text, t)
	case n < 14:
		return g.insertSelect(t)
	case n < 16:
		return g.joinedUpdate(t)
	case n < 18 && g.postgres():
		return g.postgresWrite(t)
	}
	target := t.text
	if g.dice.percent(20) && t.partitions != nil {
		target = pick(g.dice, t.partitions...)
	} else if g.dice.percent(10) && g.postgres() && target == "a" {
		target = "va"
	}
	if g.dice.percent(25) {
		return "DELETE FROM " + target + " WHERE " + g.rowFilter(target, t, 80) + g.returning(target, t)
	}
	verb := "UPDATE "
	if !g.postgres() {
		verb += pick(g.dice, "", "", "", "OR REPLACE ", "OR IGNORE ", "OR FAIL ")
	}
	return verb + target + " SET " + g.assignments(target, t) + " WHERE " + g.rowFilter(target, t, 60) + g.returning(target, t)
}

// rowFilter names one key, keyedPercent times in a hundred.
func (g *generator) rowFilter(target string, t *table, keyedPercent int) string {
	scope := qualify(target, t.columns)
	if !g.dice.percent(keyedPercent) {
		return g.condition(scope, 1)
	}
	keyed := "id = " + g.constant(keyKind, 0)
	if g.dice.percent(15) {
		keyed += pick(g.dice, " AND ", " OR ") + g.comparison(scope)
	}
	return keyed
}

func (g *generator) assignments(target string, t *table) string {
	if g.dice.percent(12) {
		// Mirroring the keys collides, or does not, in whatever order the rows come.
		return "id = " + pick(g.dice, g.constant(keyKind, 0), fmt.Sprintf("%d - %s.id", maxID+1, target))
	}
	return list(some(g.dice, 2, t.writable[1:]), func(c column) string {
		switch n := g.dice.IntN(10); {
		case n < 3 && c.kind == smallKind:
			return fmt.Sprintf("n = (%s.n + 1) %% 4", target)
		case n == 3:
			return c.name + " = " + target + "." + c.name
		case n == 4 && g.postgres():
			return c.name + " = DEFAULT"
		default:
			return c.name + " = " + g.constant(c.kind, 12)
		}
	})
}

func (g *generator) returning(target string, t *table) string {
	if g.dice.percent(80) {
		return ""
	}
	return " RETURNING " + list(some(g.dice, 3, qualify(target, t.columns)), columnName)
}

// rows returns a VALUES list with one row for each id.
func (g *generator) rows(columns []column, ids []value) string {
	return list(ids, func(id value) string {
		return "(" + list(columns, func(c column) string {
			if c == idColumn {
				return g.spell(id)
			}
			return g.constant(c.kind, 15)
		}) + ")"
	})
}

func (g *generator) insert(t *table) string {
	columns := t.writable
	if g.dice.percent(30) {
		columns = shuffled(g.dice, slices.Concat([]column{idColumn}, some(g.dice, 3, t.writable[1:])))
	}
	ids := shuffled(g.values, keyKind.values)[:pick(g.dice, 1, 1, 1, 2, 3)]
	text := fmt.Sprintf(" INTO %s (%s) VALUES %s", t.text, list(columns, columnName), g.rows(columns, ids))
	switch n := g.dice.IntN(10); {
	case n < 2:
		return "INSERT" + text
	case n < 5 && !g.postgres():
		return "INSERT OR " + pick(g.dice, "REPLACE", "REPLACE", "IGNORE", "FAIL") + text
	case n < 6:
		return "INSERT" + text + " ON CONFLICT DO NOTHING"
	case n < 8:
		return "INSERT" + text + " ON CONFLICT (id) DO UPDATE SET " + g.assignments(t.text, t)
	default:
		c := pick(g.dice, t.writable[1:]...).name
		return fmt.Sprintf("INSERT%s ON CONFLICT (id) DO UPDATE SET %s = excluded.%[2]s WHERE %s", text, c, g.comparison(qualify(t.text, t.columns)))
	}
}

func (g *generator) insertSelect(t *table) string {
	from, scope := g.source(0)
	return fmt.Sprintf("INSERT INTO %s (id, ref, n) SELECT %s FROM %s WHERE %s ON CONFLICT DO NOTHING",
		t.text, list(scope[:len(baseColumns)], columnName), from, g.condition(scope, 1))
}

// joinedUpdate joins on the other side's id, so that each row has one match at most.
func (g *generator) joinedUpdate(t *table) string {
	from, scope := g.source(0)
	return fmt.Sprintf("UPDATE %s SET n = %s FROM %s WHERE %s = %[1]s.%[5]s AND %[6]s",
		t.text, scope[2].name, from, scope[0].name, pick(g.dice, "id", "ref"), g.comparison(scope))
}

func (g *generator) postgresWrite(t *table) string {
	from, scope := g.source(0)
	switch g.dice.IntN(3) {
	case 0:
		return fmt.Sprintf("WITH w AS (UPDATE %s SET %s WHERE %s RETURNING id) SELECT count(*) FROM w",
			t.text, g.assignments(t.text, t), g.rowFilter(t.text, t, 50))
	case 1:
		return fmt.Sprintf("DELETE FROM %s USING %s WHERE %s = %[1]s.ref AND %[3]s = %[4]s", t.text, from, scope[0].name, g.constant(keyKind, 0))
	default:
		return fmt.Sprintf("MERGE INTO %s USING %s ON %s = %[1]s.id WHEN MATCHED AND %[4]s THEN UPDATE SET n = %[5]s WHEN NOT MATCHED THEN INSERT (id, n) VALUES (%[3]s, %[5]s)",
			t.text, from, scope[0].name, g.comparison(scope), scope[2].name)
	}
}
