package workload

import (
	"fmt"
	"slices"
	"strings"
)

type column struct {
	name string // qualified, once it is in a query's scope
	kind *kind
}

func columnName(c column) string { return c.name }

// A relation is anything that can follow FROM. Each has a unique id that is
// never null, a ref that points at some id, and a small integer n.
type relation struct {
	text    string
	columns []column // id, ref and n come first
}

var (
	idColumn    = column{"id", keyKind}
	baseColumns = []column{idColumn, {"ref", keyKind}, {"n", smallKind}}
)

// The tables are a, b, c and d. Table b may refer to a and have a trigger that
// writes c, c's columns may change, and d may be partitioned.
type table struct {
	relation
	writable   []column // all but a generated column
	partitions []string
	// lockGroup is shared by tables of which writing one may lock another.
	lockGroup int
}

func (g *generator) newSchema() (statements []string) {
	g.inline = true
	defer func() { g.inline = false }()
	if g.postgres() {
		statements = append(statements, "CREATE TYPE mood AS ENUM ('low', 'mid', 'high')",
			"CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN UPDATE c SET n = (n + 1) % 4 WHERE id IN (OLD.ref, NEW.ref); RETURN NULL; END$$",
			"CREATE FUNCTION remember() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN NEW.ref = OLD.n + 1; RETURN NEW; END$$")
	}
	palette := shuffled(g.dice, kinds[g.dialect])[:4]
	for _, name := range []string{"a", "b", "c", "d"} {
		statements = append(statements, g.newTable(name, palette)...)
	}
	for _, t := range g.tables {
		ids := shuffled(g.dice, keyKind.values)
		if t.text != "a" { // which starts full, for b's sake
			ids = ids[:maxID*2/3]
		}
		statements = append(statements, fmt.Sprintf("INSERT INTO %s (%s) VALUES %s", t.text, list(t.writable, columnName), g.rows(t.writable, ids)))
	}
	for range g.dice.IntN(3) {
		statements = append(statements, g.triggerChange()...)
	}
	statements = append(statements, "CREATE VIEW va AS "+g.filteredView(), "CREATE VIEW vj AS "+joinedView)
	g.views = []relation{{"va", g.tables[0].columns}, {"vj", baseColumns}}
	return statements
}

const joinedView = "SELECT b.id, a.ref, c.n FROM b JOIN a ON a.id = b.ref LEFT JOIN c ON c.id = b.id"

func (g *generator) filteredView() string {
	a := g.tables[0]
	return fmt.Sprintf("SELECT %s FROM a WHERE %s", list(a.columns, columnName), g.condition(a.columns, 0))
}

func (g *generator) newTable(name string, palette []*kind) []string {
	t := &table{relation: relation{name, slices.Clone(baseColumns)}}
	g.tables = append(g.tables, t)
	definitions := []string{"id int PRIMARY KEY", "ref int", "n int DEFAULT 1"}
	for i, k := range some(g.dice, 3, palette) {
		c := column{string(rune('x' + i)), k}
		t.columns = append(t.columns, c)
		definitions = append(definitions, c.name+" "+k.declared)
	}
	t.writable = slices.Clone(t.columns)
	if name == "b" && g.dice.percent(60) {
		definitions[1] += fmt.Sprintf(" REFERENCES a ON DELETE %s ON UPDATE %s",
			pick(g.dice, "CASCADE", "SET NULL"), pick(g.dice, "CASCADE", "SET NULL", "NO ACTION"))
	}
	// MariaDB can fail to rename a generated column's input, depending on what has read it.
	if g.dice.percent(20) && (!g.mysql() || name != "d") {
		t.columns = append(t.columns, column{"g", smallKind})
		storage := "STORED"
		if !g.postgres() {
			storage = pick(g.dice, "STORED", "VIRTUAL")
		}
		definitions = append(definitions, "g int GENERATED ALWAYS AS (3 - n) "+storage)
	}
	if g.postgres() {
		return g.createPostgres(t, definitions)
	}
	if g.mysql() {
		return g.createMySQL(t, definitions)
	}
	return g.createSQLite(t, definitions)
}

