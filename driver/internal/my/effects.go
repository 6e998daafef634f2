package my

import (
	"cmp"
	"slices"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// effects are what a statement may do, besides the write whose rows are known.
type effects struct {
	wide []wideChange
	// strangers are written, and are not in the catalog. They may be temporary.
	strangers []name
	// These say why it may write any table, and why it may change the schema too.
	everything, schema reason.Reason

	runsCode       bool
	altersSession  bool // its settings, database or role
	altersAccess   bool // the server may look at its privileges again
	makesTemporary bool
	primes         bool // it may set the next transaction's isolation level
	locks, unlocks bool // tables
	releasesLocks  bool // those of GET_LOCK
}

type wideChange struct {
	odg.Change
	why reason.Reason
}

func (e *effects) widen(why reason.Reason) { e.everything = cmp.Or(e.everything, why) }

func (e *effects) writesElsewhere() bool {
	return len(e.wide) > 0 || len(e.strangers) > 0 || e.everything != "" || e.schema != ""
}

func (e *effects) addTo(w *store.Write, generation uint64) {
	switch {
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

func (c *compiler) graphName(t *table) odg.Table { return c.monitor.db.Table(t.String()) }

func (c *compiler) addWide(t *table, verb odg.Verb, why reason.Reason) {
	change := odg.Change{Table: c.graphName(t), Verb: verb, Changed: odg.AllColumns()}
	if !slices.ContainsFunc(c.out.wide, func(w wideChange) bool { return w.Table == change.Table && (w.Verb == verb || w.Verb == odg.Any) }) {
		c.out.wide = append(c.out.wide, wideChange{change, why})
	}
}

// writeAnyhow notes that any row of a table, or of those beneath a view, may be written.
func (c *compiler) writeAnyhow(r reference) {
	switch t := c.table(r.name); {
	case c.id == nil || c.failed:
		c.opaqueCode(reason.NoCatalog, "")
	case t == nil && r.optional:
	case t == nil:
		c.out.strangers = append(c.out.strangers, c.qualify(r.name))
	case t.isView() && t.definition == "":
		c.opaqueCode(reason.HiddenCatalog, "")
	case t.isView():
		if c.visit([2]any{"written", t}) {
			defer c.within(nameContext{database: t.database, why: reason.View, printed: true})()
			beneath, ok := lex(t.definition, lexMode{}).references()
			if !ok {
				c.out.widen(reason.View)
			}
			for _, r := range beneath {
				c.writeAnyhow(r)
			}
		}
	default:
		c.addWide(t, odg.Any, c.why)
		for _, verb := range []odg.Verb{odg.Insert, odg.Update, odg.Delete} {
			c.follow(t, verb, odg.AllColumns(), nil)
		}
	}
}

// localEngines keep their rows to themselves. Others may write another table's.
var localEngines = set("InnoDB MyISAM Aria MEMORY CSV ARCHIVE BLACKHOLE MRG_MyISAM MRG_MYISAM ROCKSDB")

// follow adds what a write's triggers and foreign keys go on to do. It leaves
// the rows that a deletion cascades to first to exact, if that is not nil.
func (c *compiler) follow(t *table, verb odg.Verb, changed odg.Columns, exact func(*foreignKey)) {
	if !t.schema.revealed {
		c.opaqueCode(reason.HiddenCatalog, "")
	}
	if !localEngines[t.engine] {
		c.out.widen(reason.Untracked)
	}
	for _, tr := range t.triggers {
		if tr.on == verb {
			c.runCode("TRIGGER", name{t.database, tr.name}, reason.Trigger)
		}
	}
	for _, k := range t.children {
		next := odg.Update
		switch {
		case verb == odg.Delete && k.onDelete == "CASCADE":
			next = odg.Delete
		case verb == odg.Delete && k.onDelete == "":
			c.opaqueCode(reason.HiddenCatalog, "")
		case verb == odg.Delete && acts(k.onDelete), verb == odg.Update && acts(k.onUpdate) && slices.ContainsFunc(k.from, changed.Has):
		default:
			continue
		}
		if next == odg.Delete && exact != nil {
			exact(k)
		} else {
			c.addWide(k.child, next, reason.Cascade)
		}
		if c.visit([2]any{next, k.child}) {
			c.follow(k.child, next, odg.AllColumns(), nil)
		}
	}
}
