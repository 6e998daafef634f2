package my

import (
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A schema is one database's part of a catalog. It is immutable.
type schema struct {
	name     string
	digest   string
	tables   map[string]*table
	routines map[routine]bool
	// revealed is set if no table, foreign key or trigger can be hidden from us.
	revealed bool
	coverage *coverage
}

type routine struct{ kind, name string }

// A table is also a view.
type table struct {
	name
	schema     *schema
	kind       string
	engine     string
	definition string // of a view; empty if it is hidden
	columns    []*column
	keys       []*key
	triggers   []trigger
	// parents are its own foreign keys, and children those that refer to it.
	parents, children []*foreignKey
}

// A column's name is in lower case.
type column struct {
	name       string
	scalar     *scalar
	nullable   bool
	invisible  bool
	counts     bool // it is AUTO_INCREMENT
	timeOfDay  bool
	generation string
	// follows is set if any update may change it.
	follows bool
}

// A key is unique.
type key struct {
	columns []string
	// partial is set if it holds a prefix or an expression, so that unequal values can collide.
	partial bool
}

type trigger struct {
	name   string
	on     odg.Verb
	before bool
}

type foreignKey struct {
	child    *table
	parent   name
	from, to []string // the parent's columns, and the child's
	// The rules are empty if they are hidden.
	onUpdate, onDelete string
}

// acts reports whether a foreign key's rule may write the rows that refer.
func acts(rule string) bool { return rule != "RESTRICT" && rule != "NO ACTION" }

func (t *table) isView() bool { return t.kind == "VIEW" }

// tracked reports whether its rows change only when a statement commits. Other
// engines show a write at once, keep it after a rollback, or hold others' rows.
func (t *table) tracked() bool {
	return t.kind == "BASE TABLE" && t.engine == "InnoDB" && !install.IsMySQLFeedObject(t.object)
}

func (t *table) column(name string) *column {
	if i := slices.IndexFunc(t.columns, func(c *column) bool { return c.name == name }); i >= 0 {
		return t.columns[i]
	}
	return nil
}

// alters reports whether a trigger may change a row before it is stored.
func (t *table) alters(on odg.Verb) bool {
	return slices.ContainsFunc(t.triggers, func(tr trigger) bool { return tr.on == on && tr.before })
}

var verbs = map[string]odg.Verb{"INSERT": odg.Insert, "UPDATE": odg.Update, "DELETE": odg.Delete}

func newSchema(database string, l *listing, srv server) *schema {
	s := &schema{name: database, digest: l.digest(), tables: map[string]*table{}, routines: map[routine]bool{}}
	for _, row := range l.tables {
		n := name{database, srv.fold(row[0])}
		s.tables[n.object] = &table{name: n, schema: s, kind: row[1], engine: row[2]}
	}
	// A table that came between two queries is left for the next poll to find.
	each := func(rows [][]string, add func(t *table, row []string)) {
		for _, row := range rows {
			if t := s.tables[srv.fold(row[0])]; t != nil {
				add(t, row[1:])
			}
		}
	}
	each(l.columns, func(t *table, row []string) { t.columns = append(t.columns, newColumn(row)) })
	each(l.views, func(t *table, row []string) { t.definition = row[0] })
	each(l.triggers, func(t *table, row []string) {
		if !install.IsMySQLFeedObject(row[0]) {
			t.triggers = append(t.triggers, trigger{row[0], verbs[row[1]], row[2] == "BEFORE"})
		}
	})

	keys := map[name]*key{}
	each(l.keys, func(t *table, row []string) {
		k := keys[name{t.object, row[0]}]
		if k == nil {
			k = &key{}
			keys[name{t.object, row[0]}], t.keys = k, append(t.keys, k)
		}
		k.columns, k.partial = append(k.columns, strings.ToLower(row[1])), k.partial || row[1] == "" || row[2] != ""
	})

	foreign := map[name]*foreignKey{}
	each(l.references, func(t *table, row []string) {
		k := foreign[name{t.object, row[0]}]
		if k == nil {
			k = &foreignKey{child: t, parent: name{srv.fold(row[2]), srv.fold(row[3])}}
			foreign[name{t.object, row[0]}], t.parents = k, append(t.parents, k)
			if parent := s.tables[k.parent.object]; parent != nil && parent.name == k.parent {
				parent.children = append(parent.children, k)
			}
		}
		k.to, k.from = append(k.to, strings.ToLower(row[1])), append(k.from, strings.ToLower(row[4]))
	})
	each(l.rules, func(t *table, row []string) {
		if k := foreign[name{t.object, row[0]}]; k != nil {
			k.onUpdate, k.onDelete = row[1], row[2]
		}
	})

	for _, row := range l.routines {
		s.routines[routine{row[0], strings.ToLower(row[1])}] = true
	}
	s.coverage = newCoverage(database, l.feed, srv)
	return s
}

func newColumn(row []string) *column {
	extra := strings.ToLower(row[5])
	return &column{
		name: strings.ToLower(row[0]), scalar: newScalar(row[1], row[2], row[3]), nullable: row[4] == "YES",
		invisible: strings.Contains(extra, "invisible"), counts: strings.Contains(extra, "auto_increment"),
		timeOfDay:  row[1] == "time" || strings.HasPrefix(row[1], "time("),
		generation: row[6], follows: row[6] != "" || strings.Contains(extra, "on update"),
	}
}

// distantParent reports whether a foreign key's action can reach t from another
// database, whose writers may be unable to see that it does.
func (t *table) distantParent(seen map[*table]bool) bool {
	seen[t] = true
	return slices.ContainsFunc(t.parents, func(k *foreignKey) bool {
		parent := t.schema.tables[k.parent.object]
		return (acts(k.onUpdate) || acts(k.onDelete)) &&
			(k.parent.database != t.database || parent != nil && !seen[parent] && parent.distantParent(seen))
	})
}
