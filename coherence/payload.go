package coherence

import (
	"encoding/binary"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A notice's payload is one of these bytes, and after the first, odg's form of the changes.
// That of a deferred fence has protocol.Deferred in front.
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
		if isExcluded(c.Table, opts) {
			n.Changes[i] = odg.Change{Table: c.Table, Verb: c.Verb, Changed: c.Changed}
		}
	}
	return n
}

func isExcluded(table odg.Table, opts *sqlcache.Options) bool {
	plain := strings.ReplaceAll(table.Name, `"`, "")
	schema, name, _ := strings.Cut(plain, ".")
	return option.Excluded(opts, schema, name) || option.Excluded(opts, "main", plain)
}

// holdingOf returns a footprint's uses of one database, and their encoding, which
// is nil if there are none. It widens them until they fit within limit, and leaves
// out the values of the tables that cache_exclude names.
func holdingOf(f odg.Footprint, database string, opts *sqlcache.Options, limit int) (odg.Footprint, []byte) {
	uses := make(odg.Footprint, 0, len(f))
	for _, u := range f {
		if len(opts.Exclude) > 0 && isExcluded(u.Table, opts) {
			u = odg.Use{Table: u.Table, Reads: odg.AllColumns()}
		}
		if u.Table.Database == database {
			uses = append(uses, u)
		}
	}
	for _, policy := range [...]odg.Policy{odg.PolicyValue, odg.PolicyTable} {
		if b := odg.AppendFootprint(nil, policy.Reduce(uses)); len(b) <= limit {
			return uses, b
		}
	}
	uses = odg.Footprint{{Reads: odg.AllColumns()}}
	return uses, odg.AppendFootprint(nil, uses)
}

// parseNotice takes what it cannot read as a change to everything.
func parseNotice(payload []byte, db *store.Database) store.Notice {
	return parseNoticeOf(payload, db.Table("").Database)
}

func isDeferred(payload []byte) bool { return len(payload) > 0 && payload[0] == protocol.Deferred }

func parseNoticeOf(payload []byte, database string) store.Notice {
	if isDeferred(payload) {
		payload = payload[1:]
	}
	if len(payload) > markSize && payload[0] == marked && payload[markSize] != marked {
		n := parseNoticeOf(payload[markSize:], database)
		n.Mark = store.Mark{First: binary.LittleEndian.Uint64(payload[1:]), Last: binary.LittleEndian.Uint64(payload[9:])}
		return n
	}
	everything := store.Notice{Changes: []odg.Change{{Table: odg.Table{Database: database}}}}
	if len(payload) == 0 || payload[0] == anyRows {
		return everything
	}
	changes, err := odg.ParseChanges(payload[1:], database)
	if everything.Schema = true; payload[0] != someRows || err != nil || len(changes) == 0 {
		return everything
	}
	return store.Notice{Changes: changes}
}

// payloads is the protocol.Payloads of every host.
type payloads struct{}

func (payloads) Read(payload []byte) ([]odg.Change, bool) {
	n := parseNoticeOf(payload, "")
	return n.Changes, n.Schema
}

func (payloads) Everything(schema bool) []byte {
	if schema {
		return []byte{anySchema}
	}
	return []byte{anyRows}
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
