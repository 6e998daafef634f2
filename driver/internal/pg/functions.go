package pg

import (
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/pg/ast"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
)

const anyArguments = -1

func set(words string) map[string]bool {
	m := map[string]bool{}
	for w := range strings.FieldsSeq(words) {
		m[w] = true
	}
	return m
}

// Built-in functions that are not marked IMMUTABLE, by what they depend on.
var (
	// repeatable ones depend only on the session's identity.
	repeatable = set(`concat concat_ws format to_char to_date to_number to_timestamp date_trunc date_part extract
		timezone date time timetz timestamp timestamptz make_timestamptz date_add date_subtract overlaps generate_series
		to_json to_jsonb row_to_json array_to_json json_agg jsonb_agg json_object_agg jsonb_object_agg
		json_build_array json_build_object jsonb_build_array jsonb_build_object
		array_to_string length convert convert_from convert_to quote_literal quote_nullable money numeric text
		to_tsvector to_tsquery plainto_tsquery phraseto_tsquery websearch_to_tsquery ts_headline json_to_tsvector jsonb_to_tsvector
		current_database current_schema current_user session_user pg_typeof enum_range enum_first enum_last`)
	clocks = set(`now transaction_timestamp statement_timestamp clock_timestamp timeofday age`)
	// dice have no effect, so that a time limit may allow them.
	dice = set(`random random_normal gen_random_uuid uuidv4 uuidv7 pg_sleep`)
	// interpreters run a query given as text.
	interpreters = set(`query_to_xml query_to_xml_and_xmlschema cursor_to_xml ts_stat ts_rewrite`)
)

var (
	// timeKeepers return text only if given it.
	timeKeepers = set(`date_trunc date_bin timezone to_timestamp to_date make_date make_timestamp make_timestamptz
		make_interval min max date generate_series`)
	// orderSensitive aggregates may rightly differ from one run to the next.
	orderSensitive = set(`array_agg string_agg json_agg jsonb_agg json_object_agg jsonb_object_agg any_value sum avg`)
	// harmlessLibraries are the extensions whose volatile functions write no table.
	harmlessLibraries = set(`$libdir/uuid-ossp $libdir/pgcrypto $libdir/moddatetime $libdir/insert_username $libdir/autoinc`)
)

func (c *compiler) call(n *ast.FuncCall) plan.Expr {
	name, textMakers := listName(n.GetFuncname()), c.textMakers
	args := c.exprs(n.GetArgs()...)
	count := len(args)
	if n.GetAggWithinGroup() || n.GetFuncVariadic() {
		count = anyArguments
	}
	var x plan.Expr = args
	if isTimeType(name.name) && count == 1 {
		x = c.toTime(args, textMakers)
	}
	all := plan.Opaque{x, c.exprs(n.GetAggOrder()...), c.expr(n.GetAggFilter())}
	if over := n.GetOver(); over != nil {
		c.aggregates++
		c.out.open = true
		all = append(all, c.exprs(children(over.ProtoReflect(), nil)...))
	}
	overloads := c.overloads(name, count)
	if len(overloads) == 0 {
		c.giveUp(reason.UnknownName, name.String()+"()")
	}
	var setting string
	if len(args) > 0 {
		if k, ok := args[0].(*plan.Const); ok {
			setting, _ = k.Value.(string)
		}
	}
	c.invoke(overloads, setting)
	if slices.ContainsFunc(overloads, func(f *function) bool { return f.Kind == "a" }) {
		c.aggregates++
		c.out.open = c.out.open || orderSensitive[name.name] && len(n.GetAggOrder()) == 0
	}
	return all
}

// overloads returns the functions that a call may mean. Choosing among them
// takes the arguments' types, so all are followed.
func (c *compiler) overloads(name qualifiedName, count int) (found []*function) {
	if !c.known(nil) {
		return nil
	}
	cat := c.id.catalog
	all, err := load(c.ctx, cat, cat.functions, functionsSQL, name.name)
	if !c.known(err) {
		return nil
	}
	for _, f := range all[name.name] {
		fits := count == anyArguments || count >= f.MinArgs && count <= f.MaxArgs
		if fits && slices.Contains(c.schemas(name), f.Schema) {
			found = append(found, f)
		}
	}
	return found
}

// callNamed follows a call that the catalog says is made.
func (c *compiler) callNamed(name qualifiedName, count int) []*function {
	found := c.overloads(name, count)
	if len(found) == 0 {
		c.giveUp(reason.UnknownName, name.String()+"()")
	}
	c.invoke(found, "")
	return found
}

// invoke follows a call. setting is its first argument, if that is a fixed string.
func (c *compiler) invoke(overloads []*function, setting string) {
	c.calls++
	for _, f := range overloads {
		if !f.Builtin || !timeKeepers[f.Name] {
			c.textMakers++
		}
		if f.Builtin {
			c.builtin(f, strings.ToLower(setting))
		} else {
			c.defined(f)
		}
	}
}

