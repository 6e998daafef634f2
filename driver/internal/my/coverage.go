package my

import (
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A coverage is what the feed's installer can see of its database. A foreign
// key's action fires no trigger, so its writes are inferred from the parent's.
type coverage struct {
	triggers map[string]map[string]bool // the verbs that each table logs
	keys     []*actingKey
}

type actingKey struct {
	child, parent      string // parent is empty if it is in another database
	columns            []string
	onUpdate, onDelete string
}

func newCoverage(database string, rows [][]string, srv server) *coverage {
	c := &coverage{triggers: map[string]map[string]bool{}}
	keys := map[name]*actingKey{}
	for _, row := range rows {
		kind, table, object := row[0], srv.fold(row[1]), row[2]
		if kind == "trigger" {
			for _, verb := range []string{"i", "u", "d"} {
				if c.triggers[table] == nil {
					c.triggers[table] = map[string]bool{}
				}
				if strings.HasPrefix(object, install.MySQLTriggerPrefix(row[1], verb)) {
					c.triggers[table][verb] = true
				}
			}
			continue
		}
		k := keys[name{table, object}]
		if k == nil {
			k = &actingKey{child: table}
			keys[name{table, object}], c.keys = k, append(c.keys, k)
		}
		if kind == "rules" {
			k.onUpdate, k.onDelete = row[5], row[6]
		} else if k.columns = append(k.columns, strings.ToLower(row[5])); srv.fold(row[3]) == database {
			k.parent = srv.fold(row[4])
		}
	}
	c.keys = slices.DeleteFunc(c.keys, func(k *actingKey) bool { return !acts(k.onUpdate) && !acts(k.onDelete) })
	return c
}

func (c *coverage) covers(table string, seen map[string]bool) bool {
	seen[table] = true
	return len(c.triggers[table]) == 3 && !slices.ContainsFunc(c.keys, func(k *actingKey) bool {
		return k.child == table && !seen[k.parent] && !c.covers(k.parent, seen)
	})
}

// cascade adds to reached the tables that a change may go on to write.
func (c *coverage) cascade(table string, change *odg.Change, reached map[string]bool) {
	for _, k := range c.keys {
		deletes := change.Verb == odg.Any || change.Verb == odg.Delete && acts(k.onDelete)
		updates := change.Verb == odg.Update && acts(k.onUpdate) && slices.ContainsFunc(k.columns, change.Changed.Has)
		if k.parent == table && !reached[k.child] && (deletes || updates) {
			reached[k.child] = true
			c.cascade(k.child, &odg.Change{}, reached)
		}
	}
}
