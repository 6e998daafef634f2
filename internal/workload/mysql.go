package workload

import (
	"fmt"
	"slices"
	"strings"
)

var (
	mysqlIntegers = slices.Concat(integers, bare("200", "true"), quoted("1x", "02", "2.0"))
	mysqlDecimals = slices.Concat(bare("-1.5", "0", "1", "1.0", "1.005", "1.01", "1.50", "2", "1000"), quoted("1.00"), []value{{"1e0", ""}})
	mysqlWords    = slices.Concat(words, quoted("e", "abc", "01"), bare("1", "0"), []value{{"x'61'", `{"hex": "61"}`}})
	mysqlMoments  = append(quoted("2030-01-01", "2030-01-01 00:00:00", "2030-01-01 09:00:00", "2030-01-01 23:59:59.6", "2030-01-02", "2030-1-2", "0000-00-00"),
		instant("timestamp '2030-01-01 09:00:00'", "2030-01-01T18:00:00+09:00"), instant("20300102", "2030-01-02T00:00:00Z"))

	mysqlKinds = []*kind{
		{declared: "tinyint", family: "number", values: mysqlIntegers},
		{declared: "bigint unsigned", family: "number", values: mysqlIntegers},
		{declared: "int NOT NULL DEFAULT 2", family: "number", values: mysqlIntegers},
		{declared: "boolean", family: "number", values: bare("true", "false", "0", "1", "2")},
		{declared: "decimal(5,2)", family: "number", values: mysqlDecimals},
		{declared: "float", family: "number", values: mysqlDecimals},
		{declared: "varchar(2)", family: "text", values: mysqlWords, fuzzy: true},
		{declared: "char(2)", family: "text", values: mysqlWords, fuzzy: true},
		{declared: "varchar(3) COLLATE utf8mb4_bin", family: "text", values: mysqlWords, fuzzy: true},
		{declared: "varchar(3) COLLATE utf8mb4_unicode_nopad_ci", family: "unpadded", values: mysqlWords, fuzzy: true},
		{declared: "text CHARACTER SET latin1", family: "text", values: mysqlWords, fuzzy: true},
		{declared: "varbinary(2)", family: "bytes", values: mysqlWords},
		{declared: "binary(2)", family: "bytes", values: mysqlWords},
		{declared: "enum('b','a','1')", family: "enum", values: mysqlWords},
		{declared: "date", family: "time", values: mysqlMoments},
		{declared: "datetime", family: "time", values: mysqlMoments},
		{declared: "datetime(1) NOT NULL DEFAULT '0000-00-00'", family: "time", values: mysqlMoments},
		{declared: "timestamp NULL", family: "time", values: mysqlMoments},
	}
)

func (g *generator) mysql() bool { return g.dialect == MySQL }

// mysqlParameters returns a case's open step.
func (g *generator) mysqlParameters() string {
	return pick(g.dice, "sql_mode=''", "sql_mode=''", "sql_mode='STRICT_ALL_TABLES'") + pick(g.dice, "", " parseTime=true") +
		pick(g.dice, "", "", " interpolateParams=true") + pick(g.dice, "", " clientFoundRows=true") + pick(g.dice, "", " tx_isolation='READ-COMMITTED'")
}

func (g *generator) createMySQL(t *table, definitions []string) []string {
	var keys []string
	if column, action, refers := strings.Cut(definitions[1], " REFERENCES a"); refers {
		definitions[1], keys = column, []string{"FOREIGN KEY (ref) REFERENCES a (id)" + action}
	}
	if t.text == "d" && g.dice.percent(50) {
		keys = append(keys, "UNIQUE ("+pick(g.dice, "ref", "ref, n")+")")
	}
	return []string{fmt.Sprintf("CREATE TABLE %s (%s)", t.text, strings.Join(append(shuffled(g.dice, definitions), keys...), ", "))}
}

