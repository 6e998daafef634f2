package my

import (
	"context"
	"database/sql/driver"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/go-sql-driver/mysql"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
)

var _ dialect.Deferrer = (*session)(nil)

var grammar = &dialect.Grammar{
	Placeholder:   func(int) string { return "?" },
	Begin:         "START TRANSACTION",
	Now:           "CAST(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)) AS BINARY)",
	Clocks:        clockSpellings(),
	Functions:     []string{"coalesce", "ifnull", "greatest", "least"},
	CountsChanges: true,
}

func clockSpellings() map[string]func(time.Time) string {
	all := map[string]func(time.Time) string{"unix_timestamp()": func(t time.Time) string { return strconv.FormatInt(t.Unix(), 10) }}
	for _, precision := range []string{"", "()", "(3)", "(6)"} {
		digits, _ := strconv.Atoi(strings.Trim(precision, "()"))
		fraction := strings.TrimSuffix("."+strings.Repeat("0", digits), ".")
		local := func(t time.Time) string { return fmt.Sprintf("FROM_UNIXTIME(%d%s)", t.Unix(), t.Format(fraction)) }
		if all["current_timestamp"+precision] = local; precision != "" {
			all["now"+precision] = local
		}
		all["utc_timestamp"+precision] = func(t time.Time) string { return "TIMESTAMP '" + t.Format("2006-01-02 15:04:05"+fraction) + "'" }
	}
	return all
}

// Grammar implements dialect.Deferrer.
func (*session) Grammar() *dialect.Grammar { return grammar }

// findsRows reports whether a DSN has the server count the rows that an UPDATE finds.
func findsRows(dsn *string) bool {
	if dsn == nil {
		return false
	}
	config, err := mysql.ParseDSN(*dsn)
	return err == nil && config.ClientFoundRows
}

// A writer is what write-behind needs to know of a session's settings besides.
type writer struct {
	of *settings
	dialect.Identity
	readOnly bool
}

func (s *session) askWriter(ctx context.Context, set *settings) (w writer, err error) {
	if s.writer.of == set {
		return s.writer, nil
	}
	srv := s.monitor.server
	readOnly := strings.Replace(srv.settingNames()[2], "isolation", "read_only", 1)
	v, err := askValues(ctx, s.conn, readOnly, "CURRENT_ROLE()", "@@time_zone", "@@collation_connection", "@@div_precision_increment", "@@port", "@@datadir")
	if err != nil {
		return w, err
	}
	// The host's name is left out, since a container has a new one each time.
	w = writer{of: set, readOnly: isOn(v[0]), Identity: dialect.Identity{Database: fmt.Sprintf("mysql %s %s %s", v[5], v[6], srv.database), Role: srv.login + " " + v[1]}}
	w.Settings = []string{fmt.Sprintf("SET sql_mode = X'%x', time_zone = X'%x', collation_connection = X'%x', div_precision_increment = %s", set.sqlMode, v[2], v[3], v[4])}
	s.writer = w
	return w, nil
}

