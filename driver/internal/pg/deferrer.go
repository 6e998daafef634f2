package pg

import (
	"context"
	"database/sql/driver"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/reason"
)

var _ dialect.Deferrer = (*session)(nil)

func spellTime(t time.Time) string {
	return "CAST('" + t.Format("2006-01-02 15:04:05.000000") + "+00' AS pg_catalog.timestamptz)"
}

var grammar = &dialect.Grammar{
	Placeholder: func(n int) string { return "$" + strconv.Itoa(n) },
	Begin:       "BEGIN ISOLATION LEVEL READ COMMITTED",
	Hurry:       "SELECT pg_catalog.set_config('lock_timeout', '1ms', true)",
	Now:         "(pg_catalog.date_part('epoch', pg_catalog.clock_timestamp()) * 1e6)::pg_catalog.int8",
	Clocks: map[string]func(time.Time) string{
		"now()": spellTime, "current_timestamp": spellTime,
		"transaction_timestamp()": spellTime, "statement_timestamp()": spellTime, "clock_timestamp()": spellTime,
	},
	Functions: []string{"coalesce", "greatest", "least"},
	Casts: map[string]bool{
		"int": true, "int4": true, "integer": true, "int8": true, "bigint": true,
		"smallint": false, "int2": false, "numeric": false, "float8": false, "text": false, "varchar": false, "bool": false, "boolean": false,
		"uuid": false, "date": false, "timestamp": false, "timestamptz": false, "inet": false, "json": false, "jsonb": false, "bytea": false,
	},
}

// Grammar implements dialect.Deferrer.
func (*session) Grammar() *dialect.Grammar { return grammar }

// Candidate implements dialect.Deferrer.
func (s *session) Candidate(ctx context.Context, step dialect.Step, hinted bool) (*dialect.Candidate, dialect.Refusal) {
	refuse := func(why reason.Reason) (*dialect.Candidate, dialect.Refusal) {
		return nil, dialect.Refusal{Reason: why}
	}
	src := s.dialect.source(step.Text)
	if !hinted && !src.hints.WriteBehind {
		return nil, dialect.Unmarked(src.hintErr)
	}
	t := lex(step.Text)
	if s.probe(ctx); s.tx.open || s.tx.unsure {
		return refuse(reason.Transaction)
	} else if !t.is(0, "update") || t.odd || !utf8.ValidString(step.Text) {
		return refuse(reason.NotKeyed)
	}
	analysed, err := s.Analyse(ctx, step.Text, step.Args, step.Prepared)
	st, _ := analysed.(*statement)
	switch {
	case err != nil || st.id == nil && !s.standby:
		return refuse(reason.NoCatalog)
	case s.standby || st.id.foreign || st.id.escapesStrings || st.renamed || st.rezoned || st.id.Others["default_transaction_read_only"] == "on":
		return refuse(reason.Session)
	case st.instructed:
		return refuse(reason.Argument)
	}
	c := &dialect.Candidate{View: st.id.view, Identity: s.writer(st.id), Tokens: make([]dialect.Token, len(t.list))}
	for i := range t.list {
		c.Tokens[i] = t.export(i, step.Args)
	}
	return c, dialect.Refusal{}
}

func (t *tokens) export(i int, args []driver.NamedValue) dialect.Token {
	out := dialect.Token{Text: t.raw(i), Name: t.name(i)}
	switch t.list[i].kind {
	case word:
		out.Kind = dialect.Word
	case quotedName:
		out.Kind = dialect.QuotedName
	case operator, punctuation:
		out.Kind = dialect.Symbol
	case plainString:
		out.Kind, out.Value = dialect.Literal, unquote(out.Text)
	case plainNumber:
		out.Kind, out.Value = dialect.Literal, plan.Number(out.Text)
	case parameter:
		if n, _ := strconv.Atoi(out.Text[1:]); n >= 1 && n <= len(args) && args[n-1].Name == "" {
			out.Kind, out.Index, out.Value = dialect.Argument, n-1, dialect.Plain(args[n-1].Value)
		}
	default:
	}
	out.Clock = readsClock(out.Value)
	return out
}

func (s *session) writer(id *identity) dialect.Identity {
	srv := s.monitor.server
	w := dialect.Identity{Database: "postgres " + srv.System + " " + srv.Database, Role: id.Role}
	for _, name := range []string{"TimeZone", "DateStyle", "IntervalStyle", "timezone_abbreviations", "lc_monetary"} {
		w.Settings = append(w.Settings, "SET "+name+" = "+quoteName(id.Settings[name]))
	}
	return w
}

// tiedSQL gives the columns of some tables that a unique index, an exclusion or a foreign key uses.
const tiedSQL = `SELECT json_agg(DISTINCT a.attname)::text FROM pg_attribute a
	WHERE a.attrelid IN (SELECT member::oid FROM json_array_elements_text($1::text::json) member) AND a.attnum > 0 AND (
		EXISTS (SELECT FROM pg_constraint k WHERE k.conrelid = a.attrelid AND k.contype IN ('f', 'p', 'u', 'x') AND a.attnum = ANY (k.conkey))
		OR EXISTS (SELECT FROM pg_index i WHERE i.indrelid = a.attrelid AND (i.indisunique OR i.indisexclusion) AND (a.attnum = ANY (i.indkey)
			OR EXISTS (SELECT FROM pg_depend d WHERE d.classid = 'pg_class'::regclass AND d.objid = i.indexrelid
				AND d.refclassid = 'pg_class'::regclass AND d.refobjid = a.attrelid AND d.refobjsubid = a.attnum))))`

