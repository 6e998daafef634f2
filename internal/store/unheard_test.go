package store

import (
	"math/rand/v2"
	"testing"

	"github.com/sqlcache-go/sqlcache/odg"
)

func rowFootprint(table odg.Table, id int) odg.Footprint {
	return odg.Footprint{{Table: table, Reads: odg.AllColumns(), Where: odg.In("id", odg.Int(int64(id)))}}
}

func rowDeletion(table odg.Table, id int) odg.Change {
	return odg.Change{Table: table, Verb: odg.Delete, Old: odg.Row{{Column: "id", Value: odg.Int(int64(id))}}}
}

func TestNoUnheardWriteIsForgotten(t *testing.T) {
	const ids = 400
	var u unheard
	random, written := rand.New(rand.NewPCG(1, 2)), map[int]Instant{}
	table, quiet := odg.Table{Database: "d", Name: "t"}, odg.Table{Database: "d", Name: "quiet"}
	for i := range 2000 {
		id := random.IntN(ids)
		written[id] = Now()
		u.note([]odg.Change{rowDeletion(table, id)})
		id = random.IntN(ids)
		if got := u.latest(rowFootprint(table, id)); got < written[id] || i < maxUnheard/2 && written[id] == 0 && got != 0 {
			t.Fatalf("after %d writes, row %d was written at %d, and is said to have been at %d", i, id, written[id], got)
		}
	}
	if u.latest(rowFootprint(quiet, 1)) != 0 || len(u.changes) > maxUnheard {
		t.Errorf("another table is affected, or %d changes are too many", len(u.changes))
	}
	before := Now()
	if u.note([]odg.Change{{Table: odg.Table{Database: "roles"}}}); u.latest(rowFootprint(quiet, 1)) < before {
		t.Error("a change to everything left a table out")
	}
}
