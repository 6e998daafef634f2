package pg

import (
	"context"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/odg"
)

// A field is one column of a row that a feed reports.
type field struct {
	text  string
	state fieldState
}

type fieldState uint8

const (
	unknownField fieldState = iota
	nullField
	textField
	unchangedField // by an update, whatever it is
)

// feedEncoding is that of both feeds: ISO dates with offsets, and floats in full.
var feedEncoding = encoding{exactFloats: true}

// A shape turns one table's rows, as a feed spells them, into changes.
type shape struct {
	rel   *relation
	table odg.Table
	names []string
	types []*scalar // nil where a value cannot be compared
	// unseen are the columns that the rows leave out, and so may always have changed.
	unseen odg.Columns
	member odg.Row
}

// shapeOf returns nil if the table has been dropped. With no names, the rows hold every column.
func (c *catalog) shapeOf(ctx context.Context, oid string, names []string) (*shape, error) {
	found, err := load(ctx, c, c.relations, relationSQL, oid)
	rel := found[oid]
	if rel == nil {
		return nil, err
	}
	s := &shape{rel: rel, table: c.monitor.db.Table(rel.FamilyID), names: names}
	for _, col := range rel.Columns {
		if names == nil {
			s.names = append(s.names, col.Name)
		} else if !slices.Contains(names, col.Name) {
			s.unseen = s.unseen.Union(odg.ColumnsOf(col.Name))
		}
	}
	s.types = make([]*scalar, len(s.names))
	for _, col := range rel.Columns {
		if i := slices.Index(s.names, col.Name); i >= 0 {
			s.types[i] = newScalar(col, &feedEncoding)
		}
	}
	// Replication names the table that holds the row, and a trigger the one that was written to.
	if names != nil || len(rel.Members) == 1 {
		if rel.Partial || len(rel.Members) > 1 {
			s.member = odg.Row{{Column: memberColumn, Value: odg.Int(rel.ownOID())}}
		}
	} else if rel.Kind != "p" {
		s.unseen = odg.AllColumns() // an heir may have more
	}
	return s, nil
}

// change takes a row as it was and as it is. Either is nil if it is not known.
func (s *shape) change(verb odg.Verb, before, after []field) odg.Change {
	if len(before) != len(s.names) {
		before = make([]field, len(s.names))
	}
	if len(after) != len(s.names) {
		after = make([]field, len(s.names))
	}
	c := odg.Change{Table: s.table, Verb: verb}
	if verb == odg.Update {
		var changed []string
		for i, name := range s.names {
			if after[i].state == unchangedField {
				after[i] = before[i]
			} else if after[i].state == unknownField || after[i] != before[i] {
				changed = append(changed, name)
			}
		}
		c.Changed = s.unseen.Union(odg.ColumnsOf(changed...))
		if s.member == nil && slices.ContainsFunc(s.rel.Partitioned, func(key string) bool { return key == "" || c.Changed.Has(key) }) {
			c.Changed = c.Changed.Union(odg.ColumnsOf(memberColumn))
		}
	}
	if verb != odg.Insert {
		c.Old = s.row(before)
	}
	if verb != odg.Delete {
		c.New = s.row(after)
	}
	return c
}

func (s *shape) row(fields []field) odg.Row {
	row := slices.Clip(s.member)
	for i, f := range fields {
		var v odg.Value
		switch t := s.types[i]; {
		case t == nil:
		case f.state == nullField:
			v = odg.Null()
		case f.state == textField && t.family == byteas:
			v = t.parse(strings.TrimPrefix(f.text, `\x`))
		case f.state == textField:
			v = t.parse(f.text)
		}
		if v.Known() {
			row = append(row, odg.Cell{Column: s.names[i], Value: v})
		}
	}
	return row
}

// longValue stands in the triggers' log for one that was too long to keep.
const longValue = "(long)"

// parseRecord reads a row in PostgreSQL's text form, such as (1,"a ""b""",). It
// returns nil for anything else.
func parseRecord(text string) (fields []field) {
	body, opened := strings.CutPrefix(text, "(")
	if !opened {
		return nil
	}
	var value []byte
	quoted, present := false, false
	for i := 0; i < len(body); i++ {
		switch c := body[i]; {
		case (c == '\\' || c == '"' && quoted && strings.HasPrefix(body[i+1:], `"`)) && i+1 < len(body):
			i++
			value, present = append(value, body[i]), true
		case c == '"':
			quoted, present = !quoted, true
		case quoted || c != ',' && c != ')':
			value, present = append(value, c), true
		default:
			f := field{string(value), textField}
			if !present {
				f.state = nullField
			} else if f.text == longValue {
				f = field{}
			}
			if fields, value, present = append(fields, f), value[:0], false; c == ')' && i == len(body)-1 {
				return fields
			}
		}
	}
	return nil
}