// Target implements dialect.Deferrer.
func (s *session) Target(ctx context.Context, schema, name string) (*dialect.Target, dialect.Refusal) {
	refuse := func(why reason.Reason) (*dialect.Target, dialect.Refusal) {
		return nil, dialect.Refusal{Reason: why, Detail: name}
	}
	c := newCompiler(ctx, s, s.id)
	found, _ := c.resolve(qualifiedName{schema, name})
	if c.failed || s.id == nil {
		return refuse(reason.NoCatalog)
	} else if len(found) != 1 {
		return refuse(reason.NotPlain)
	}
	rel := found[0]
	switch {
	case rel.Kind != "r" && rel.Kind != "p" || rel.System || rel.Untracked || rel.RowSecurity || s.id.catalog.Redefined:
		return refuse(reason.NotPlain)
	case len(rel.Rules) > 0 || slices.ContainsFunc(rel.Triggers, func(t trigger) bool { return t.Type&triggerUpdate != 0 }):
		return refuse(reason.Trigger)
	case len(rel.Keys) == 0:
		return refuse(reason.NotKeyed)
	}
	members := make([]string, len(rel.Members))
	for i, oid := range rel.Members {
		members[i] = strconv.FormatInt(oid, 10)
	}
	var tied []string
	if s.monitor.ask(ctx, &tied, tiedSQL, toJSON(members)) != nil {
		return refuse(reason.NoCatalog)
	}
	tied = append(tied, rel.Partitioned...)

	info := c.table(rel)
	t := &dialect.Target{Name: info.Name, SQL: quoteName(rel.Name.schema) + "." + quoteName(rel.Name.name), Keys: rel.Keys, Columns: map[string]*dialect.Column{}}
	for i, col := range rel.Columns {
		t.Columns[col.Name] = &dialect.Column{
			Column: info.Columns[i], SQL: quoteName(col.Name), Exact: col.addsExactly(),
			Tied: slices.Contains(tied, col.Name) || slices.Contains(tied, ""),
		}
	}
	for _, g := range rel.Generated {
		t.Derived = append(t.Derived, g.Name)
		for _, from := range g.From {
			if col := t.Columns[from]; col != nil && slices.Contains(tied, g.Name) {
				col.Tied = true
			}
		}
	}
	// A row must have one name, whichever table of its family a write goes through, and their keys may differ.
	if t.Identify = "'one'"; !rel.Partial && len(rel.Members) == 1 {
		t.Identify = "ROW(" + strings.Join(quoteAll(slices.Sorted(slices.Values(rel.Keys[0]))), ", ") + ")::pg_catalog.text"
	}
	return t, dialect.Refusal{}
}

func quoteAll(names []string) []string {
	for i, name := range names {
		names[i] = quoteName(name)
	}
	return names
}

// addsExactly is false of a numeric whose scale is negative, which rounds each sum.
func (c *column) addsExactly() bool {
	const header, negativeScale = 4, 0x400
	return c.Builtin && (slices.Contains([]string{"int2", "int4", "int8"}, c.Type) || c.Type == "numeric" && (c.Modifier < 0 || (c.Modifier-header)&negativeScale == 0))
}

// Acknowledge implements dialect.Deferrer.
func (*session) Acknowledge(context.Context) driver.Result { return driver.RowsAffected(1) }

// Mature implements dialect.Deferrer.
func (s *session) Mature(ctx context.Context) error {
	if err := s.enlist(ctx); err != nil {
		s.Failed(err)
		return err
	}
	return s.roster.peers().Mature(ctx, s.enlistment.since)
}

// Dedicate implements dialect.Deferrer.
func (s *session) Dedicate(ctx context.Context) (dialect.Identity, error) {
	id, err := s.identify(ctx)
	if id == nil {
		return dialect.Identity{}, errors.Join(err, errNoAnswer)
	}
	return s.writer(id), nil
}

// A flush waits for a lock too briefly to make anyone the victim of a deadlock, and
// keeps none for long if its host vanishes. The settings are local, so that they cannot leak through a pooler.
const markerSQL = `SELECT pg_catalog.json_build_array(pg_catalog.set_config('lock_timeout', '25ms', true),
	pg_catalog.set_config('statement_timeout', '0', true), pg_catalog.set_config('idle_in_transaction_session_timeout', '20s', true),
	` + install.PostgresMarker + `($1::pg_catalog.text, $2::pg_catalog.text, $3::pg_catalog.text))::pg_catalog.text`

// Marker implements dialect.Deferrer.
func (s *session) Marker(ctx context.Context, verb dialect.MarkerVerb, id, mark string) (string, error) {
	var values [4]string
	err := s.dialect.askJSON(ctx, s.conn, &values, markerSQL, string(verb), id, mark)
	if err != nil {
		s.Failed(err)
	}
	return values[len(values)-1], err
}

// Judge implements dialect.Deferrer.
func (s *session) Judge(err error) (dialect.Fault, string) {
	e, sent := s.dialect.client.ServerError(err)
	fault := dialect.Refused
	switch class := e.Code[:min(2, len(e.Code))]; {
	case !sent:
		return dialect.Unsent, ""
	case e.Code == "25006":
		fault = dialect.ReadOnly
	case e.Code == "55P03" || class == "40":
		fault = dialect.Blocked
	case slices.Contains([]string{"3F000", "42P01", "42883"}, e.Code):
		fault = dialect.Missing
	case slices.Contains([]string{"08", "25", "26", "28", "53", "57", "58", "72", "F0", "XX"}, class), e.Code == "55006":
		fault = dialect.Passing
	}
	return fault, "SQLSTATE " + e.Code
}

// listTables is called once a text has been compiled.
func (c *compiler) listTables() {
	for _, oid := range slices.Sorted(maps.Keys(c.tables)) {
		c.out.tables = append(c.out.tables, c.tables[oid].Name)
	}
}