// Candidate implements dialect.Deferrer.
func (s *session) Candidate(ctx context.Context, step dialect.Step, hinted bool) (*dialect.Candidate, dialect.Refusal) {
	refuse := func(why reason.Reason, detail string) (*dialect.Candidate, dialect.Refusal) {
		return nil, dialect.Refusal{Reason: why, Detail: detail}
	}
	if src := s.dialect.source(step.Text, s.mode); !hinted && !src.hints.WriteBehind {
		return nil, dialect.Unmarked(src.hintErr)
	}
	analysed, _ := s.Analyse(ctx, step.Text, step.Args, step.Prepared) // it has no error to give
	st, t := analysed.(*statement), lex(step.Text, s.mode)
	switch {
	case s.tx.open || s.tx.unsure || s.tx.primed || s.locked:
		return refuse(reason.Transaction, "")
	case !t.is(0, "update") || t.odd != "" || t.trailed || !utf8.ValidString(step.Text):
		return refuse(reason.NotKeyed, "")
	case st.id == nil:
		return refuse(reason.NoCatalog, "")
	case s.temporary != nil && slices.ContainsFunc(written(t, st.id.database), func(n name) bool { return s.isTemporary(ctx, n, true) }):
		return refuse(reason.NotPlain, "")
	case !hasMode(st.id.sqlMode, "STRICT_TRANS_TABLES", "STRICT_ALL_TABLES"): // it would clamp each sum
		return refuse(reason.Session, "sql_mode is not strict")
	}
	w, err := s.askWriter(ctx, st.id.settings)
	if err != nil || w.readOnly || st.outdated || st.id.foreign || !st.id.unicode || st.id.catalog.facts.replica || hasMode(st.id.sqlMode, otherGrammars...) {
		return refuse(reason.Session, "")
	}
	c := &dialect.Candidate{View: st.id.view, Identity: w.Identity, CountsChanges: !s.dialect.findsRows, Tokens: make([]dialect.Token, len(t.list))}
	for i, tok := range t.list {
		c.Tokens[i] = s.export(t, tok, step)
	}
	// A table's name may keep its case, and a column's never does.
	for i := 1; i < len(t.list) && !t.is(i, "set"); i++ {
		c.Tokens[i].Name = t.list[i].text
	}
	return c, dialect.Refusal{}
}

func written(t *tokens, database string) []name {
	n, _ := t.nameAt(1)
	if n.database == "" {
		n.database = database
	}
	return []name{n}
}

func (s *session) export(t *tokens, tok token, step dialect.Step) dialect.Token {
	out := dialect.Token{Text: step.Text[tok.start:min(tok.end, len(step.Text))], Name: strings.ToLower(tok.text)}
	switch {
	case tok.kind == symbol:
		out.Kind = dialect.Symbol
	case tok.kind == identifier && tok.key != "":
		out.Kind = dialect.Word
	case tok.kind == identifier:
		out.Kind = dialect.QuotedName
	case tok.kind == literal:
		switch out.Value = t.literals[tok.index]; out.Value.(type) {
		case string, plan.Number:
			out.Kind = dialect.Literal
		}
	case tok.kind == argument && tok.index < len(step.Args) && step.Args[tok.index].Name == "":
		out.Kind, out.Index, out.Value = dialect.Argument, tok.index, s.dialect.sent(dialect.Plain(step.Args[tok.index].Value))
	}
	return out
}

// Target implements dialect.Deferrer.
func (s *session) Target(ctx context.Context, database, object string) (*dialect.Target, dialect.Refusal) {
	refuse := func(why reason.Reason) (*dialect.Target, dialect.Refusal) {
		return nil, dialect.Refusal{Reason: why, Detail: object}
	}
	c := newCompiler(ctx, s.monitor, s.id)
	table := c.table(name{database, object})
	switch {
	case c.failed || s.id == nil:
		return refuse(reason.NoCatalog)
	case table == nil || !table.tracked():
		return refuse(reason.NotPlain)
	case !table.schema.revealed:
		return nil, dialect.Refusal{Reason: reason.Trigger, Detail: "the login cannot see whether it has, for want of TRIGGER on the whole database"}
	case slices.ContainsFunc(table.triggers, func(tr trigger) bool { return tr.on == odg.Update }),
		slices.ContainsFunc(table.columns, func(col *column) bool { return col.follows && col.generation == "" }):
		return refuse(reason.Trigger)
	}
	t := &dialect.Target{Name: c.graphName(table), SQL: table.quoted(), Columns: map[string]*dialect.Column{}}
	var tied []string
	for _, k := range table.keys {
		if tied = append(tied, k.columns...); !k.partial {
			t.Keys = append(t.Keys, k.columns)
		}
	}
	for _, k := range table.parents {
		tied = append(tied, k.to...)
	}
	for _, k := range table.children {
		tied = append(tied, k.from...)
	}
	for _, col := range table.columns {
		if col.generation != "" && slices.Contains(tied, col.name) || slices.Contains(tied, "") {
			return refuse(reason.KeyColumn)
		} else if col.generation != "" {
			t.Derived = append(t.Derived, col.name)
		}
		t.Columns[col.name] = &dialect.Column{
			Column: plan.Column{Name: col.name, Type: col.scalar}, SQL: quote(col.name), NotNull: !col.nullable,
			Exact: col.scalar.family == integers || col.scalar.family == decimals, Tied: slices.Contains(tied, col.name),
		}
		if col.scalar.family == opaque {
			t.Columns[col.name].Type = nil
		}
	}
	if len(t.Keys) == 0 {
		return refuse(reason.NotKeyed)
	}
	// The catalog lists keys and their columns in no order, and every session must choose alike.
	var parts []string
	for _, column := range slices.Compact(slices.Sorted(slices.Values(slices.Concat(t.Keys...)))) {
		parts = append(parts, "HEX(CAST("+quote(column)+" AS BINARY))")
	}
	t.Identify = "CAST(CONCAT_WS(',', " + strings.Join(parts, ", ") + ") AS BINARY)"
	return t, dialect.Refusal{}
}

