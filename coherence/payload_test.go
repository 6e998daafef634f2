package coherence

import (
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func newDatabase(t *testing.T) *store.Database {
	t.Helper()
	opts, _ := option.Complete(sqlcache.Options{Size: 1 << 20})
	s, err := store.New(opts)
	if err != nil {
		t.Fatal(err)
	}
	db := s.Join(t.Name())
	t.Cleanup(func() { s.Leave(db); s.Close() })
	return db
}

func TestALargeNoticeIsWidenedAndNeverCut(t *testing.T) {
	db := newDatabase(t)
	var n store.Notice
	for id := range int64(1000) {
		row := odg.Row{{Column: "id", Value: odg.Int(id)}, {Column: "shop", Value: odg.Int(7)}}
		n.Changes = append(n.Changes, odg.Change{Table: db.Table("items"), Verb: odg.Insert, New: row})
	}
	reads := []odg.Use{
		{Table: db.Table("items"), Where: odg.Compare("id", odg.Eq, odg.Int(999))},
		{Table: db.Table("items"), Where: odg.Compare("id", odg.Eq, odg.Int(1000))},
		{Table: db.Table("items"), Where: odg.Compare("shop", odg.Eq, odg.Int(8))},
		{Table: db.Table("users")},
	}
	for limit, affected := range map[int]int{1 << 20: 1, 100: 2, 14: 3, 1: 4} {
		payload := appendNotice(n, true, limit)
		changes := parseNotice(payload, db).Changes
		for i, read := range reads {
			got := false
			for j := range changes {
				got = got || odg.Footprint{read}.AffectedBy(&changes[j])
			}
			if len(payload) > limit || got != (i < affected) {
				t.Errorf("in %d bytes of %d, read %d is affected: %v", len(payload), limit, i, got)
			}
		}
	}
}

func TestAnUnreadableNoticeChangesEverything(t *testing.T) {
	db := newDatabase(t)
	for _, payload := range [][]byte{{someRows}, {someRows, 1, 9}, {99}} {
		if n := parseNotice(payload, db); !n.Schema || len(n.Changes) != 1 || n.Changes[0].Table != db.Table("") {
			t.Errorf("%v was read as %+v", payload, n)
		}
	}
}
