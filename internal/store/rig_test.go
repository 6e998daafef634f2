package store

import (
	"database/sql/driver"
	"strconv"
	"testing"

	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A rig is a store with one table.
type rig struct {
	*Store
	db    *Database
	view  *View
	table odg.Table
}

func newRig(tb testing.TB, size int64, disk string) *rig {
	tb.Helper()
	s, err := New(sqlcache.Options{Size: size, MaxEntry: size / 4, Disk: disk, DiskSize: 1 << 30, Update: sqlcache.UpdateInvalidate})
	if err != nil {
		tb.Fatal(err)
	}
	db := s.Join(tb.Name())
	tb.Cleanup(func() {
		s.Leave(db)
		s.Close()
	})
	return &rig{s, db, NewView("", Scope{Database: db, Generation: db.Generation()}), db.Table("t")}
}

func (s *rig) key(i int) *Key { return &Key{View: s.view, Text: "q", Args: []byte(strconv.Itoa(i))} }

func (s *rig) put(i int, footprint odg.Footprint, value func() driver.Value) {
	fill, _ := s.Begin(s.key(i), Miss{Footprint: footprint, Account: s.Account("q", footprint)})
	fill.Finish(resultOf(value()), footprint, nil)
}

func (s *rig) get(i int) driver.Value {
	if e, _ := s.Lookup(s.key(i), nil); e != nil {
		if rows := s.Rows(e); rows != nil {
			return rows.Row(0)[0]
		}
	}
	return nil
}

func (s *rig) fence(c odg.Change) *Fence {
	w := s.db.NewWrite()
	w.Add(s.db.Generation(), c, "")
	return s.Raise(w)
}
