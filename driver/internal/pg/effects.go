package pg

import (
	"cmp"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// effects are what a statement may do besides its own writes.
type effects struct {
	wide []wideChange
	// everything and schema, if not empty, are why any table, or the schema, may change.
	everything, schema reason.Reason
	roles              bool
	// commits is set if a part of it may stay committed though it fails.
	commits bool

	// altersNames implies altersIdentity: later statements may be read differently.
	altersNames, altersIdentity, altersSettings    bool
	deallocates, unlocks, fetches, writesTemporary bool
	defines                                        bool // it is DDL
	// followsCode is set if it runs the body of some user's function.
	followsCode bool
}

type wideChange struct {
	odg.Change
	why reason.Reason
}

func (e *effects) changesEverything(why reason.Reason) {
	e.everything = cmp.Or(e.everything, why)
	e.altersNames, e.altersIdentity, e.deallocates = true, true, true
}

func (e *effects) changesSchema(why reason.Reason) {
	e.schema, e.commits, e.unlocks = cmp.Or(e.schema, why), true, true
	e.altersNames, e.altersIdentity, e.deallocates = true, true, true
}

func (e *effects) writesElsewhere() bool {
	return len(e.wide) > 0 || e.everything != "" || e.schema != ""
}

func (e *effects) addTo(w *store.Write, m *monitor, generation uint64) {
	switch {
	case e.roles:
		w.AddEnclosingSchema(m.cluster, e.schema)
	case e.schema != "":
		w.AddSchema(e.schema)
	case e.everything != "":
		w.AddEverything(e.everything)
	default:
		for _, c := range e.wide {
			w.Add(generation, c.Change, c.why)
		}
	}
}

// A visit is something that the compiler need follow only once.
type visit struct {
	what, name, detail string
}

func (c *compiler) first(v visit) bool {
	seen := c.visited[v]
	c.visited[v] = true
	return !seen
}

// The bits of pg_trigger.tgtype.
const (
	triggerRow      = 1
	triggerBefore   = 2
	triggerInsert   = 4
	triggerDelete   = 8
	triggerUpdate   = 16
	triggerTruncate = 32
)

var triggerEvents = map[odg.Verb]int{odg.Insert: triggerInsert, odg.Update: triggerUpdate, odg.Delete: triggerDelete}

// widen notes a change to any rows of rel.
func (c *compiler) widen(rel *relation, verb odg.Verb, changed odg.Columns) {
	c.out.wide = append(c.out.wide, wideChange{odg.Change{Table: c.table(rel).Name, Verb: verb, Changed: changed}, c.why})
}

// touch notes a write to any rows of a table or view, and all that follows from it.
func (c *compiler) touch(rel *relation, verb odg.Verb, set odg.Columns) {
	if !c.first(visit{"write", rel.OID, string(rune('0'+verb)) + set.String()}) {
		return
	}
	changed := c.consequences(rel, verb, set)
	if rel.isView() {
		c.touchBeneath(rel)
		return
	}
	c.widen(rel, verb, changed)
	c.cascade(rel, verb, changed, nil)
}

// writeAnyhow is touch for every verb and column.
func (c *compiler) writeAnyhow(name qualifiedName) {
	for _, rel := range c.targets(name) {
		c.touchAnyhow(rel)
	}
}

func (c *compiler) touchAnyhow(rel *relation) {
	for _, verb := range []odg.Verb{odg.Insert, odg.Update, odg.Delete} {
		c.touch(rel, verb, odg.AllColumns())
	}
}

// touchBeneath handles a write to a view, which may reach whatever it selects from.
func (c *compiler) touchBeneath(view *relation) {
	if c.why == reason.WholeTable {
		defer c.within(func(k *nameContext) { k.why = reason.View })()
	}
	c.definition(view)
	defer c.within(func(k *nameContext) { k.qualified = true })()
	t := lex(view.Definition)
	for i := range t.list {
		if name, _ := t.qualifiedName(i); name.schema != "" && t.is(i-1, "from", "join", "only", "(", ",") {
			found, _ := c.resolve(name)
			for _, rel := range found {
				if c.writable(rel) {
					c.touchAnyhow(rel)
				}
			}
		}
	}
}

// consequences follows what a write to rel sets off, foreign keys aside. It
// returns the columns whose stored values may not be what the statement says:
// for an UPDATE, all that may change.
func (c *compiler) consequences(rel *relation, verb odg.Verb, set odg.Columns) (changed odg.Columns) {
	changed = c.fire(rel, triggerEvents[verb])
	for _, rule := range rel.Rules {
		restore := c.within(func(k *nameContext) { k.why, k.qualified = reason.Rule, true })
		c.skim(ruleAction(rule))
		restore()
	}
	c.policies(rel)
	if verb == odg.Delete {
		return odg.Columns{}
	}
	for _, name := range rel.Calls {
		c.callNamed(name, anyArguments)
	}
	if verb == odg.Update {
		changed = changed.Union(set)
		if slices.ContainsFunc(rel.Partitioned, func(key string) bool { return key == "" || changed.Has(key) }) {
			// A row that moves is deleted from one partition and inserted into another.
			changed = changed.Union(odg.ColumnsOf(memberColumn)).Union(c.fire(rel, triggerInsert|triggerDelete))
		}
	}
	for _, g := range rel.Generated {
		if verb == odg.Insert || slices.ContainsFunc(g.From, changed.Has) {
			changed = changed.Union(odg.ColumnsOf(g.Name))
		}
	}
	return changed
}

// fire follows the triggers on the given events, and returns the columns that they may assign.
func (c *compiler) fire(rel *relation, events int) (assigned odg.Columns) {
	defer c.within(func(k *nameContext) { k.why = reason.Trigger })()
	for _, t := range rel.Triggers {
		if t.Type&events == 0 {
			continue
		}
		for _, f := range c.callNamed(t.Function, 0) {
			if t.Type&(triggerRow|triggerBefore) == triggerRow|triggerBefore && t.Type&events&^triggerDelete != 0 {
				assigned = assigned.Union(assignedBy(f))
			}
		}
	}
	return assigned
}

// ruleAction returns the tokens of a rule's definition from its condition on.
func ruleAction(definition string) *tokens {
	t := lex(definition)
	for i := range t.list {
		if t.isKeyword(i, "to") {
			t.list = t.list[i+1:]
			break
		}
	}
	return t
}

// cascade follows the actions of the foreign keys that point at rel. Those
// that can carry w's values to the referring rows are added to w, if there is one.
func (c *compiler) cascade(rel *relation, verb odg.Verb, changed odg.Columns, w *write) {
	defer c.within(func(k *nameContext) { k.why = reason.Cascade })()
	for _, fk := range rel.Referrers {
		var actions []string
		switch {
		case verb == odg.Delete:
			actions = []string{"delete " + fk.OnDelete}
		case verb != odg.Update:
		case changed.Has(memberColumn): // before version 15, a move counts as a deletion
			actions = []string{"update " + fk.OnUpdate, "delete " + fk.OnDelete}
		case slices.ContainsFunc(fk.Columns, changed.Has):
			actions = []string{"update " + fk.OnUpdate}
		}
		for _, action := range actions {
			if kind := action[len(action)-1]; kind != 'a' && kind != 'r' { // NO ACTION and RESTRICT
				c.act(rel, fk, verb, action, w)
			}
		}
	}
}

func (c *compiler) act(parent *relation, fk referrer, on odg.Verb, action string, w *write) {
	child := c.relation(fk.OID)
	if child == nil || !c.writable(child) {
		return
	}
	verb, set := odg.Update, odg.ColumnsOf(fk.Referring...)
	if action == "delete c" {
		verb, set = odg.Delete, odg.Columns{}
	}
	if w == nil {
		c.touch(child, verb, set)
		return
	}
	k := cascade{on: on, change: odg.Change{Table: c.table(child).Name, Verb: verb, Changed: c.consequences(child, verb, set)}}
	for i, name := range fk.Columns {
		if from, to := c.table(parent).types[name], c.table(child).types[fk.Referring[i]]; from != nil && to != nil && from.Class() == to.Class() {
			k.from, k.to = append(k.from, name), append(k.to, to.Name)
		}
	}
	// SET NULL may name only some of several columns, and a trigger or rule may store something else.
	if strings.HasSuffix(action, " n") && len(fk.Referring) == 1 && len(child.Triggers)+len(child.Rules) == 0 {
		k.change.New = odg.Row{{Column: fk.Referring[0], Value: odg.Null()}}
	}
	w.cascades = append(w.cascades, k)
	c.cascade(child, verb, k.change.Changed, nil)
}

func (c *compiler) truncate(rel *relation, cascades bool) {
	if !c.first(visit{"truncate", rel.OID, ""}) {
		return
	}
	c.widen(rel, odg.Any, odg.Columns{})
	c.fire(rel, triggerTruncate)
	for _, fk := range rel.Referrers {
		if child := c.relation(fk.OID); cascades && child != nil {
			c.truncate(child, true)
		}
	}
}
