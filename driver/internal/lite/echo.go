package lite

import (
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// logged is the entries that a transaction of ours has added to the log. Ids are
// used again after a rollback, so a mark that was too long would hide another
// program's write.
type logged struct {
	mark     store.Mark
	doubtful bool
}

// note takes in a change to one of the installed tables.
func (l *logged) note(data *sqlite.SQLitePreUpdateData) {
	if data.Op != sqlite3.SQLITE_INSERT || data.TableName != install.SQLiteLog {
		return
	}
	id := uint64(data.NewRowID)
	if l.mark.First == 0 {
		l.mark.First = id
	} else if id != l.mark.Last+1 {
		l.doubtful = true
	}
	l.mark.Last = id
}

// doubtLogged is for when some entries may have been rolled back.
func (s *session) doubtLogged() {
	for _, a := range s.attached {
		a.logged.doubtful = a.logged.mark != store.Mark{}
	}
}

// certain returns the mark of w, if it has one.
func (l *logged) certain(w *store.Write) store.Mark {
	if l.doubtful || w.ChangesSchema() { // it may have made the log afresh
		return store.Mark{}
	}
	return l.mark
}

// A part of the log is one transaction of ours, with its mark, or else all that
// lies between two such. The log does not say where others' transactions end.
type part struct {
	entries []entry
	mark    store.Mark
}

// split takes entries whose ids are consecutive.
func (t *tail) split(entries []entry) (parts []part) {
	start := 0 // of the entries that are in no part yet
	for i := 0; i < len(entries); i++ {
		first := entries[i].id
		last, ok := t.claim.store.Echo(t.claim.db, first)
		if !ok || last < first || last > entries[len(entries)-1].id {
			continue
		}
		if start < i {
			parts = append(parts, part{entries: entries[start:i]})
		}
		start = i + int(last-first) + 1
		parts = append(parts, part{entries[i:start], store.Mark{First: first, Last: last}})
		i = start - 1
	}
	if start < len(entries) {
		parts = append(parts, part{entries: entries[start:]})
	}
	return parts
}
