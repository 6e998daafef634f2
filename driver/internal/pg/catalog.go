package pg

import (
	"context"
	_ "embed"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"sync"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

var (
	//go:embed sql/basics.sql
	basicsSQL string
	//go:embed sql/names.sql
	namesSQL string
	//go:embed sql/relation.sql
	relationSQL string
	//go:embed sql/functions.sql
	functionsSQL string
	//go:embed sql/families.sql
	familiesSQL string
	//go:embed sql/roles.sql
	rolesSQL string
	//go:embed sql/fingerprint.sql
	fingerprintSQL string
)

// maxRemembered bounds each of a catalog's maps, since names come from users' text.
const maxRemembered = 20_000

// A catalog is what has been looked up under one generation of the schema. Its
// fingerprint is taken before anything else is read, so a change that any of
// its contents misses will show in the next.
type catalog struct {
	monitor           *monitor
	generation        uint64
	clusterGeneration uint64
	fingerprint       string
	basics

	mu        sync.Mutex // guards the maps; not held while asking the server
	names     map[string][]relationName
	relations map[string]*relation
	families  map[string]string // the FamilyID of each oid
	functions map[string][]*function
	mayRead   map[string]bool   // by role and relation
	roles     map[string]string // the fingerprint of each role that matters
}

// A qualifiedName's schema is empty if none was given.
type qualifiedName struct{ schema, name string }

func (q qualifiedName) String() string {
	if q.schema == "" {
		return q.name
	}
	return q.schema + "." + q.name
}

// UnmarshalJSON reads ["schema", "name"].
func (q *qualifiedName) UnmarshalJSON(data []byte) error {
	return json.Unmarshal(data, &[]*string{&q.schema, &q.name})
}

// basics are the few user-defined things that can hide in any expression.
type basics struct {
	Operators map[string][]qualifiedName // their functions, by operator
	Casts     map[string][]qualifiedName // their functions and domains' checks, by target type
	// Containers are the domains, ranges and composite types, which may hold a time.
	Containers map[string]bool
	// RowFunctions can be written like a column: t.f for f(t).
	RowFunctions map[string]bool
	// Redefined is set if a comparison has been defined anew for a type that we know.
	Redefined     bool
	EventTriggers bool
}

type relationName struct{ Schema, OID string }

// A relation is a table or a view. The tables joined to it by inheritance or
// partitioning are its family, and are one table to the graph.
type relation struct {
	OID, Owner string
	Name       qualifiedName
	Kind       string // pg_class.relkind
	System     bool
	Family     qualifiedName
	FamilyID   string  // the graph's name for the family
	Members    []int64 // itself and its descendants
	Partial    bool    // the family has other members than those
	Untracked  bool    // the family has a foreign or a temporary member
	// Covered says which feeds report every write to the family.
	Covered    map[sqlcache.Feed]bool
	Columns    []*column
	Keys       [][]string
	Definition string // of a view
	// RowSecurity is set if it has policies in force, whose conditions are Policies.
	RowSecurity bool
	Policies    []string

	// These are the whole family's.
	Generated   []generatedColumn
	Partitioned []string // the columns of partition keys; "" for an expression
	Triggers    []trigger
	Rules       []string
	Calls       []qualifiedName // by defaults, checks and triggers' conditions
	Referrers   []referrer
}

type column struct {
	Name          string
	Type          string // its base type's name
	Builtin, Enum bool
	Modifier      int
	Collation     string
	Deterministic bool
	Bytewise      bool // its collation is C
}

type generatedColumn struct {
	Name string
	From []string
}

type trigger struct {
	Type     int // pg_trigger.tgtype
	Function qualifiedName
}

// A referrer is a foreign key that points at a relation.
type referrer struct {
	OID                string
	Columns, Referring []string
	OnUpdate, OnDelete string // pg_constraint.confupdtype and confdeltype
}

type function struct {
	Schema, Name, Owner string
	Builtin             bool
	Volatility, Kind    string // pg_proc.provolatile and prokind
	MinArgs, MaxArgs    int
	Language, Library   string
	Body, Defaults      string
	SearchPath          *string // if it sets its own
	Definer             bool
	Support             []qualifiedName // of an aggregate
}

func (c *catalog) current() bool {
	return c != nil && c.generation == c.monitor.db.Generation() && c.clusterGeneration == c.monitor.cluster.Generation()
}

// load returns the values for keys, asking query for those not yet in known.
// The query takes a JSON array of keys, and returns a JSON object.
func load[V any](ctx context.Context, c *catalog, known map[string]V, query string, keys ...string) (map[string]V, error) {
	found := make(map[string]V, len(keys))
	var missing []string
	c.mu.Lock()
	for _, key := range keys {
		if v, ok := known[key]; ok {
			found[key] = v
		} else {
			missing = append(missing, key)
		}
	}
	c.mu.Unlock()
	if len(missing) == 0 {
		return found, nil
	}
	var loaded map[string]V
	if err := c.monitor.ask(ctx, &loaded, query, toJSON(missing)); err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(known) > maxRemembered {
		clear(known)
	}
	for _, key := range missing {
		found[key], known[key] = loaded[key], loaded[key]
	}
	return found, nil
}

func toJSON(list []string) string {
	text, _ := json.Marshal(append([]string{}, list...)) // strings always encode
	return string(text)
}

func (c *catalog) relation(ctx context.Context, oid string) (*relation, error) {
	found, err := load(ctx, c, c.relations, relationSQL, oid)
	if err == nil && found[oid] == nil {
		err = fmt.Errorf("relation %s has been dropped", oid)
	}
	return found[oid], err
}

// selectable reports whether role may read every column of rel.
func (c *catalog) selectable(ctx context.Context, role string, rel *relation) (bool, error) {
	const query = `SELECT json_object_agg(k, has_table_privilege(substr(k, strpos(k, ' ') + 1), split_part(k, ' ', 1)::oid, 'SELECT'))::text
		FROM json_array_elements_text($1::text::json) k`
	key := rel.OID + " " + role
	found, err := load(ctx, c, c.mayRead, query, key)
	return found[key], err
}

// watch adds roles to those whose privileges are polled, and reports whether
// any was new.
func (c *catalog) watch(ctx context.Context, roles ...string) (added bool, err error) {
	c.mu.Lock()
	roles = slices.DeleteFunc(roles, func(role string) bool { return c.roles[role] != "" })
	c.mu.Unlock()
	if len(roles) == 0 {
		return false, nil
	}
	var prints map[string]string
	if err := c.monitor.ask(ctx, &prints, rolesSQL, toJSON(roles)); err != nil {
		return false, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for role, fingerprint := range prints {
		if c.roles[role] == "" { // an earlier one must stand, or a change between them would be lost
			c.roles[role] = fingerprint
		}
	}
	return true, nil
}

func (r *relation) isView() bool { return r.Kind == "v" }

func (r *relation) ownOID() int64 {
	n, _ := strconv.ParseInt(r.OID, 10, 64)
	return n
}
