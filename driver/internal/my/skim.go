package my

import (
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/reason"
)

// maxVisits bounds the views, routines and tables that one statement leads to.
const maxVisits = 1024

// skim finds, from tokens alone, what a text reads and calls and, if asked, what it writes.
func (c *compiler) skim(t *tokens, writes bool) {
	out := c.out
	found, ok := t.references()
	if !ok || t.odd != "" || len(c.visited) > maxVisits {
		out.verdict.Refuse(reason.Unparsed, "")
		out.widen(reason.Unparsed)
	}
	tableEnds := map[int]bool{}
	for _, r := range found {
		if tableEnds[r.end] = true; r.written && writes {
			c.writeAnyhow(r)
		}
		c.readAnyhow(r)
	}
	for i, tok := range t.list {
		switch {
		case tok.kind == variable:
			out.verdict.Refuse(reason.Volatile, "a variable")
		case tok.key == "call":
			n, end := t.nameAt(i + 1)
			c.callStored("PROCEDURE", n)
			tableEnds[end] = true
		case tok.kind != identifier:
		case t.is(i+1, "(") && !tableEnds[i+1] && !t.is(i-1, "as") && !t.definesQuery(i):
			c.call(t, i)
		default:
			c.keyword(t, i)
		}
	}
	if c.takesToday(t) {
		out.verdict.Doubt(reason.Clock, "a time of day may be given today's date")
	}
}

func (c *compiler) keyword(t *tokens, i int) {
	switch verdict, key := &c.out.verdict, t.list[i].key; {
	case clockWords[key]:
		verdict.Doubt(reason.Clock, key)
	case key == "current_user" || key == "current_role":
		verdict.Doubt(reason.Volatile, key)
	case key == "for" && t.is(i+1, "update", "share"), key == "lock":
		verdict.Refuse(reason.Locking, "")
	case key == "into", key == "procedure", key == "sql_calc_found_rows", key == "value" && t.is(i+1, "for"), key == "examined":
		verdict.Refuse(reason.Volatile, strings.ToUpper(key))
	}
}

// takesToday reports whether a text has both a time of day and something that wants a date.
func (c *compiler) takesToday(t *tokens) bool {
	var timeOfDay, date bool
	var dated []string
	// These bring their operands to one type, wherever they stand.
	merges := t.has("case", "coalesce", "decode_oracle", "except", "greatest", "if", "ifnull", "intersect", "least", "nullif", "nvl", "nvl2", "union")
	all := t.has("union", "except", "intersect") && t.has("*")
	for _, table := range c.tables {
		for _, col := range table.columns {
			if family := col.scalar.family; family >= dates && family <= timestamps {
				dated = append(dated, col.name)
			}
			timeOfDay = timeOfDay || col.timeOfDay && (all || t.names(col.name, false))
		}
	}
	for i, tok := range t.list {
		timeOfDay = timeOfDay || timeMakers[tok.key] && (t.is(i+1, "(") || t.is(i-1, "as"))
		date = date || dateTakers[tok.key] && (t.is(i+1, "(") || t.is(i-1, "as") || t.is(i+1, ")"))
	}
	return timeOfDay && (date || slices.ContainsFunc(dated, func(name string) bool { return all || t.names(name, !merges) }))
}

// names reports whether a column's name appears, and with compared, whether beside something other than a constant.
func (t *tokens) names(column string, compared bool) bool {
	isOperator := func(i int) bool { return t.is(i, "=", "<", ">", "<=", ">=", "<>", "!=", "<=>", "between", "in") }
	for i, tok := range t.list {
		if tok.kind != identifier || !strings.EqualFold(tok.text, column) {
			continue
		}
		first := i
		for t.is(first-1, ".") {
			first -= 2
		}
		if !compared || isOperator(i+1) && t.at(i+2).kind == identifier || isOperator(first-1) && t.at(first-2).kind != literal {
			return true
		}
	}
	return false
}

// call takes in the function whose name ends at i.
func (c *compiler) call(t *tokens, i int) {
	out, tok := c.out, t.list[i]
	n := name{object: tok.text}
	if t.is(i-1, ".") {
		n.database = t.at(i - 2).text
	}
	// With a space before the bracket, some built-in names mean a stored function.
	switch key := tok.key; {
	case key == "" || !keywords[key] && !c.printed && c.hasRoutine("FUNCTION", n):
		c.callStored("FUNCTION", n)
	case clockWords[key] || clockFunctions[key] || key == "unix_timestamp" && t.is(i+2, ")"):
		out.verdict.Doubt(reason.Clock, key)
	case stateful[key]:
		out.verdict.Refuse(reason.Volatile, key)
		out.releasesLocks = out.releasesLocks || key == "release_all_locks"
	case varying[key]:
		out.verdict.Doubt(reason.Volatile, key)
	case bracketed[key] || repeatable[key] || aggregates[key] || selectOptions[key]:
	case c.printed || c.why == reason.WholeTable && c.id != nil && c.id.alike && (c.database == "" || c.schemaOf(n) != nil):
		// A stored function that the session could call would be in the catalog.
		out.verdict.Refuse(reason.OpaqueFunction, key)
	default:
		c.opaqueCode(reason.OpaqueFunction, key)
	}
}

func (c *compiler) hasRoutine(kind string, n name) bool {
	s := c.schemaOf(n)
	return s != nil && s.routines[routine{kind, strings.ToLower(n.object)}]
}

func (c *compiler) callStored(kind string, n name) {
	c.out.verdict.Refuse(reason.OpaqueFunction, n.object)
	if n = c.qualify(n); c.hasRoutine(kind, n) {
		c.runCode(kind, n, reason.Function)
	} else if kind == "PROCEDURE" {
		c.opaqueProcedure()
	} else {
		c.opaqueCode(reason.OpaqueFunction, n.object)
	}
}

