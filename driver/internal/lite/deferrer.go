package lite

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/sqlc-dev/meyer/token"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/reason"
)

var _ dialect.Deferrer = (*session)(nil)

func spellTime(t time.Time) string    { return t.Format("'2006-01-02 15:04:05'") }
func spellSeconds(t time.Time) string { return strconv.FormatInt(t.Unix(), 10) }

const databasePrefix = "sqlite "

var grammar = &dialect.Grammar{
	Placeholder: func(int) string { return "?" },
	Begin:       "BEGIN IMMEDIATE",
	Clocks: map[string]func(time.Time) string{
		"current_timestamp": spellTime, "datetime('now')": spellTime, "datetime()": spellTime,
		"unixepoch()": spellSeconds, "unixepoch('now')": spellSeconds,
		"strftime('%s','now')": func(t time.Time) string { return "'" + spellSeconds(t) + "'" },
	},
	Functions: []string{"coalesce", "ifnull", "max", "min"},
	// Any column can hold a float, and an integer that overflows becomes one.
	Summable: func(column string) string {
		return fmt.Sprintf("(%s IS NULL OR typeof(%[1]s) = 'integer' AND %[1]s BETWEEN -(1 << 62) AND 1 << 62)", column)
	},
	Moved: func(database string) bool {
		path, ours := strings.CutPrefix(database, databasePrefix)
		_, err := os.Stat(path)
		return ours && errors.Is(err, fs.ErrNotExist)
	},
}

// Grammar implements dialect.Deferrer.
func (*session) Grammar() *dialect.Grammar { return grammar }

// outwaitFlushes keeps a flush, which the program does not know of, from failing its statements as busy.
func (s *session) outwaitFlushes(ctx context.Context) error {
	if s.dialect.store.Options().Journal == "" {
		return nil
	}
	timeout, err := s.pragma(ctx, "busy_timeout")
	if timeout == "0" {
		_, err = s.pragma(ctx, "busy_timeout = 5000")
	}
	return err
}

// quirks are what write-behind needs to know of an identity besides.
type quirks struct {
	of *identity
	// temporary is set if it has temporary objects, and triggers if any is a trigger.
	temporary, triggers bool
	// apart is set if another connection could not make its writes for it.
	apart  bool
	writer dialect.Identity
}

func (s *session) quirks(ctx context.Context, id *identity) quirks {
	if s.quirked.of == id {
		return s.quirked
	}
	q := quirks{of: id, writer: s.writer()}
	databases, err := dialect.Ask(ctx, s.conn, "PRAGMA database_list")
	if slices.ContainsFunc(databases, func(row []string) bool { return row[1] == "temp" }) {
		var kinds [][]string
		kinds, err = dialect.Ask(ctx, s.conn, "SELECT DISTINCT type FROM temp.sqlite_master")
		q.temporary, q.triggers = len(kinds) > 0, slices.ContainsFunc(kinds, func(row []string) bool { return row[0] == "trigger" })
	}
	for name, usual := range map[string]string{"query_only": "0", "ignore_check_constraints": "0", "main.locking_mode": "normal"} {
		value, failed := s.pragma(ctx, name)
		q.apart, err = q.apart || value != usual, errors.Join(err, failed)
	}
	if err != nil {
		return quirks{temporary: true, apart: true}
	}
	s.quirked = q
	return q
}

// Candidate implements dialect.Deferrer.
func (s *session) Candidate(ctx context.Context, step dialect.Step, hinted bool) (*dialect.Candidate, dialect.Refusal) {
	refuse := func(why reason.Reason, detail string) (*dialect.Candidate, dialect.Refusal) {
		return nil, dialect.Refusal{Reason: why, Detail: detail}
	}
	src := s.dialect.source(step.Text)
	if !hinted && !src.hints.WriteBehind {
		return nil, dialect.Unmarked(src.hintErr)
	}
	switch s.probe(); {
	case s.refusal() != "":
		return refuse(reason.Transaction, "")
	case src.verb != "update" || !utf8.ValidString(step.Text):
		return refuse(reason.NotKeyed, "")
	case s.attached[0].path == "":
		return refuse(reason.NotPlain, "the database is in memory")
	}
	id, err := s.identify(ctx)
	if err != nil {
		return refuse(reason.NoCatalog, "")
	}
	q := s.quirks(ctx, id)
	if q.triggers {
		return refuse(reason.Trigger, "a temporary one")
	} else if q.apart {
		return refuse(reason.Session, "")
	}
	return &dialect.Candidate{View: id.view, Identity: q.writer, Tokens: s.export(ctx, step)}, dialect.Refusal{}
}

