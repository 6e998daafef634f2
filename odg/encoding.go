package odg

import (
	"encoding/binary"
	"errors"
	"slices"
)

// AppendChanges appends a compact form of changes to one database, for
// [ParseChanges]. The form has no version of its own, and will not change.
func AppendChanges(b []byte, changes []Change) []byte {
	w := writer{b: b}
	for i := range changes {
		c := &changes[i]
		flags := uint64(c.Verb)
		if c.Changed.all {
			flags |= allChangedFlag
		}
		if c.Certain {
			flags |= certainFlag
		}
		w.number(flags)
		w.name(c.Table.Name)
		w.columns(c.Changed)
		w.row(c.Old)
		w.row(c.New)
	}
	return w.b
}

const (
	verbMask       = 3
	allChangedFlag = 4
	certainFlag    = 8
)

// A writer spells each name once, and afterwards gives its number.
type writer struct {
	b     []byte
	names []string
}

func (w *writer) number(n uint64) { w.b = binary.AppendUvarint(w.b, n) }
func (w *writer) text(s string)   { w.b = append(binary.AppendUvarint(w.b, uint64(len(s))), s...) }

func (w *writer) name(s string) {
	i := slices.Index(w.names, s)
	if w.number(uint64(i + 1)); i < 0 {
		w.names = append(w.names, s)
		w.text(s)
	}
}

func (w *writer) row(r Row) {
	w.number(uint64(len(r)))
	for _, c := range r {
		w.name(c.Column)
		w.value(c.Value)
	}
}

func (w *writer) value(v Value) {
	switch w.number(uint64(v.kind)); v.kind {
	case integer:
		w.b = binary.AppendVarint(w.b, v.n)
	case decimal:
		w.text(v.String())
	case text, blob:
		w.text(v.s)
	default:
	}
}

func (w *writer) columns(c Columns) {
	w.number(uint64(len(c.names)))
	for _, name := range c.names {
		w.name(name)
	}
}

// ParseChanges reads what AppendChanges wrote, as changes to the given database.
func ParseChanges(b []byte, database string) (changes []Change, err error) {
	r := parser{b: b}
	for len(r.b) > 0 && !r.failed {
		flags := r.number()
		c := Change{Table: Table{database, r.name()}, Verb: Verb(flags & verbMask), Certain: flags&certainFlag != 0}
		c.Changed = r.columns(flags&allChangedFlag != 0)
		c.Old, c.New = r.row(), r.row()
		changes = append(changes, c)
	}
	if r.failed {
		return nil, errors.New("odg: malformed changes")
	}
	return changes, nil
}

type parser struct {
	b      []byte
	names  []string
	failed bool
}

func (r *parser) skip(size int) {
	if size <= 0 {
		r.b, r.failed = nil, true
		return
	}
	r.b = r.b[size:]
}

func (r *parser) number() uint64 {
	n, size := binary.Uvarint(r.b)
	r.skip(size)
	return n
}

// length reads a count of things that each take at least a byte.
func (r *parser) length() int {
	n := r.number()
	if n > uint64(len(r.b)) {
		r.skip(0)
		return 0
	}
	return int(n)
}

func (r *parser) text() string {
	n := r.length()
	s := string(r.b[:n])
	r.b = r.b[n:]
	return s
}

func (r *parser) name() string {
	switch i := r.number(); {
	case i == 0:
		r.names = append(r.names, r.text())
		return r.names[len(r.names)-1]
	case i <= uint64(len(r.names)):
		return r.names[i-1]
	default:
		r.skip(0)
		return ""
	}
}

func (r *parser) row() (row Row) {
	for n := r.length(); n > 0 && !r.failed; n-- {
		row = append(row, Cell{r.name(), r.value()})
	}
	return row
}

func (r *parser) value() Value {
	switch k := r.number(); k {
	case uint64(null):
		return Null()
	case uint64(integer):
		v, size := binary.Varint(r.b)
		r.skip(size)
		return Int(v)
	case uint64(decimal):
		return Decimal(r.text())
	case uint64(text), uint64(blob):
		return Value{kind: kind(k), s: r.text()}
	case uint64(unknown):
	default:
		r.skip(0)
	}
	return Value{}
}

func (r *parser) columns(all bool) Columns {
	names := make([]string, r.length())
	for i := range names {
		names[i] = r.name()
	}
	if all {
		return AllColumns()
	}
	return ColumnsOf(names...)
}