// opaqueCode is for a function or trigger that may do whatever those can.
func (c *compiler) opaqueCode(why reason.Reason, detail string) {
	out := c.out
	out.verdict.Refuse(why, detail)
	out.widen(why)
	out.altersSession, out.makesTemporary, out.releasesLocks = true, true, true
}

// opaqueProcedure allows for DDL and COMMIT, which are open only to a procedure that the user calls.
func (c *compiler) opaqueProcedure() {
	if c.out.control == script {
		c.out.giveUp(reason.OpaqueFunction, "")
	}
	c.opaqueCode(reason.OpaqueFunction, "")
}

func (c *compiler) runCode(kind string, n name, why reason.Reason) {
	if !c.visit([2]any{kind, n}) {
		return
	}
	out := c.out
	out.runsCode = true
	body, err := c.id.catalog.body(c.ctx, kind, n)
	c.failed = c.failed || err != nil
	if body == nil || slices.ContainsFunc(body.list, func(tok token) bool { return definers[tok.key] || tok.key == "xa" }) || truncates(body) {
		if kind == "PROCEDURE" {
			c.opaqueProcedure()
		}
		c.opaqueCode(why, n.object)
		return
	}
	// What it sets outlasts it.
	out.altersSession = out.altersSession || sets(body)
	out.primes = out.primes || body.has("isolation") || kind == "PROCEDURE" && strings.Contains(body.spell(), "_isolation")
	out.altersAccess = out.altersAccess || body.has("role") && kind == "PROCEDURE"
	defer c.within(nameContext{database: n.database, why: why})()
	c.skim(body, true)
}

func truncates(t *tokens) bool {
	for i := range t.list {
		if t.is(i, "truncate") && !t.is(i+1, "(") {
			return true
		}
	}
	return false
}

// sets reports whether stored code may set a system variable. It cannot tell one from a local variable.
func sets(body *tokens) bool {
	return slices.ContainsFunc(body.statements(), func(s *tokens) bool {
		i := slices.IndexFunc(s.list, func(tok token) bool { return tok.key == "set" })
		assignsRow := strings.EqualFold(s.at(i+1).text, "new") && !s.has(",")
		if i < 0 || assignsRow {
			return false
		}
		found, _ := s.part(0, i).references()
		return !slices.ContainsFunc(found, func(r reference) bool { return r.written })
	})
}

// visit reports whether something is met for the first time.
func (c *compiler) visit(what any) bool {
	seen := c.visited[what]
	c.visited[what] = true
	return !seen
}

var systemDatabases = set("information_schema mysql performance_schema sys")

func (c *compiler) qualify(n name) name {
	if n.database == "" {
		n.database = c.database
	}
	srv := c.monitor.server
	return name{srv.fold(n.database), srv.fold(n.object)}
}

// schemaOf returns nil if the database is not one that we can read.
func (c *compiler) schemaOf(n name) *schema {
	database := c.qualify(n).database
	c.out.resolved = true
	if c.id == nil || c.failed || database == "" || systemDatabases[strings.ToLower(database)] {
		return nil
	}
	c.out.abroad = c.out.abroad || database != c.monitor.server.fold(c.id.database)
	s, err := c.id.catalog.schema(c.ctx, database)
	c.failed = err != nil
	return s
}

func (c *compiler) table(n name) *table {
	if s := c.schemaOf(n); s != nil {
		if t := s.tables[c.qualify(n).object]; t != nil && len(t.columns) > 0 {
			return t
		}
	}
	return nil
}

// readAnyhow notes that any part of a table or view may be read.
func (c *compiler) readAnyhow(r reference) {
	out, options := c.out, c.monitor.dialect.store.Options()
	t := c.table(r.name)
	switch {
	case systemDatabases[strings.ToLower(c.qualify(r.name).database)]:
		out.verdict.Refuse(reason.Untracked, r.object)
		return
	case c.id == nil || c.failed:
		c.opaqueCode(reason.NoCatalog, "") // it may be a view that calls a function
		return
	case t == nil && (!r.optional || !c.id.alike):
		out.verdict.Refuse(reason.UnknownName, r.object)
		return
	case t == nil: // within its own WITH query, the name may still be a temporary table's
		out.reads = append(out.reads, c.qualify(r.name))
		return
	case c.id.catalog.facts.grants.columns && (!c.id.alike || c.printed):
		out.verdict.Refuse(reason.HiddenCatalog, "it may read columns of "+t.object+" that the login cannot see")
	}
	if !c.visit(t) {
		return
	}
	out.reads = append(out.reads, t.name)
	if option.Excluded(options, t.database, t.object) || !t.isView() && !option.Listed(options, t.database, t.object) {
		out.verdict.Refuse(reason.Excluded, t.object)
	}
	defer c.within(nameContext{database: t.database, why: reason.View, printed: true})()
	switch {
	case t.isView() && t.definition == "":
		out.verdict.Refuse(reason.HiddenCatalog, "the view "+t.object+" needs SHOW VIEW")
	case t.isView():
		c.skim(lex(t.definition, lexMode{}), false)
	case !t.tracked():
		out.verdict.Refuse(reason.Untracked, t.object+" is not a plain InnoDB table")
	case t.distantParent(map[*table]bool{}):
		out.verdict.Refuse(reason.Untracked, "a foreign key acts on "+t.object+" from another database")
	default:
		c.tables = append(c.tables, t)
		out.uncovered = !c.monitor.tap.covers(t) || out.uncovered
		for _, col := range t.columns {
			if col.generation != "" { // MariaDB lets a virtual one call NOW()
				c.skim(lex(col.generation, lexMode{}), false)
			}
		}
	}
}