func (s *session) export(ctx context.Context, step dialect.Step) []dialect.Token {
	t, _ := lex(step.Text)
	out := make([]dialect.Token, len(t.list))
	var parameters []parameter
	var places []int
	for i, tok := range t.list {
		raw := t.raw(i)
		switch out[i].Text = raw; {
		case tok.Kind == token.STRING:
			out[i].Kind, out[i].Value = dialect.Literal, unquote(raw)
		case tok.Kind == token.INTEGER || tok.Kind == token.FLOAT:
			out[i].Kind, out[i].Value = dialect.Literal, plan.Number(raw)
		case tok.Kind == token.VARIABLE:
			parameters, places = append(parameters, number(raw, parameters)), append(places, i)
		case raw == "" || tok.Kind == token.BLOB || tok.Kind == token.QNUMBER || tok.Kind == token.ILLEGAL:
		case strings.ContainsAny(raw[:1], "\"`["):
			out[i].Kind, out[i].Name = dialect.QuotedName, t.word(i)
		case raw[0]|0x20 >= 'a' && raw[0]|0x20 <= 'z' || raw[0] == '_' || raw[0] >= utf8.RuneSelf:
			out[i].Kind, out[i].Name = dialect.Word, t.word(i)
		default:
			out[i].Kind = dialect.Symbol
		}
	}
	// Binding the arguments' places in their stead shows which each parameter takes.
	indexes := slices.Clone(step.Args)
	for i := range indexes {
		indexes[i].Value = int64(i)
	}
	for i, place := range bind(parameters, indexes).Arguments {
		if index, ok := place.(int64); ok {
			tok := &out[places[i]]
			tok.Kind, tok.Index, tok.Value = dialect.Argument, int(index), s.bound(ctx, dialect.Plain(step.Args[index].Value))
		}
	}
	return out
}

// number reads a parameter, and numbers it as SQLite does.
func number(raw string, before []parameter) parameter {
	p := parameter{sigil: raw[0], name: raw[1:]}
	if p.sigil == '?' {
		p.number, _ = strconv.Atoi(p.name)
		p.name = ""
	}
	if p.number > 0 {
		return p
	}
	for _, other := range before {
		if p.name != "" && other.sigil == p.sigil && other.name == p.name {
			return other
		}
		p.number = max(p.number, other.number)
	}
	p.number++
	return p
}

// bound returns an argument as SQLite is given it.
func (s *session) bound(ctx context.Context, value any) any {
	t, isTime := value.(time.Time)
	if !isTime {
		return value
	}
	value = s.boundTime(ctx, t)
	if digits, isNumber := value.(plan.Number); isNumber {
		return parseNumber(string(digits))
	}
	return value
}

// Target implements dialect.Deferrer.
func (s *session) Target(ctx context.Context, schema, name string) (*dialect.Target, dialect.Refusal) {
	refuse := func(why reason.Reason) (*dialect.Target, dialect.Refusal) {
		return nil, dialect.Refusal{Reason: why, Detail: name}
	}
	c := &compiler{ctx: ctx, session: s, id: s.id}
	a, rel := c.resolve(schema, name)
	if c.err != nil {
		return refuse(reason.NoCatalog)
	} else if a != s.attached[0] || rel.table == nil {
		return refuse(reason.NotPlain)
	}
	var err error
	ask := func(query string, args ...any) (rows [][]string) {
		if err == nil {
			rows, err = dialect.Ask(ctx, s.conn, query, args...)
		}
		return rows
	}
	t := &dialect.Target{Name: rel.table.Name, SQL: "main." + quoteName(name), Keys: slices.Clone(rel.table.Keys), Columns: map[string]*dialect.Column{}}
	for _, col := range rel.table.Columns {
		typ, _ := col.Type.(columnType)
		t.Columns[col.Name] = &dialect.Column{Column: col, SQL: quoteName(col.Name), Exact: typ.affinity == numericAffinity || typ.affinity == noAffinity}
	}
	for alias, col := range rel.table.Hidden {
		t.Columns[alias] = &dialect.Column{Column: col, SQL: alias, Tied: true}
	}
	for _, o := range ask("SELECT type, name, sql FROM main.sqlite_master WHERE tbl_name = ? COLLATE NOCASE AND sql IS NOT NULL", name) {
		words := namesIn(o[2])
		switch event := slices.IndexFunc(words, func(w string) bool { return w == "on" }); {
		case o[0] == "table" && (slices.Contains(words, "conflict") || t.Columns["true"] != nil || t.Columns["false"] != nil):
			return refuse(reason.NotPlain)
		case o[0] == "trigger" && !install.IsSQLiteTrigger(o[1], o[2]) && (event < 0 || !slices.Contains([]string{"insert", "delete"}, words[event-1])):
			return refuse(reason.Trigger)
		case o[0] == "index" && slices.Contains(words, "unique"): // it may have expressions, and a condition
			tie(t, words...)
		}
	}
	for _, row := range ask(`SELECT "from" FROM pragma_foreign_key_list(?, 'main')`, name) {
		tie(t, fold(row[0]))
	}
	for _, index := range ask(`SELECT name, partial FROM pragma_index_list(?, 'main') WHERE "unique"`, name) {
		var key []string
		for _, row := range ask("SELECT name FROM pragma_index_info(?, 'main')", index[0]) {
			key = append(key, fold(row[0]))
		}
		if tie(t, key...); index[1] == "0" && !slices.Contains(key, "") {
			t.Keys = append(t.Keys, key)
		}
	}
	tie(t, rel.table.Keys[0]...)
	for _, row := range ask("SELECT name FROM pragma_table_xinfo(?, 'main') WHERE hidden > 1", name) {
		if t.Derived = append(t.Derived, fold(row[0])); t.Columns[fold(row[0])].Tied {
			return refuse(reason.KeyColumn)
		}
	}
	if err != nil {
		return refuse(reason.NoCatalog)
	}
	t.Identify = identifier(t, rel.table)
	return t, dialect.Refusal{}
}