func (g *generator) mysqlTrigger() (drop, create string) {
	if g.dice.percent(50) {
		return "DROP TRIGGER IF EXISTS tally",
			"CREATE TRIGGER tally AFTER " + pick(g.dice, "INSERT", "UPDATE") + " ON b FOR EACH ROW UPDATE c SET n = (n + 1) % 4 WHERE id = NEW.ref"
	}
	return "DROP TRIGGER IF EXISTS remember", "CREATE TRIGGER remember BEFORE " + pick(g.dice, "INSERT", "UPDATE") + " ON c FOR EACH ROW SET NEW.ref = NEW.n + 1"
}

func (g *generator) mysqlWrite(t *table) string {
	from, scope := g.source(0)
	switch n := g.dice.IntN(40); {
	case n < 12:
		return g.mysqlInsert(t)
	case n < 14:
		return fmt.Sprintf("INSERT IGNORE INTO %s (id, ref, n) SELECT %s FROM %s WHERE %s ORDER BY 1",
			t.text, list(scope[:len(baseColumns)], columnName), from, g.condition(scope, 1))
	case n < 16:
		return fmt.Sprintf("UPDATE %s JOIN %s ON %s = %[1]s.%[4]s SET %[1]s.n = %[5]s WHERE %[6]s",
			t.text, from, scope[0].name, pick(g.dice, "id", "ref"), g.constant(smallKind, 0), g.comparison(scope))
	case n < 17:
		return fmt.Sprintf("DELETE %s FROM %[1]s JOIN %s ON %s = %[1]s.ref WHERE %[3]s = %[4]s", t.text, from, scope[0].name, g.constant(keyKind, 0))
	case n < 23:
		return "DELETE FROM " + t.text + " WHERE " + g.rowFilter(t.text, t, 80) + pick(g.dice, "", "", " ORDER BY id LIMIT 1", " RETURNING id")
	}
	target := t.text
	if g.dice.percent(10) && target == "a" {
		target = "va"
	}
	return "UPDATE " + pick(g.dice, "", "", "IGNORE ") + target + " SET " + g.assignments(target, t) + " WHERE " + g.rowFilter(target, t, 60) +
		pick(g.dice, " ORDER BY id", " ORDER BY id", " ORDER BY id DESC LIMIT 2")
}

func (g *generator) mysqlInsert(t *table) string {
	columns := t.writable
	if g.dice.percent(30) {
		columns = shuffled(g.dice, slices.Concat([]column{idColumn}, some(g.dice, 3, t.writable[1:])))
	}
	ids := shuffled(g.values, keyKind.values)[:pick(g.dice, 1, 1, 1, 2, 3)]
	text := fmt.Sprintf(" INTO %s (%s) VALUES %s", t.text, list(columns, columnName), g.rows(columns, ids))
	switch n := g.dice.IntN(10); {
	case n < 1:
		return "INSERT" + text
	case n < 6:
		return pick(g.dice, "REPLACE", "INSERT IGNORE") + text + pick(g.dice, "", "", " RETURNING id, n")
	case n < 8:
		return "INSERT" + text + " ON DUPLICATE KEY UPDATE " + g.assignments(t.text, t)
	default:
		return fmt.Sprintf("INSERT%s ON DUPLICATE KEY UPDATE %s = VALUES(%[2]s)", text, pick(g.dice, t.writable[1:]...).name)
	}
}

// mysqlSpelling rewrites what MySQL says in other words, or has no words for.
var mysqlSpelling = strings.NewReplacer(
	" NULLS FIRST", "", " NULLS LAST", "", "FULL JOIN", "LEFT JOIN", " AS text)", " AS char)", "count(*) FILTER (WHERE ", "sum(",
	" IS NOT DISTINCT FROM ", " <=> ", " IS DISTINCT FROM ", " <=> ", "RELEASE s", "RELEASE SAVEPOINT s",
	" COLLATE NOCASE", "", " COLLATE RTRIM", " + 0", " COLLATE BINARY", " IS NOT TRUE",
	" RENAME ", " RENAME COLUMN ", "DROP INDEX IF EXISTS i", "DO 0", "CREATE INDEX i", "CREATE OR REPLACE INDEX i",
)
