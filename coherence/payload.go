package coherence

import (
	"encoding/binary"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A notice's payload is one of these bytes, and after the first, odg's form of the changes.
const (
	someRows = iota
	anyRows
	anySchema
	marked // followed by a store.Mark, and then by one of the others
)

const markSize = 1 + 2*8

// appendNotice returns nil if n holds nothing. It widens a notice that is not
// trusted, or until it fits within limit.
func appendNotice(n store.Notice, trusted bool, limit int) []byte {
	if mark := n.Mark; mark != (store.Mark{}) && len(n.Changes) > 0 {
		n.Mark = store.Mark{}
		b := binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64([]byte{marked}, mark.First), mark.Last)
		return append(b, appendNotice(n, trusted, limit-markSize)...)
	}
	switch {
	case n.Schema:
		return []byte{anySchema}
	case len(n.Changes) == 0:
		return nil
	case !trusted:
		return []byte{anyRows}
	}
	const leastChangeSize = 6
	if len(n.Changes)*leastChangeSize <= limit {
		if b := odg.AppendChanges([]byte{someRows}, n.Changes); len(b) <= limit {
			return b
		}
	}
	summary := n.Summary().Changes
	if b := odg.AppendChanges([]byte{someRows}, summary); len(b) <= limit {
		return b
	}
	for i, c := range summary {
		summary[i] = odg.Change{Table: c.Table}
	}
	if b := odg.AppendChanges([]byte{someRows}, summary); len(b) <= limit {
		return b
	}
	return []byte{anyRows}
}

// withhold leaves out the values of the tables that cache_exclude names.
func withhold(n store.Notice, opts *sqlcache.Options) store.Notice {
	if len(opts.Exclude) == 0 {
		return n
	}
	n.Changes = slices.Clone(n.Changes)
	for i, c := range n.Changes {
		plain := strings.ReplaceAll(c.Table.Name, `"`, "")
		if schema, name, _ := strings.Cut(plain, "."); option.Excluded(opts, schema, name) || option.Excluded(opts, "main", plain) {
			n.Changes[i] = odg.Change{Table: c.Table, Verb: c.Verb, Changed: c.Changed}
		}
	}
	return n
}

// parseNotice takes what it cannot read as a change to everything.
func parseNotice(payload []byte, db *store.Database) store.Notice {
	if len(payload) > markSize && payload[0] == marked && payload[markSize] != marked {
		n := parseNotice(payload[markSize:], db)
		n.Mark = store.Mark{First: binary.LittleEndian.Uint64(payload[1:]), Last: binary.LittleEndian.Uint64(payload[9:])}
		return n
	}
	everything := store.Notice{Changes: []odg.Change{{Table: db.Table("")}}}
	if len(payload) == 0 || payload[0] == anyRows {
		return everything
	}
	changes, err := odg.ParseChanges(payload[1:], db.Table("").Database)
	if everything.Schema = true; payload[0] != someRows || err != nil || len(changes) == 0 {
		return everything
	}
	return store.Notice{Changes: changes}
}

// An interest travels as an update of its involved columns, whose old row names
// those that are tested and whose new row names those that are patched.

func appendInterests(interests []store.Interest, limit int) []byte {
	named := func(c odg.Columns) (row odg.Row) {
		for _, name := range c.Names() {
			row = append(row, odg.Cell{Column: name})
		}
		return row
	}
	changes := make([]odg.Change, len(interests))
	for i, in := range interests {
		changes[i] = odg.Change{Table: in.Table, Changed: in.Involved, Old: named(in.Tested), New: named(in.Patched)}
	}
	for ; ; changes = changes[:len(changes)/2] { // leaving some out costs only hits
		if b := odg.AppendChanges(nil, changes); len(b) <= limit || len(changes) == 0 {
			return b
		}
	}
}

func parseInterests(payload []byte, db *store.Database) []store.Interest {
	columns := func(row odg.Row) odg.Columns {
		names := make([]string, len(row))
		for i, cell := range row {
			names[i] = cell.Column
		}
		return odg.ColumnsOf(names...)
	}
	changes, _ := odg.ParseChanges(payload, db.Table("").Database)
	interests := make([]store.Interest, len(changes))
	for i, c := range changes {
		interests[i] = store.Interest{Table: c.Table, Involved: c.Changed, Tested: columns(c.Old), Patched: columns(c.New)}
	}
	return interests
}
