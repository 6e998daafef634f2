package odg

import "fmt"

// A Use is one use of a table by a read. Rows that do not satisfy Where have
// no bearing on the result. Of those that do, only their presence and the
// columns in Reads have.
type Use struct {
	Table Table
	Reads Columns
	Where Predicate
	// IgnoresDeletes is set if the loss of a row does not matter to this use,
	// whether it is deleted or ceases to satisfy Where, because another names
	// the rows whose loss would.
	IgnoresDeletes bool
}

// A Footprint is all that a result depends on.
type Footprint []Use

// AffectedBy reports whether c can alter a result with this footprint.
func (f Footprint) AffectedBy(c *Change) bool {
	for i := range f {
		if f[i].Table.overlaps(c.Table) && f[i].affectedBy(c) {
			return true
		}
	}
	return false
}

func (u *Use) affectedBy(c *Change) bool {
	switch {
	case c.Verb == Any || c.Table.Name == "":
		return true
	case c.Verb == Insert:
		return u.Where.MayHold(c.New)
	case c.Verb == Delete:
		return !u.IgnoresDeletes && u.Where.MayHold(c.Old)
	case !u.Where.MayHold(c.New) && (u.IgnoresDeletes || !u.Where.MayHold(c.Old)):
		return false
	default:
		return u.Reads.Intersects(c.Changed) || !u.Where.steady(c)
	}
}

// A Policy says how much of a footprint is looked at.
type Policy uint8

// The policies, from the most precise to the least.
const (
	PolicyValue  Policy = iota // results whose predicate the old or new values touch
	PolicyColumn               // results that use a changed column, or a table that gained or lost a row
	PolicyTable                // results that use the table
	PolicyAll                  // every result of the database
)

// String returns "value", "column", "table" or "all".
func (p Policy) String() string {
	if p > PolicyAll {
		return fmt.Sprintf("Policy(%d)", p)
	}
	return [...]string{"value", "column", "table", "all"}[p]
}

// Reduce returns f without the detail that p ignores.
func (p Policy) Reduce(f Footprint) Footprint {
	if p == PolicyValue {
		return f
	}
	reduced := make(Footprint, len(f))
	for i, u := range f {
		reduced[i] = Use{Table: u.Table, Reads: AllColumns()}
		switch p {
		case PolicyColumn:
			reduced[i].Reads = u.Reads.Union(u.Where.Columns())
		case PolicyAll:
			reduced[i].Table.Name = ""
		}
	}
	return reduced
}
