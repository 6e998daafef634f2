package lite

import (
	"bytes"
	"cmp"
	"math"
	"slices"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// The hooks run within the inner driver's calls, on the caller's goroutine.

func (s *session) installHooks() {
	s.hooks.RegisterPreUpdateHook(s.rowChanging)
	s.hooks.RegisterCommitHook(s.committing)
	s.hooks.RegisterRollbackHook(s.rolledBack)
}

var verbs = map[int32]odg.Verb{sqlite3.SQLITE_INSERT: odg.Insert, sqlite3.SQLITE_UPDATE: odg.Update, sqlite3.SQLITE_DELETE: odg.Delete}

func (s *session) rowChanging(data sqlite.SQLitePreUpdateData) {
	if data.DatabaseName == "temp" {
		return
	}
	a := s.attachment(data.DatabaseName)
	if install.IsSQLiteOwn(data.TableName) { // they are never cached
		if a != nil && !s.unlisted {
			a.logged.note(&data)
		}
		return
	}
	if a != nil && s.unlisted && a.alias != "main" { // it may be that one, or another by now
		a.changeBlindly()
		a = nil
	}
	if a = cmp.Or(a, s.stray); a.claim == nil {
		a.changeBlindly()
		return
	}
	w := a.writing()
	name, generation := fold(data.TableName), a.db.Generation()
	c := odg.Change{Table: a.db.Table(name), Verb: verbs[data.Op], Changed: odg.AllColumns()}
	var rel *relation
	if schema := a.claim.file.schema.Load(); schema != nil && schema.generation == generation {
		rel = schema.loaded(name)
	}
	switch {
	case rel == nil || rel.table == nil: // nothing has read it, so nothing is lost
		w.Add(generation, c, "")
	case w.Full():
		w.Add(generation, c, reason.TooManyRows)
	default:
		describe(&c, rel, &data)
		w.Add(generation, c, reason.NoImages)
	}
}

// describe fills in what the hook shows of the row.
func describe(c *odg.Change, rel *relation, data *sqlite.SQLitePreUpdateData) {
	columns := rel.table.Columns
	image := func(read func(...any) error, id int64) (row odg.Row, values []any) {
		if len(rel.table.Hidden) > 0 {
			row = append(make(odg.Row, 0, len(columns)+1), odg.Cell{Column: rowid, Value: odg.Int(id)})
		}
		if values = make([]any, len(columns)); !rel.imaged || data.Count() != len(columns) || read(values...) != nil {
			return row, nil
		}
		return appendCells(row, columns, values), values
	}
	var before, after []any
	if c.Verb != odg.Insert {
		c.Old, before = image(data.Old, data.OldRowID)
	}
	if c.Verb != odg.Delete {
		c.New, after = image(data.New, data.NewRowID)
	}
	if before == nil || after == nil {
		return
	}
	var changed []string
	for i, col := range columns {
		if !identical(before[i], after[i]) {
			changed = append(changed, col.Name)
		}
	}
	if data.OldRowID != data.NewRowID {
		changed = append(changed, rowid)
	}
	c.Changed, c.Certain = odg.ColumnsOf(changed...), true
}

func appendCells(row odg.Row, columns []plan.Column, values []any) odg.Row {
	for i, col := range columns {
		if col.Type == nil {
			continue
		}
		if v := col.Type.Result(values[i]); v.Known() {
			row = append(row, odg.Cell{Column: col.Name, Value: v})
		}
	}
	return row
}

func identical(a, b any) bool {
	switch a := a.(type) {
	case []byte:
		b, ok := b.([]byte)
		return ok && bytes.Equal(a, b)
	case float64:
		b, ok := b.(float64)
		return ok && math.Float64bits(a) == math.Float64bits(b)
	default:
		return a == b
	}
}

// A commit is a write that SQLite has begun to commit.
type commit struct {
	attachment *attachment
	write      *store.Write
	fence      *store.Fence
	mark       store.Mark
	// undone is set once the transaction is known to be over, one way or the other.
	undone bool
}

func (s *session) committing() (abort int32) {
	s.settle(false) // a script's earlier commits are over
	for a := range s.writable {
		if !a.pending.Empty() {
			s.commits = append(s.commits, commit{attachment: a, write: a.pending, fence: s.raise(a, a.pending), mark: a.logged.certain(a.pending)})
		}
		a.forget()
	}
	return 0
}

func (s *session) rolledBack() {
	for a := range s.writable {
		a.forget()
	}
	for i := range s.commits {
		s.commits[i].undone = true
	}
}

// settle releases the fences of the call that has just returned. If it failed,
// a commit may have been refused as busy, and its changes are still to come.
func (s *session) settle(failed bool) {
	for _, c := range s.commits {
		if !failed && !c.undone && !s.scripted && s.running == 0 {
			c.fence.Mark(c.mark)
			c.fence.Commit()
			continue
		}
		if c.fence.ReleaseAll(); failed && !c.undone {
			c.attachment.writing().Include(c.write)
			c.attachment.pending.Doubt()
			s.unsure = true
		}
	}
	s.commits = slices.Delete(s.commits, 0, len(s.commits))
}
