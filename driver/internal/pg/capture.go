package pg

import (
	"cmp"
	"database/sql/driver"
	"fmt"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/odg"
)

// maxImages is how many rows' images a write fetches.
const maxImages = 1000

// A capture has a write return the values that its text leaves unknown, and
// that some cached result tests or could be patched with.
type capture struct {
	dialect.Rewrite
	write    *write
	known    odg.Change // what the text says of every row
	returned []*scalar  // as the statement leaves them; as it found them, for a DELETE
	before   []*scalar  // as an UPDATE found them
	marks    bool       // it also returns its transaction's number, last

	xid        string
	rows       int
	changes    []odg.Change
	overflowed bool
}

// newCapture returns nil if images would gain nothing.
func newCapture(r *run) *capture {
	w, changes := r.compiled.writes[0], r.changes[0]
	if len(changes) == 0 {
		return nil
	}
	c := &capture{write: w, known: changes[0]}
	for _, other := range changes[1:] {
		if other.Verb == c.known.Verb {
			c.known = c.known.Cover(other)
		}
	}
	lacks := func(name string, row func(*odg.Change) (odg.Row, bool)) bool {
		return slices.ContainsFunc(changes, func(ch odg.Change) bool {
			r, has := row(&ch)
			return has && !r.Get(name).Known()
		})
	}
	needs := r.session.monitor.db.Needs(&c.known)
	r.session.roster.peers().AddNeeds(&needs, &c.known)
	worthwhile := false
	for _, name := range needs.Tested.Union(needs.Patched).Names() {
		t, tested := w.types[name], needs.Tested.Has(name)
		if t == nil || !tested && (w.verb != odg.Update || !w.changed.Has(name)) {
			continue
		}
		lacksOld := tested && lacks(name, func(ch *odg.Change) (odg.Row, bool) { return ch.Old, ch.Verb != odg.Insert })
		lacksNew := lacks(name, func(ch *odg.Change) (odg.Row, bool) { return ch.New, ch.Verb != odg.Delete })
		c.returned = append(c.returned, t)
		if lacksOld && w.changed.Has(name) {
			if lacksOld = w.lockable; lacksOld {
				c.before = append(c.before, t)
			}
		}
		worthwhile = worthwhile || lacksOld || lacksNew
	}
	if !worthwhile {
		c.returned, c.before = nil, nil
	}
	c.marks = r.session.hearsEchoes() && !r.session.tx.open
	if !worthwhile && !c.marks || w.verb == odg.Insert && w.rows > maxImages && r.source.clauses.returning == 0 && !w.upsert {
		return nil
	}
	c.rewrite(r.source, w.rows > 0 && w.rows <= maxImages || w.target != nil && w.target.Listed && len(changes) <= maxImages && len(changes) > 1)
	return c
}

// rewrite builds the text. If the rows are not known to be few, it has the
// server count them and send only so many.
func (c *capture) rewrite(src *source, few bool) {
	w, at := c.write, src.clauses
	var added []string
	for _, t := range c.returned {
		added = append(added, t.image(w.alias+"."+quoteName(t.Name)))
	}
	text := src.text[:at.end]
	if len(c.before) > 0 {
		text = c.joinOldRow(src)
		for i := range c.before {
			added = append(added, fmt.Sprintf("sqlcache_old.sqlcache_%d", i))
		}
	}
	if c.marks {
		added = append(added, "pg_catalog.txid_current()::pg_catalog.text")
	}
	c.Added = len(added)
	switch list := strings.Join(added, ", "); {
	case at.returning > 0:
		c.Text = text + ", " + list
	case few:
		c.Text = text + " RETURNING " + list
	default:
		c.Counted = true
		c.Text = fmt.Sprintf("WITH sqlcache_rows AS (%s RETURNING %s) SELECT (SELECT pg_catalog.count(*) FROM sqlcache_rows), * FROM sqlcache_rows LIMIT %d",
			text, list, maxImages+1)
	}
}

// joinOldRow returns an UPDATE of one row, joined to that row as it was. The
// subquery takes the lock that the UPDATE would, and so sees the last version; a
// subquery in RETURNING would see the statement's snapshot, which may be older.
// It repeats the whole condition, so as to lock no row that the UPDATE would not.
func (c *capture) joinOldRow(src *source) string {
	w, at := c.write, src.clauses
	condition := src.text[at.where+len("where") : cmp.Or(at.returning, at.end)]
	var columns, joins []string
	for i, t := range c.before {
		columns = append(columns, fmt.Sprintf("%s AS sqlcache_%d", t.image(w.alias+"."+quoteName(t.Name)), i))
	}
	for i, name := range w.target.Key {
		columns = append(columns, fmt.Sprintf("%s AS sqlcache_key%d", quoteName(name), i))
		joins = append(joins, fmt.Sprintf("%s.%s = sqlcache_old.sqlcache_key%d", w.alias, quoteName(name), i))
	}
	text := fmt.Sprintf("%s FROM (SELECT %s FROM %s WHERE %s FOR NO KEY UPDATE) sqlcache_old WHERE (%[4]s) AND %s ",
		src.text[:at.where], strings.Join(columns, ", "), w.from, condition, strings.Join(joins, " AND "))
	if at.returning == 0 {
		return text
	}
	from := at.returning
	for _, star := range at.stars { // which would now take in our columns too
		text, from = text+src.text[from:star]+" "+w.alias+".", star
	}
	return text + src.text[from:at.end]
}

// add records one row's images.
func (c *capture) add(values []driver.Value) {
	if c.marks && c.xid == "" {
		c.xid = dialect.Text(values[len(values)-1])
	}
	if len(c.returned) == 0 {
		return
	}
	if c.rows++; c.rows > maxImages {
		c.overflowed, c.changes = true, nil
		return
	}
	w := c.write
	row := cells(c.returned, values)
	change := odg.Change{Table: c.known.Table, Verb: w.verb}
	if w.verb == odg.Delete {
		change.Old = slices.Concat(row, c.known.Old)
		c.changes = append(c.changes, change)
		return
	}
	if w.verb == odg.Insert {
		change.New = row
		if c.changes = append(c.changes, change); !w.upsert {
			return
		}
	}
	change.Verb, change.Changed, change.New = odg.Update, w.changed, row
	change.Old = cells(c.before, values[len(c.returned):])
	for _, cell := range row {
		if !w.alters(cell.Column) {
			change.Old = append(change.Old, cell)
		}
	}
	if change.Certain = w.verb == odg.Update; change.Certain {
		change.Old, change.New = append(change.Old, c.known.Old...), append(change.New, c.known.New...)
	}
	c.changes = append(c.changes, change)
}

func cells(types []*scalar, values []driver.Value) odg.Row {
	var row odg.Row
	for i, t := range types {
		v := odg.Null()
		if values[i] != nil {
			v = t.parse(dialect.Text(values[i]))
		}
		if v.Known() {
			row = append(row, odg.Cell{Column: t.Name, Value: v})
		}
	}
	return row
}