func (g *generator) createPostgres(t *table, definitions []string) []string {
	create := fmt.Sprintf("CREATE TABLE %s (%s)", t.text, strings.Join(shuffled(g.dice, definitions), ", "))
	if t.text != "d" {
		return []string{create}
	}
	t.lockGroup = 1
	if g.dice.percent(40) {
		return []string{create}
	}
	t.partitions = []string{"d1", "d2"}
	return []string{
		create + " PARTITION BY RANGE (id)",
		"CREATE TABLE d1 PARTITION OF d FOR VALUES FROM (MINVALUE) TO (7)",
		"CREATE TABLE d2 PARTITION OF d DEFAULT",
	}
}

func (g *generator) createSQLite(t *table, definitions []string) []string {
	suffix := ""
	switch g.dice.IntN(3) {
	case 0:
		definitions[0] = "id INTEGER PRIMARY KEY"
	case 1:
		suffix = " WITHOUT ROWID"
	}
	if t.text == "d" && g.dice.percent(50) {
		definitions[1] += " UNIQUE ON CONFLICT REPLACE"
	}
	return []string{fmt.Sprintf("CREATE TABLE %s (%s)%s", t.text, strings.Join(shuffled(g.dice, definitions), ", "), suffix)}
}

// triggerChange drops a trigger, and mostly makes it again. Each trigger's
// effects commute, since the order of its rows is not defined.
func (g *generator) triggerChange() []string {
	var drop, create string
	switch tally := g.dice.percent(50); {
	case g.mysql():
		drop, create = g.mysqlTrigger()
	case g.postgres() && tally:
		drop = "DROP TRIGGER IF EXISTS tally ON b"
		create = "CREATE TRIGGER tally AFTER " + pick(g.dice, "INSERT", "DELETE", "UPDATE OF n", "INSERT OR UPDATE OR DELETE") +
			" ON b FOR EACH ROW EXECUTE FUNCTION tally()"
	case g.postgres():
		drop = "DROP TRIGGER IF EXISTS remember ON c"
		create = "CREATE TRIGGER remember BEFORE UPDATE ON c FOR EACH ROW EXECUTE FUNCTION remember()"
	case tally:
		drop = "DROP TRIGGER IF EXISTS tally"
		create = "CREATE TRIGGER tally AFTER " + pick(g.dice, "INSERT", "UPDATE") +
			" ON b BEGIN UPDATE c SET n = (n + 1) % 4 WHERE id = NEW.ref; END"
	default:
		drop = "DROP TRIGGER IF EXISTS remember"
		create = "CREATE TRIGGER remember AFTER UPDATE OF n ON c BEGIN UPDATE c SET ref = OLD.n + 1 WHERE id = NEW.id; END"
	}
	if g.dice.percent(25) {
		return []string{drop}
	}
	return []string{drop, create}
}

// schemaChange never changes a read's result columns. PostgreSQL would refuse
// a statement prepared before that, and a hit prepares nothing.
func (g *generator) schemaChange() []string {
	g.inline = true
	defer func() { g.inline = false }()
	t := pick(g.dice, g.tables...)
	switch g.dice.IntN(6) {
	case 0:
		return []string{"DROP VIEW va", "CREATE VIEW va AS " + g.filteredView()}
	case 1:
		return []string{"DROP INDEX IF EXISTS i", fmt.Sprintf("CREATE INDEX i ON %s (%s)", t.text, pick(g.dice, t.columns...).name)}
	case 2:
		return []string{pick(g.dice, "ALTER TABLE c ADD extra int DEFAULT 2", "ALTER TABLE c DROP extra")}
	case 3:
		// Only d, since views and triggers follow a renamed column.
		return []string{"ALTER TABLE d RENAME n TO was", "ALTER TABLE d RENAME ref TO n", "ALTER TABLE d RENAME was TO ref"}
	case 4:
		if g.dialect != SQLite {
			return []string{"TRUNCATE " + pick(g.dice, "b", "c", "d")}
		}
		return []string{"DELETE FROM " + pick(g.dice, "b", "c", "d")}
	default:
		return g.triggerChange()
	}
}
