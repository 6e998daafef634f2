package plan

import (
	"database/sql/driver"

	"github.com/sqlcache-go/sqlcache/odg"
)

// A Type says how the values of a column compare. Wherever it cannot be sure of
// what the database would make of a value, it returns the unknown Value.
type Type interface {
	// Class is equal for types whose values compare alike with one another.
	Class() string
	// Ordered reports whether odg's order of the values is the database's.
	Ordered() bool
	// Textual reports whether the values are strings.
	Textual() bool
	// Unchanged reports whether a cast to the named type keeps their meaning.
	Unchanged(cast string) bool
	// Operand converts a constant that is compared with the column.
	Operand(d Datum) odg.Value
	// Elements is Operand for each element of an array.
	Elements(d Datum) []odg.Value
	// Result converts a value of the column, as the driver returned it.
	Result(v driver.Value) odg.Value
	// Rebuild undoes Result: it returns what the driver would for v, in a place
	// where it had returned old.
	Rebuild(v odg.Value, old driver.Value) (driver.Value, bool)
}

// A Number is a numeric literal, as it was spelled.
type Number string

// Unknown is a Datum's value if nothing is known of it.
type Unknown struct{}

// A Datum is a constant as the statement gives it, before any conversion.
type Datum struct {
	// Value is a driver.Value, a Number, Unknown, or a slice of these.
	Value any
	Cast  string // the type that it is cast to, if any
	// Argument is set if the driver encodes it. Shared is set if that argument
	// is used twice, so that its type may have been inferred elsewhere.
	Argument, Shared bool
}

// A Slot is the place of a constant's value in Bindings.
type Slot struct {
	Argument bool // or else a literal
	Index    int
}

// A Const is a literal or an argument.
type Const struct {
	Datum
	// Slot, if not nil, is where each run finds the Datum's Value.
	Slot *Slot
}

// Bindings are the values of one run of a statement.
type Bindings struct {
	Arguments, Literals []any // as Datum.Value
}

// Bind returns c's value in b.
func (c *Const) Bind(b *Bindings) Datum {
	d := c.Datum
	if c.Slot == nil {
		return d
	}
	values := b.Literals
	if c.Slot.Argument {
		values = b.Arguments
	}
	if d.Value = (Unknown{}); c.Slot.Index >= 0 && c.Slot.Index < len(values) {
		d.Value = values[c.Slot.Index]
	}
	return d
}
