package store

import (
	"database/sql/driver"
	"strings"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/odg"
)

func (s *rig) where(column string, n int) odg.Footprint {
	return odg.Footprint{{Table: s.table, Reads: odg.ColumnsOf("v"), Where: odg.In(column, odg.Int(int64(n)))}}
}

func (s *rig) update(column string, n int) odg.Change {
	row := odg.Row{{Column: column, Value: odg.Int(int64(n))}}
	return odg.Change{Table: s.table, Verb: odg.Update, Old: row, New: row, Changed: odg.ColumnsOf("v")}
}

func always(v driver.Value) func() driver.Value { return func() driver.Value { return v } }

func TestAWriteFindsAResultThatIsYetToBeFiled(t *testing.T) {
	s := newRig(t, 64<<20, "")
	for i := range 3 {
		s.put(i, s.where("id", i), always("old"))
	}
	if len(s.unfiled) != 2 || s.get(2) != "old" {
		t.Fatalf("%d are unfiled, and the last gives %v", len(s.unfiled), s.get(2))
	}
	s.fence(s.update("id", 2)).Commit()
	if s.get(2) != nil || s.get(1) != "old" {
		t.Errorf("the written row gives %v, and another %v", s.get(2), s.get(1))
	}

	s.put(3, s.where("grp", 3), always("old"))
	if needs := s.db.Needs(new(s.update("id", 0))); !needs.Tested.Has("grp") {
		t.Errorf("a write is asked only for %v", needs.Tested)
	}
	s.put(4, s.where("id", 4), always("old"))
	if s.fence(odg.Change{Table: s.table}).Commit(); s.bytes != 0 || s.entries.len != 0 {
		t.Errorf("%d bytes and %d entries are left", s.bytes, s.entries.len)
	}
}

// The early ones are more than ristretto's buffer holds, and a few large results make it hear of all.
func TestResultsFromBeforeTheStoreWasHalfFullAreEvictedOnlyForRoom(t *testing.T) {
	const size = 128 << 20
	s, n := newRig(t, size, ""), 0
	for ; !s.offering.Load(); n++ {
		s.put(n, s.where("id", n), always("small"))
	}
	early := n
	for ; len(s.early) > 0; n++ {
		s.put(n, s.where("id", n), always(strings.Repeat("x", 12<<20)))
	}
	if s.awaitEvictions(); s.Stats().Evictions != 0 || early < 4*setBurst {
		t.Fatalf("of %d results, %d were evicted with room to spare", early, s.Stats().Evictions)
	}
	for range 200 {
		s.put(n, s.where("id", n), always(strings.Repeat("x", 1<<20)))
		n++
	}
	if stats := s.Stats(); stats.Bytes > size || stats.Entries > int64(early/2) {
		t.Errorf("%d bytes and %d of %d results are left", stats.Bytes, stats.Entries, n)
	}
}

func TestKeysWithOneHashAreToldApart(t *testing.T) {
	view := NewView("")
	for n := range 2 * len(storedKey{}.head) {
		args := strings.Repeat("\x00", n)
		stored := (&Key{View: view, Args: []byte(args + "a")}).stored()
		for other, want := range map[string]bool{args + "a": true, args + "b": false, args: false, args + "a\x00": false} {
			if stored.is(&Key{View: view, Args: []byte(other)}) != want {
				t.Errorf("%q against %q: want %t", args+"a", other, want)
			}
		}
	}
}

func TestAReadAwaitsAFenceOnlyIfItMayNarrowSoon(t *testing.T) {
	for name, c := range map[string]struct {
		column       string // that the write names
		narrows      bool
		usual, query time.Duration
		waits        bool
	}{
		"values are being fetched":    {"id", true, time.Millisecond, 0, true},
		"none are":                    {"id", false, time.Millisecond, 0, false},
		"the text is enough":          {"grp", true, time.Millisecond, 0, false},
		"the database is far quicker": {"id", true, time.Hour, time.Millisecond, false},
		"the query is slow":           {"id", true, patchPatience / 2, time.Second, true},
	} {
		t.Run(name, func(t *testing.T) {
			s := newRig(t, 1<<20, "")
			s.put(0, s.where("grp", 1), always("old"))
			e := s.entries.find(s.key(0).hash())
			e.took = c.query
			s.db.narrowing.Store(int64(c.usual))
			f := s.fence(s.update(c.column, 1))
			defer f.Release(nil)
			if c.narrows {
				f.Narrows()
			}
			if waits := f.worthAwaiting(e) > f.raised; waits != c.waits || s.get(0) != nil {
				t.Errorf("it waits: %t; and meanwhile gives %v", waits, s.get(0))
			}
		})
	}
}
