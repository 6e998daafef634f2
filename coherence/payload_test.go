package coherence

import (
	"bytes"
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

func TestAHoldingIsWidenedAndNeverCut(t *testing.T) {
	db := newDatabase(t)
	var ids []odg.Value
	for id := range int64(1000) {
		ids = append(ids, odg.Int(id))
	}
	f := odg.Footprint{
		{Table: db.Table("items"), Where: odg.In("id", ids...)},
		{Table: db.Table("secrets"), Where: odg.Compare("key", odg.Eq, odg.Text("hush"))},
		{Table: odg.Table{Database: "attached", Name: "users"}},
	}
	insert := func(table string, id int64) odg.Change {
		return odg.Change{Table: odg.Table{Name: table}, Verb: odg.Insert, New: odg.Row{{Column: "id", Value: odg.Int(id)}}}
	}
	changes := []odg.Change{insert("secrets", 1), insert("items", 999), insert("items", 1000), insert("users", 1)}
	opts := &sqlcache.Options{Exclude: []string{"secrets"}}
	for limit, affecting := range map[int]int{1 << 20: 2, 100: 3, 5: 4} {
		_, payload := holdingOf(f, t.Name(), opts, limit)
		held, err := odg.ParseFootprint(payload, "")
		if err != nil || len(payload) > limit || bytes.Contains(payload, []byte("hush")) {
			t.Errorf("within %d bytes, it became %v: %v", limit, held, err)
		}
		for i := range changes {
			if held.AffectedBy(&changes[i]) != (i < affecting) {
				t.Errorf("within %d bytes, change %d is misjudged", limit, i)
			}
		}
	}
	if _, payload := holdingOf(f, "another", opts, 100); payload != nil {
		t.Errorf("a database that is not used holds %x", payload)
	}
}
