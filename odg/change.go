package odg

import (
	"slices"
	"strings"
	"unsafe"
)

// A Table names a table. With no Name it stands for every table of Database.
type Table struct {
	Database string
	Name     string
}

func (t Table) overlaps(u Table) bool {
	return (t.Name == u.Name || t.Name == "" || u.Name == "") && t.Database == u.Database
}

// Columns is an immutable set of column names. The zero Columns is empty.
type Columns struct {
	names []string // sorted
	all   bool
}

// AllColumns returns the set of every column, whatever its name.
func AllColumns() Columns { return Columns{all: true} }

// ColumnsOf returns the set of the named columns.
func ColumnsOf(names ...string) Columns {
	names = slices.Clone(names)
	slices.Sort(names)
	return Columns{names: slices.Compact(names)}
}

// Has reports whether name is in c.
func (c Columns) Has(name string) bool { return c.all || slices.Contains(c.names, name) }

// Union returns the columns that are in c or d.
func (c Columns) Union(d Columns) Columns {
	switch {
	case c.all || d.all:
		return AllColumns()
	case c.covers(d):
		return c
	case d.covers(c):
		return d
	default:
		return ColumnsOf(slices.Concat(c.names, d.names)...)
	}
}

func (c Columns) covers(d Columns) bool {
	return !slices.ContainsFunc(d.names, func(name string) bool { return !c.Has(name) })
}

// Names returns the names in order, which the caller must not alter. It is nil for AllColumns.
func (c Columns) Names() []string { return c.names }

// Empty reports whether c has no column.
func (c Columns) Empty() bool { return !c.all && len(c.names) == 0 }

// Equal reports whether c and d are the same set.
func (c Columns) Equal(d Columns) bool { return c.all == d.all && slices.Equal(c.names, d.names) }

// Intersects reports whether some column is in both c and d.
func (c Columns) Intersects(d Columns) bool {
	if c.all {
		return d.all || len(d.names) > 0
	}
	return slices.ContainsFunc(c.names, d.Has)
}

// String lists the names, or is "*" for all columns.
func (c Columns) String() string {
	if c.all {
		return "*"
	}
	return strings.Join(c.names, ", ")
}

// A Cell is one column of a row.
type Cell struct {
	Column string
	Value  Value
}

// A Row holds what is known of a row. A column that it lacks is unknown.
type Row []Cell

// Get returns the value of a column.
func (r Row) Get(column string) Value {
	for i := range r {
		if r[i].Column == column {
			return r[i].Value
		}
	}
	return Value{}
}

// shared returns the cells of r that s agrees with.
func (r Row) shared(s Row) Row {
	differs := func(c Cell) bool { return s.Get(c.Column) != c.Value }
	if !slices.ContainsFunc(r, differs) {
		return r
	}
	return slices.DeleteFunc(slices.Clone(r), differs)
}

// A Verb says what a Change does to a row.
type Verb uint8

// The verbs. Any may insert, update or delete, and ignores the rows given.
const (
	Any Verb = iota
	Insert
	Update
	Delete
)

// A Change stands for any number of rows of a table that went from fitting Old
// to fitting New. An Insert has only New, and a Delete only Old.
type Change struct {
	Table    Table
	Old, New Row
	Changed  Columns // of an Update: the columns that may differ
	Verb     Verb
	// Certain is set if exactly one row is known to have changed so.
	Certain bool
}

// Cover returns one change that affects all that c or d does. They must be
// changes to one table.
func (c Change) Cover(d Change) Change {
	if c.Verb != d.Verb {
		return Change{Table: c.Table}
	}
	c.Certain = false
	c.Old, c.New, c.Changed = c.Old.shared(d.Old), c.New.shared(d.New), c.Changed.Union(d.Changed)
	return c
}

// Size estimates the bytes that c takes.
func (c *Change) Size() int {
	n := int(unsafe.Sizeof(*c)) + (cap(c.Old)+cap(c.New))*int(unsafe.Sizeof(Cell{}))
	for _, row := range [...]Row{c.Old, c.New} {
		for i := range row {
			n += len(row[i].Value.s)
		}
	}
	return n
}