// An acknowledgement is a result, as the inner driver gives one.
type acknowledgement struct{}

func (acknowledgement) LastInsertId() (int64, error) { return 0, nil }
func (acknowledgement) RowsAffected() (int64, error) { return 1, nil }

// Acknowledge implements dialect.Deferrer.
func (s *session) Acknowledge(context.Context) driver.Result {
	s.lastHit.text = ""
	return acknowledgement{}
}

// Mature implements dialect.Deferrer.
func (s *session) Mature(ctx context.Context) error { return s.mature(ctx) }

// Dedicate implements dialect.Deferrer. InnoDB may choose either party to a
// deadlock as its victim, so a flush waits for a row as little as the server allows.
func (s *session) Dedicate(ctx context.Context) (dialect.Identity, error) {
	_, err := s.conn.ExecContext(ctx, "SET autocommit = 1, completion_type = 0, innodb_lock_wait_timeout = 0, lock_wait_timeout = 1, sql_select_limit = DEFAULT, @@"+
		s.monitor.server.timeLimit()+" = 0", nil)
	if err != nil {
		return dialect.Identity{}, err
	}
	set := s.askSettings(ctx)
	if set == nil {
		return dialect.Identity{}, problem("the session's settings cannot be read")
	}
	w, err := s.askWriter(ctx, set)
	return w.Identity, err
}

// Marker implements dialect.Deferrer.
func (s *session) Marker(ctx context.Context, verb dialect.MarkerVerb, id, mark string) (string, error) {
	rows, err := dialect.Ask(ctx, s.conn, fmt.Sprintf("CALL %s('%s', '%s', '%s')", install.MySQLMarker, verb, id, mark))
	if len(rows) == 0 {
		return "", err
	}
	return rows[0][0], err
}

// Judge implements dialect.Deferrer.
func (*session) Judge(err error) (dialect.Fault, string) {
	const lockWait, deadlock, noDatabase, noTable, noRoutine = 1205, 1213, 1046, 1146, 1305
	number, sent := serverError(err)
	fault := dialect.Passing
	switch {
	case !sent:
		return dialect.Unsent, ""
	case slices.Contains(readOnlyErrors, number):
		fault = dialect.ReadOnly
	case number == lockWait || number == deadlock:
		fault = dialect.Blocked
	case number == noDatabase || number == noTable || number == noRoutine:
		fault = dialect.Missing
	case !slices.Contains(passingErrors, number):
		fault = dialect.Refused
	}
	return fault, cause(err)
}

var readOnlyErrors = []uint16{1290, 1792, 1836}

// passingErrors are those of a server that is full, short of something, shutting down or interrupted.
var passingErrors = []uint16{
	3, 1021, 1026, 1030, 1037, 1038, 1040, 1041, 1045, 1047, 1053, 1105, 1114, 1135, 1158, 1159, 1160, 1161, 1180, 1181, 1197, 1203, 1206, 1220, 1223, 1226,
	1317, 1412, 1461, 1598, 1615, 1637, 1927, 1969, 3024, 3100, 3101, 4031,
}
