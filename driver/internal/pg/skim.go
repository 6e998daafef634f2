package pg

import (
	"maps"
	"slices"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
)

// Skimming reads SQL or PL/pgSQL by its tokens alone. It serves for what the
// parser cannot take, and for functions' bodies, where any name may be a
// variable. It errs on one side: each name that could be a table is read whole,
// and each that could be a function is called.

// maxSkimmedNames is how many distinct names are looked up.
const maxSkimmedNames = 2000

// skimStatements analyses a text that was not parsed.
func (c *compiler) skimStatements(t *tokens, why reason.Reason, detail string) {
	c.out.verdict.Refuse(why, detail)
	c.why = why
	for _, i := range statementStarts(t) {
		switch {
		case t.is(i, "begin", "start", "commit", "end", "rollback", "abort", "savepoint", "release", "prepare"):
			c.out.control.verb = script
		case !t.is(i, "select", "with", "values", "table", "(", "insert", "update", "delete", "merge"):
			c.out.changesSchema(why)
		}
	}
	if c.out.schema == "" {
		if c.skim(t); c.out.altersNames && len(statementStarts(t)) > 1 {
			c.giveUp(why, detail) // later names may mean something else
		}
	}
}

func (c *compiler) skim(t *tokens) {
	if len(t.list) == 0 {
		return
	}
	if t.odd {
		c.giveUp(reason.Unparsed, "")
		return
	}
	names, functions := map[string]bool{}, map[string]bool{}
	for i := range t.list {
		if name := t.name(i); name != "" && t.is(i+1, "(") {
			names[name], functions[name] = true, true
		} else if name != "" {
			names[name] = true
		}
	}
	if len(names) > maxSkimmedNames || c.depth > maxNesting {
		c.giveUp(reason.TooComplex, "too many names")
		return
	}
	if !c.prefetch(names, functions) {
		return
	}
	c.depth += maxNesting / 100
	defer func() { c.depth -= maxNesting / 100 }()
	seen := map[visit]bool{}
	for i, tok := range t.list {
		switch tok.kind {
		case word, quotedName:
			if !t.is(i-1, ".") {
				c.skimKeyword(t, i)
				c.skimName(t, i, seen)
			} else if c.id.catalog.RowFunctions[t.name(i)] {
				c.field(t.name(i))
			}
		case plainString, otherString:
			if hasClockWord(t.raw(i)) {
				c.out.verdict.Doubt(reason.Clock, "a value such as 'now' or 'today'")
			}
		case operator:
			c.operatorNamed(t.raw(i))
		default:
		}
	}
}

// prefetch looks up many names in two queries.
func (c *compiler) prefetch(names, functions map[string]bool) bool {
	if !c.known(nil) {
		return false
	}
	cat := c.id.catalog
	if _, err := load(c.ctx, cat, cat.names, namesSQL, slices.Collect(maps.Keys(names))...); !c.known(err) {
		return false
	}
	_, err := load(c.ctx, cat, cat.functions, functionsSQL, slices.Collect(maps.Keys(functions))...)
	return c.known(err)
}

func (c *compiler) skimKeyword(t *tokens, i int) {
	out := c.out
	starts := i == 0 || t.is(i-1, ";", "begin", "atomic", "then", "else", "loop")
	switch {
	case t.is(i, "insert") && t.is(i+1, "into"):
		c.skimWrite(t, i+2, odg.Insert)
		for j := i; j < len(t.list) && !t.is(j, ";"); j++ {
			if t.is(j, "do") && t.is(j+1, "update") {
				c.skimWrite(t, i+2, odg.Update)
			}
		}
	case t.is(i, "delete") && t.is(i+1, "from"):
		c.skimWrite(t, i+2, odg.Delete)
	case t.is(i, "merge") && t.is(i+1, "into"):
		c.skimWrite(t, i+2, odg.Insert, odg.Update, odg.Delete)
	case t.is(i, "update", "share") && t.is(i-1, "for", "key"):
		out.verdict.Refuse(reason.Locking, "")
	case t.is(i, "update") && !t.is(i+1, "set") && t.name(i+1) != "":
		c.skimWrite(t, i+1, odg.Update)
	case t.is(i, "execute"):
		out.verdict.Refuse(reason.OpaqueFunction, "EXECUTE")
		if c.readOnly {
			break
		}
		if out.changesEverything(reason.OpaqueFunction); c.why != reason.Trigger {
			out.changesSchema(reason.OpaqueFunction)
		}
	case t.is(i, "current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"):
		out.verdict.Doubt(reason.Clock, t.name(i))
	case t.is(i, "tablesample"), slices.Contains(systemColumns, t.name(i)):
		out.verdict.Refuse(reason.Volatile, t.name(i))
	case !starts:
	case t.is(i, "create", "alter", "drop", "grant", "revoke", "do", "reassign", "import", "refresh", "truncate", "copy", "discard", "prepare", "deallocate"):
		out.verdict.Refuse(reason.Writes, t.name(i))
		out.changesSchema(reason.Schema)
	case t.is(i, "set", "reset") && !t.is(i+1, "constraints"):
		out.verdict.Refuse(reason.Volatile, t.name(i))
		if i++; t.is(i, "local", "session") {
			i++
		}
		if name, next := t.qualifiedName(i); t.is(next, "=", "to") {
			c.sets(name.String())
		} else {
			c.sets("")
		}
	case t.is(i, "notify", "listen", "unlisten", "lock", "open", "fetch", "move"),
		t.is(i, "raise") && t.is(i+1, "notice", "warning", "info", "log", "debug"):
		out.verdict.Refuse(reason.Volatile, t.name(i))
	}
}

func (c *compiler) skimWrite(t *tokens, i int, verbs ...odg.Verb) {
	if t.is(i, "only") {
		if i++; t.is(i, "(") {
			i++
		}
	}
	name, _ := t.qualifiedName(i)
	for _, rel := range c.targets(name) {
		for _, verb := range verbs {
			c.touch(rel, verb, odg.AllColumns())
		}
	}
}

// skimName follows the dotted name at token i as whatever it could be.
func (c *compiler) skimName(t *tokens, i int, seen map[visit]bool) {
	name, next := t.qualifiedName(i)
	if t.is(i-1, "::", "as") {
		if typ := c.castTo(name); isTimeType(typ) && t.at(i-2).kind != plainString {
			c.out.verdict.Doubt(reason.Clock, "a function converts a value to a time, and it may say 'now'")
		}
	}
	v := visit{"table", name.String(), ""}
	if t.is(next, "(") && !t.is(i-1, "into") {
		v.what = "call"
		if t.at(next+1).kind == plainString && t.is(next+2, ",", ")", "::") && (name.name == "current_setting" || name.name == "set_config") {
			v.detail = unquote(t.raw(next + 1))
			if t.is(next+2, "::") && !t.is(next+4, ",", ")") {
				v.detail = ""
			}
		}
	}
	if seen[v] {
		return
	}
	seen[v] = true
	if v.what == "call" {
		if name.schema == tempSchema {
			c.giveUp(reason.Temporary, name.String())
		}
		c.invoke(c.overloads(name, anyArguments), v.detail)
		return
	}
	found, temporary := c.resolve(name)
	if temporary {
		c.readsTemporary(name.name)
	}
	for _, rel := range found {
		if c.first(visit{"read", rel.OID, ""}) {
			c.asides = append(c.asides, plan.Aside(plan.Whole(c.relationSource(rel))))
		}
	}
}
