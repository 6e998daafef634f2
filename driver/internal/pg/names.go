package pg

import (
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/pg/ast"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
)

// memberColumn tells apart the tables of a family.
const memberColumn = "tableoid"

func rangeName(r *ast.RangeVar) qualifiedName {
	return qualifiedName{r.GetSchemaname(), r.GetRelname()}
}

func listName(parts []*ast.Node) (q qualifiedName) {
	for _, p := range parts {
		q.schema, q.name = q.name, p.GetString_().GetSval()
	}
	return q
}

func stringsOf(nodes []*ast.Node) []string {
	names := make([]string, len(nodes))
	for i, n := range nodes {
		names[i] = n.GetString_().GetSval()
	}
	return names
}

// giveUp notes that the statement is not understood, and may write anywhere.
func (c *compiler) giveUp(why reason.Reason, detail string) {
	c.out.verdict.Refuse(why, detail)
	c.out.changesEverything(why)
}

// known reports whether a lookup can be made, or has succeeded.
func (c *compiler) known(err error) bool {
	if err == nil && c.id != nil && !c.failed {
		return true
	}
	c.failed = c.failed || err != nil
	c.giveUp(reason.NoCatalog, "")
	return false
}

// schemas returns where to look for a name.
func (c *compiler) schemas(name qualifiedName) []string {
	switch {
	case strings.HasPrefix(name.schema, tempSchema+"_"):
		return []string{tempSchema}
	case name.schema != "":
		return []string{name.schema}
	case c.qualified:
		return []string{"pg_catalog"}
	case c.path != nil:
		return c.path
	default:
		return c.id.Path
	}
}

// resolve returns the relations that a name may mean, and whether it may mean a
// temporary one. There is at most one meaning, except within a function.
func (c *compiler) resolve(name qualifiedName) (found []*relation, temporary bool) {
	if !c.known(nil) {
		return nil, false
	}
	cat := c.id.catalog
	names, err := load(c.ctx, cat, cat.names, namesSQL, name.name)
	if !c.known(err) {
		return nil, false
	}
	m := meaning{name: name.name}
	for _, schema := range c.schemas(name) {
		_, isTemporary := c.id.Temporary[name.name]
		i := slices.IndexFunc(names[name.name], func(n relationName) bool { return n.Schema == schema })
		switch {
		case i < 0 && (!isTemporary || schema != tempSchema):
		case m.oid != "" && c.path == nil:
			m.hides = true
		case i < 0:
			temporary, m.oid = true, tempSchema
		default:
			m.oid = names[name.name][i].OID
			if rel := c.relation(m.oid); rel != nil {
				found = append(found, rel)
			}
		}
	}
	if m.oid != "" && name.schema == "" && !c.qualified && c.path == nil && !slices.Contains(c.out.meanings, m) {
		c.out.meanings = append(c.out.meanings, m)
	}
	return found, temporary
}

func (c *compiler) relation(oid string) *relation {
	if !c.known(nil) {
		return nil
	}
	rel, err := c.id.catalog.relation(c.ctx, oid)
	if !c.known(err) {
		return nil
	}
	return rel
}

// targets resolves a name that is written to. It leaves out what we do not
// follow, having noted what writing to that may do.
func (c *compiler) targets(name qualifiedName) []*relation {
	c.out.verdict.Refuse(reason.Writes, name.String())
	found, temporary := c.resolve(name)
	switch c.out.writesTemporary = c.out.writesTemporary || temporary; {
	case temporary && !c.id.Temporary[name.name]:
		c.giveUp(reason.Temporary, name.name)
	case !temporary && len(found) == 0:
		c.giveUp(reason.UnknownName, name.String())
	}
	return slices.DeleteFunc(found, func(rel *relation) bool { return !c.writable(rel) })
}

func (c *compiler) writable(rel *relation) bool {
	switch {
	case rel.System:
		c.out.changesSchema(reason.Schema)
	case rel.Untracked: // a foreign table may lead back to this database
		c.giveUp(reason.Untracked, rel.Name.String())
	default:
		return true
	}
	return false
}

// tableInfo is a relation as this session compares its values.
type tableInfo struct {
	plan.Table
	types map[string]*scalar
}

func (c *compiler) table(rel *relation) *tableInfo {
	if t := c.tables[rel.OID]; t != nil {
		return t
	}
	t := &tableInfo{types: map[string]*scalar{}}
	t.Name, t.Keys = c.session.monitor.db.Table(rel.FamilyID), rel.Keys
	for _, col := range rel.Columns {
		pc := plan.Column{Name: col.Name}
		if s := newScalar(col, &c.id.encoding); s != nil && !c.id.catalog.Redefined {
			pc.Type, t.types[col.Name] = s, s
		}
		t.Columns = append(t.Columns, pc)
	}
	if rel.Partial || len(rel.Members) > 1 {
		t.types[memberColumn] = &scalar{column: &column{Name: memberColumn}, family: integers}
	}
	if rel.Partial {
		members := make([]odg.Value, len(rel.Members))
		for i, oid := range rel.Members {
			members[i] = odg.Int(oid)
		}
		t.Filter = odg.In(memberColumn, members...)
	}
	c.tables[rel.OID] = t
	return t
}