func tie(t *dialect.Target, names ...string) {
	for _, name := range names {
		if col := t.Columns[name]; col != nil {
			col.Tied = true
		}
	}
}

// identifier prefers the primary key to the rowid, which VACUUM may change.
func identifier(t *dialect.Target, table *plan.Table) string {
	parts := []string{"''"}
	for _, name := range table.Keys[0] {
		if name != rowid {
			parts = append(parts, "quote("+t.Columns[name].SQL+")")
		} else if i := slices.IndexFunc(rowidAliases, func(alias string) bool { return table.Hidden[alias].Name == rowid }); i >= 0 {
			parts = append(parts, rowidAliases[i])
		}
	}
	return strings.Join(parts, " || ',' || ")
}

// An acknowledgement is a result, as the inner driver gives one.
type acknowledgement int64

func (a acknowledgement) LastInsertId() (int64, error) { return int64(a), nil }
func (acknowledgement) RowsAffected() (int64, error)   { return 1, nil }

// Acknowledge implements dialect.Deferrer.
func (s *session) Acknowledge(ctx context.Context) driver.Result {
	var id int64
	if rows, _ := dialect.Ask(ctx, s.conn, "SELECT last_insert_rowid()"); len(rows) > 0 { // it reads no file
		id, _ = strconv.ParseInt(rows[0][0], 10, 64)
	}
	return acknowledgement(id)
}

// Mature implements dialect.Deferrer.
func (s *session) Mature(ctx context.Context) error { return s.attached[0].roster.mature(ctx) }

// Dedicate implements dialect.Deferrer. Nothing interrupts SQLite's waiting, so it waits in short spells.
func (s *session) Dedicate(ctx context.Context) (dialect.Identity, error) {
	if mode, err := s.pragma(ctx, "main.locking_mode"); mode != "normal" {
		return dialect.Identity{}, errors.Join(err, errors.New("sqlcache: a second connection would lock the first out"))
	}
	_, err := s.pragma(ctx, "busy_timeout = 50")
	return s.writer(), err
}

func (s *session) writer() dialect.Identity {
	path := s.attached[0].path
	if resolved, err := filepath.EvalSymlinks(path); err == nil && path != "" {
		path = resolved
	}
	return dialect.Identity{Database: databasePrefix + path}
}

var markerSQL = map[dialect.MarkerVerb]string{
	dialect.MarkerAdd:  "INSERT INTO main." + install.SQLiteMarkers + " (id, mark) VALUES (?1, ?2)",
	dialect.MarkerLock: "SELECT mark FROM main." + install.SQLiteMarkers + " WHERE id = ?1 AND ?2 = ''",
	dialect.MarkerSet:  "UPDATE main." + install.SQLiteMarkers + " SET mark = ?2, at = CURRENT_TIMESTAMP WHERE id = ?1",
	dialect.MarkerDrop: "DELETE FROM main." + install.SQLiteMarkers + " WHERE id = ?1 AND ?2 = ''",
}

// Marker implements dialect.Deferrer.
func (s *session) Marker(ctx context.Context, verb dialect.MarkerVerb, id, mark string) (string, error) {
	if verb != dialect.MarkerLock { // a query's commit would come when its rows are closed
		_, err := s.conn.ExecContext(ctx, markerSQL[verb], []driver.NamedValue{{Ordinal: 1, Value: id}, {Ordinal: 2, Value: mark}})
		return mark, err
	}
	rows, err := dialect.Ask(ctx, s.conn, markerSQL[verb], id, mark)
	if len(rows) == 0 {
		return "", err
	}
	return rows[0][0], err
}

// Judge implements dialect.Deferrer.
func (*session) Judge(err error) (dialect.Fault, string) {
	const primary = 0xff
	e, sent := errors.AsType[*sqlite.Error](err)
	if !sent {
		return dialect.Unsent, ""
	}
	fault := dialect.Passing
	switch e.Code() & primary {
	case sqlite3.SQLITE_READONLY:
		fault = dialect.ReadOnly
	case sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED:
		fault = dialect.Blocked
	case sqlite3.SQLITE_CONSTRAINT, sqlite3.SQLITE_MISMATCH, sqlite3.SQLITE_TOOBIG, sqlite3.SQLITE_RANGE, sqlite3.SQLITE_AUTH, sqlite3.SQLITE_ERROR:
		if fault = dialect.Refused; strings.Contains(e.Error(), "no such table") {
			fault = dialect.Missing
		}
	}
	return fault, "SQLite error " + strconv.Itoa(e.Code())
}
