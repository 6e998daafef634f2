package behind

import (
	"cmp"
	"slices"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/journal"
)

// byRow returns each row's writes, in their order. Every flush takes rows in the
// same order, so that two do not block each other by turns.
func byRow(writes []*waiting) (rows [][]*waiting) {
	compare := func(a, b *waiting) int { return cmp.Or(cmp.Compare(a.Graph, b.Graph), cmp.Compare(a.Row, b.Row)) }
	writes = slices.Clone(writes)
	slices.SortStableFunc(writes, compare)
	for start, i := 0, 1; i <= len(writes); i++ {
		if i == len(writes) || compare(writes[start], writes[i]) != 0 {
			rows, start = append(rows, writes[start:i]), i
		}
	}
	return rows
}

// coalesce returns one write that does just what the first n of a row's would, for the greatest n.
func coalesce(writes []*waiting) (merged journal.Write, n int) {
	merged = *writes[0].Write
	merged.Set = slices.Clone(merged.Set)
	for n = 1; n < len(writes) && absorbs(&merged, writes[n].Write); n++ {
		for _, a := range writes[n].Set {
			switch i := find(merged.Set, a.Column); {
			case i < 0:
				merged.Set = append(merged.Set, a)
			case a.Constant:
				merged.Set[i] = a
			default:
				merged.Set[i].Delta += a.Delta
				merged.Set[i].To = journal.Text{}
			}
		}
	}
	return merged, n
}

func find(set []journal.Assignment, column string) int {
	return slices.IndexFunc(set, func(a journal.Assignment) bool { return a.Column == column })
}

// absorbs can go column by column, since no assignment reads another's.
func absorbs(earlier, later *journal.Write) bool {
	return earlier.Table == later.Table && earlier.Where.Equal(later.Where) && !slices.ContainsFunc(later.Set, func(a journal.Assignment) bool {
		i := find(earlier.Set, a.Column)
		return i >= 0 && !a.Constant && (a.Base == "" || a.Base != earlier.Set[i].Base)
	})
}

// spell returns a write's statement. An assignment without text is a sum.
func spell(w *journal.Write, g *dialect.Grammar) (t journal.Text) {
	t.AddSQL("UPDATE " + w.Table + " SET ")
	conditions := ""
	for i, a := range w.Set {
		if i > 0 {
			t.AddSQL(", ")
		}
		if t.AddSQL(a.Column + " = "); a.To.Parts != nil {
			t.Add(a.To)
			continue
		}
		sum, _ := journal.NewArg(a.Delta)
		t.AddSQL(a.Base + " + ")
		if t.AddArg(sum); g.Summable != nil {
			conditions += " AND " + g.Summable(a.Column)
		}
	}
	t.AddSQL(" WHERE ")
	t.Add(w.Where)
	t.AddSQL(conditions)
	return t
}

// alike reports whether two writes are the same statement.
func alike(a, b *journal.Write) bool {
	return a.Table == b.Table && a.Where.Equal(b.Where) &&
		slices.EqualFunc(a.Set, b.Set, func(x, y journal.Assignment) bool { return x.Column == y.Column && x.To.Equal(y.To) })
}
