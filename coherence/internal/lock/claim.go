package lock

import "github.com/sqlcache-go/sqlcache/odg"

// A claim is what a lock is on.
type claim struct {
	write bool
	// rows is a read's footprint, or the rows that a write may touch.
	rows    odg.Footprint
	changes []odg.Change // of a write
}

// readClaim takes what it cannot parse for a read of everything.
func readClaim(payload []byte) claim {
	footprint, err := odg.ParseFootprint(payload, "")
	if err != nil {
		footprint = odg.Footprint{{Reads: odg.AllColumns()}}
	}
	return claim{rows: footprint}
}

func writeClaim(changes []odg.Change) claim {
	rows := make(odg.Footprint, len(changes))
	for i, c := range changes {
		rows[i] = odg.Use{Table: c.Table, Reads: odg.AllColumns()}
		switch c.Verb {
		case odg.Insert:
			rows[i].Where = fitting(c.New)
		case odg.Delete:
			rows[i].Where = fitting(c.Old)
		case odg.Update:
			rows[i].Where = odg.Or(fitting(c.Old), fitting(c.New))
		case odg.Any:
		}
	}
	return claim{write: true, rows: rows, changes: changes}
}

// fitting returns the condition that a row has all the known values of r.
func fitting(r odg.Row) odg.Predicate {
	terms := make([]odg.Predicate, 0, len(r))
	for _, c := range r {
		if c.Value == odg.Null() {
			terms = append(terms, odg.IsNull(c.Column))
		} else if c.Value.Known() {
			terms = append(terms, odg.In(c.Column, c.Value))
		}
	}
	return odg.And(terms...)
}

// conflicts reports whether one is a write that may alter what the other reads,
// or both are writes that may touch one row.
func (c *claim) conflicts(d *claim) bool { return c.alters(d) || d.alters(c) }

func (c *claim) alters(d *claim) bool {
	for i := range c.changes {
		if d.rows.AffectedBy(&c.changes[i]) {
			return true
		}
	}
	return false
}

func (c *claim) size() int {
	n := c.rows.Size()
	for i := range c.changes {
		n += c.changes[i].Size()
	}
	return n
}
