package coherence

import (
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// FuzzPayload reads the same bytes as a notice and as interests. Whatever a notice
// is taken for, passing it on, whole or widened, must not lose a change.
func FuzzPayload(f *testing.F) {
	row := odg.Row{{Column: "id", Value: odg.Int(1)}, {Column: "v", Value: odg.Decimal("1.50")}, {Column: "w", Value: odg.Text("a")}}
	items := odg.Table{Name: "items"}
	changes := []odg.Change{{Table: items, Verb: odg.Update, Old: row, New: row[:1], Changed: odg.ColumnsOf("v")}, {Table: items, Verb: odg.Insert, New: row}}
	f.Add(appendNotice(store.Notice{Changes: changes}, true, 1000))
	f.Add(appendNotice(store.Notice{Changes: changes, Mark: store.Mark{First: 1, Last: 2}}, true, 1000))
	f.Add(appendInterests([]store.Interest{{Table: items, Involved: odg.AllColumns(), Tested: odg.ColumnsOf("id")}}, 1000))
	footprints := []odg.Footprint{
		{{Table: items, Reads: odg.ColumnsOf("v"), Where: odg.In("id", odg.Int(1))}},
		{{Table: items, Where: odg.Or(odg.Compare("v", odg.Lt, odg.Decimal("2")), odg.IsNull("w"))}},
	}
	affects := func(n store.Notice, footprint odg.Footprint) (affected bool) {
		for i := range n.Changes {
			affected = affected || footprint.AffectedBy(&n.Changes[i])
		}
		return affected
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		db := new(store.Database)
		appendInterests(parseInterests(payload, db), 64)
		n := parseNotice(payload, db)
		if len(n.Changes) == 0 {
			t.Fatal("it was taken for no change")
		}
		for _, limit := range []int{1 << 20, 40} {
			again := parseNotice(appendNotice(n, true, limit), db)
			for _, footprint := range footprints {
				if affects(n, footprint) && !affects(again, footprint) || n.Schema != again.Schema {
					t.Errorf("within %d bytes, %+v became %+v", limit, n, again)
				}
			}
		}
	})
}
