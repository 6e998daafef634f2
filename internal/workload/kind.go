package workload

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// maxID bounds every table's keys, so that writes keep meeting the rows that reads return.
const maxID = 12

// A kind is a column type, with the few values that the workload gives it.
type kind struct {
	declared string
	family   string // kinds of one family can be compared
	// fuzzy kinds have equal values that print differently, so it is not
	// defined which of them DISTINCT or max returns.
	fuzzy  bool
	values []value
}

// A value has a literal, and mostly also a form as a JSON argument.
type value struct{ literal, json string }

// bare values read the same in SQL and in JSON.
func bare(texts ...string) (values []value) {
	for _, text := range texts {
		values = append(values, value{text, text})
	}
	return values
}

func quoted(texts ...string) (values []value) {
	for _, text := range texts {
		values = append(values, value{"'" + strings.ReplaceAll(text, "'", "''") + "'", strconv.Quote(text)})
	}
	return values
}

func instant(literal, rfc3339 string) value {
	return value{literal, fmt.Sprintf(`{"time": %q}`, rfc3339)}
}

var (
	keyKind = &kind{declared: "int", family: "number", values: func() (values []value) {
		for id := range maxID {
			values = append(values, bare(strconv.Itoa(id+1))...)
		}
		return values
	}()}
	smallKind = &kind{declared: "int", family: "number", values: bare("0", "1", "2", "3")}

	integers = append(bare("-1", "0", "1", "2", "3"), value{"'2'", `"2"`}, value{"1.5", ""}, value{"2.0", "2.0"})
	decimals = append(bare("-1.5", "0", "1", "1.0", "1.005", "1.01", "1.50", "2"), quoted("1.00", "NaN")...)
	words    = quoted("", "a", "A", "a ", "ab", "b", "B", "é", "'", "1")
	moments  = append(quoted("2030-01-01", "2030-01-01 09:00", "2030-01-01 09:00+09", "2030-01-01 23:59:59.6", "2030-01-02"),
		instant("timestamptz '2030-01-01 00:00+00'", "2030-01-01T09:00:00+09:00"),
		instant("timestamp '2030-01-01 09:00'", "2030-01-01T09:00:00Z"),
		instant("date '2030-01-02'", "2030-01-02T00:00:00Z"))
	// SQLite lets any column hold any of these.
	anything = append(append(bare("0", "1", "1.0", "1.5", "2", "10"), quoted("", "1", "1.0", "01", "a", "A", "a ", "b")...),
		value{"x'61'", `{"hex": "61"}`}, value{"TRUE", "true"})
)

var kinds = map[Dialect][]*kind{
	Postgres: {
		{declared: "smallint", family: "number", values: integers},
		{declared: "bigint", family: "number", values: integers},
		{declared: "numeric(5,2)", family: "number", values: decimals},
		{declared: "numeric", family: "number", values: decimals, fuzzy: true},
		{declared: "float8", family: "number", values: append(quoted("-0", "Infinity"), decimals...), fuzzy: true},
		{declared: "text", family: "text", values: words},
		{declared: `text COLLATE "und-x-icu"`, family: "text", values: words},
		{declared: "varchar(2)", family: "text", values: words},
		{declared: "char(2)", family: "text", values: words},
		{declared: "bool", family: "bool", values: append(bare("true", "false"), quoted("t", "no")...)},
		{declared: "uuid", family: "uuid", values: quoted(
			"a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "A0EEBC999C0B4EF8BB6D6BB9BD380A11",
			"00000000-0000-0000-0000-000000000000", "{f0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11}")},
		{declared: "date", family: "time", values: moments},
		{declared: "timestamp", family: "time", values: moments},
		{declared: "timestamptz", family: "time", values: moments},
		{declared: "timestamptz(0)", family: "time", values: moments},
		{declared: "mood", family: "mood", values: quoted("low", "mid", "high")},
	},
	MySQL: mysqlKinds,
	SQLite: {
		{declared: "INTEGER", family: "number", values: anything},
		{declared: "INTEGER", family: "number", values: integers},
		{declared: "REAL", family: "number", values: anything},
		{declared: "NUMERIC", family: "number", values: anything},
		{declared: "BOOLEAN", family: "number", values: bare("true", "false", "0", "1", "2")},
		{declared: "TEXT", family: "number", values: anything},
		{declared: "VARCHAR(2)", family: "number", values: words},
		{declared: "TEXT COLLATE NOCASE", family: "number", values: words, fuzzy: true},
		{declared: "TEXT COLLATE RTRIM", family: "number", values: words, fuzzy: true},
		{declared: "INTEGER COLLATE NOCASE", family: "number", values: anything, fuzzy: true},
		{declared: "BLOB", family: "number", values: anything, fuzzy: true},
		{declared: "", family: "number", values: anything, fuzzy: true},
		{declared: "DATETIME", family: "number", values: append(quoted("2030-01-01", "2030-01-01 09:00:00", "2030-01-01T08:00:00Z"),
			instant("1893456000", "2030-01-01T09:00:00Z"))},
	},
}

// constant spells one of a kind's values, as a literal or as an argument.
// It is NULL nullPercent times in a hundred.
func (g *generator) constant(k *kind, nullPercent int) string {
	v := pick(g.values, k.values...)
	if g.values.percent(nullPercent) {
		v = value{"NULL", "null"}
	}
	return g.spell(v)
}

func (g *generator) spell(v value) string {
	if g.dice.percent(50) && v.json != "" && !g.inline {
		return "«" + v.json + "»"
	}
	return v.literal
}

var argument = regexp.MustCompile("«.*?»")

// bind turns the arguments that spell left in a statement into placeholders and a list.
func (g *generator) bind(statement string) string {
	var args []string
	statement = argument.ReplaceAllStringFunc(statement, func(arg string) string {
		args = append(args, strings.Trim(arg, "«»"))
		if g.postgres() {
			return "$" + strconv.Itoa(len(args))
		}
		return "?"
	})
	if len(args) == 0 {
		return statement
	}
	return statement + " <- [" + strings.Join(args, ", ") + "]"
}