func (c *compiler) builtin(f *function, setting string) {
	out, call := c.out, f.Name+"()"
	switch {
	case f.Volatility == "i" || repeatable[f.Name]:
	case f.Name == "current_setting":
		if setting == "" || strings.HasPrefix(setting, "transaction_") {
			out.verdict.Refuse(reason.ComputedSetting, call)
		} else {
			c.dependOn(setting)
		}
	case f.Name == "set_config":
		out.verdict.Refuse(reason.Volatile, call)
		c.sets(setting)
	case f.Name == "pg_advisory_unlock_all":
		out.verdict.Refuse(reason.Volatile, call)
		out.unlocks = true
	case clocks[f.Name]:
		out.verdict.Doubt(reason.Clock, call)
	case dice[f.Name]:
		out.verdict.Doubt(reason.Volatile, call)
	case interpreters[f.Name]:
		c.giveUp(reason.OpaqueFunction, call)
	default:
		out.verdict.Refuse(reason.Volatile, call)
	}
}

// defined follows a user's function. What it is marked is believed only where
// its body cannot be read.
func (c *compiler) defined(f *function) {
	name := f.Schema + "." + f.Name + "()"
	if !c.first(visit{"function", name + f.Body + f.Volatility, strings.Join(c.path, ",")}) {
		return
	}
	if f.Definer {
		c.watch(f.Owner)
	}
	defer c.within(func(k *nameContext) {
		k.qualified, k.path, k.readOnly = false, c.pathWithin(f), f.Volatility != "v"
		if k.why == reason.WholeTable {
			k.why = reason.Function
		}
	})()
	c.skim(lex(f.Defaults))
	switch {
	case f.Kind == "a":
		for _, support := range f.Support {
			c.callNamed(support, anyArguments)
		}
	case f.Language == "sql" || f.Language == "plpgsql":
		c.out.followsCode = true
		body := lex(f.Body)
		if f.Language == "sql" && selectsInto(body) {
			c.out.changesSchema(reason.Schema)
		}
		if c.skim(body); f.Volatility == "v" {
			c.out.verdict.Refuse(reason.Volatile, name)
		}
	case f.Volatility == "i" && (f.Language == "c" || f.Language == "internal"):
	case f.Volatility == "s" && f.Library == "$libdir/pg_trgm":
		for _, threshold := range []string{"similarity", "word_similarity", "strict_word_similarity"} {
			c.dependOn("pg_trgm." + threshold + "_threshold")
		}
	case f.Volatility != "v" || harmlessLibraries[f.Library]:
		c.out.verdict.Refuse(reason.OpaqueFunction, name)
	default:
		c.giveUp(reason.OpaqueFunction, name)
	}
}

func (c *compiler) dependOn(setting string) {
	if !slices.Contains(c.out.settings, setting) {
		c.out.settings = append(c.out.settings, setting)
	}
}

func selectsInto(t *tokens) bool {
	for i := range t.list {
		if t.isKeyword(i, "into") && !t.is(i-1, "insert", "merge") {
			return true
		}
	}
	return false
}

// pathWithin returns nameContext.path for f's body.
func (c *compiler) pathWithin(f *function) []string {
	if f.SearchPath == nil && !f.Definer || c.id == nil {
		return c.path
	}
	path := append([]string{tempSchema, "pg_catalog"}, c.path...)
	setting := c.id.Settings["search_path"]
	if f.SearchPath != nil {
		setting = *f.SearchPath
	}
	for item := range strings.SplitSeq(setting, ",") {
		item = strings.TrimSpace(item)
		if strings.HasPrefix(item, `"`) {
			item = unquote(item)
		} else {
			item = strings.ToLower(item)
		}
		if path = append(path, item); item == "$user" {
			path = append(path, f.Owner, c.id.Role)
		}
	}
	slices.Sort(path)
	return slices.Compact(path)
}

// assignedBy returns the columns of NEW that a trigger function may assign.
func assignedBy(f *function) odg.Columns {
	if f.Builtin && f.Name == "suppress_redundant_updates_trigger" {
		return odg.Columns{}
	}
	if f.Language != "plpgsql" {
		return odg.AllColumns()
	}
	t := lex(f.Body)
	// These can assign to a field that no := follows.
	indirect := selectsInto(t)
	for i := range t.list {
		indirect = indirect || t.is(i, "for", "foreach", "call", "get")
	}
	var names []string
	for i := range t.list {
		switch {
		case t.odd, t.is(i, "return") && (!t.is(i+1, "new", "null") || !t.is(i+2, ";")):
			return odg.AllColumns()
		case t.name(i) != "new" || t.is(i-1, "return"):
		case !t.is(i+1, "."):
			if indirect || t.is(i+1, ":", "=") {
				return odg.AllColumns()
			}
		case indirect || t.is(i+3, ":", "[", ".") || strings.HasPrefix(t.raw(i+3), "="):
			names = append(names, t.name(i+2))
		}
	}
	return odg.ColumnsOf(names...)
}
