package store

import (
	"slices"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
)

const (
	// maxChanges is how many changes a Write keeps apart. Further ones are
	// covered by one change for each table and verb.
	maxChanges     = 10_000
	maxChangeBytes = 8 << 20
	// maxScanned is how many changes a read is compared with, one by one.
	maxScanned = 256
	// maxSavepoints is how many savepoints a Write can roll back to.
	maxSavepoints = 1024
)

// A Write collects what a statement or a transaction does to one database.
// It is not safe for concurrent use, and must not be altered once fenced.
type Write struct {
	db         *Database
	generation uint64 // the oldest schema that a change was worked out under
	changes    []odg.Change
	bytes      int // that changes take
	told       int // how many of them TakeUntold has returned
	covers     []cover
	reasons    []reason.Reason
	savepoints []savepoint
	schema     bool
	doubtful   bool      // some of its changes may not have happened
	enclosing  *Database // whose schema changes too
}

// A cover stands for all the changes of one verb to one table.
type cover struct {
	odg.Change
	overflowed bool // some of them are not in Write.changes
}

type savepoint struct {
	name    string
	changes int
}

// NewWrite returns an empty Write.
func (d *Database) NewWrite() *Write { return &Write{db: d} }

// Empty reports whether w is nil or holds no change.
func (w *Write) Empty() bool { return w == nil || len(w.covers) == 0 }

// Full reports whether further changes would lose their values.
func (w *Write) Full() bool { return len(w.changes) >= maxChanges || w.bytes >= maxChangeBytes }

// Add records a change that was worked out under the given schema generation.
// If it touches a whole table, why is counted as the cause.
func (w *Write) Add(generation uint64, c odg.Change, why reason.Reason) {
	if w.generation == 0 || generation < w.generation {
		w.generation = generation
	}
	if len(c.Old) == 0 && len(c.New) == 0 {
		w.note(why)
	}
	c.Certain = c.Certain && !w.doubtful
	cov := w.cover(c)
	if !w.Full() {
		w.changes, w.bytes = append(w.changes, c), w.bytes+c.Size()
	} else {
		cov.overflowed = true
		w.note(reason.TooManyRows)
	}
}

func (w *Write) cover(c odg.Change) *cover {
	for i := range w.covers {
		if cov := &w.covers[i]; cov.Verb == c.Verb && cov.Table == c.Table {
			cov.Change = cov.Cover(c)
			return cov
		}
	}
	w.covers = append(w.covers, cover{Change: c})
	return &w.covers[len(w.covers)-1]
}

func (w *Write) note(why reason.Reason) {
	if why != "" && !slices.Contains(w.reasons, why) {
		w.reasons = append(w.reasons, why)
	}
}

// AddEverything records that any row of any table may have changed.
func (w *Write) AddEverything(why reason.Reason) { w.Add(w.db.Generation(), w.db.everything(), why) }

// AddSchema records that the schema or privileges may have changed as well.
func (w *Write) AddSchema(why reason.Reason) {
	w.schema = true
	// Marked as overflowed, the change survives any rollback to a savepoint.
	w.AddEverything(why)
	w.cover(w.db.everything()).overflowed = true
}

// AddEnclosingSchema is AddSchema for a change that reaches beyond w's database
// to all whose views include enclosing, as a change of roles does.
func (w *Write) AddEnclosingSchema(enclosing *Database, why reason.Reason) {
	w.AddSchema(why)
	w.enclosing = enclosing
}

// Doubt notes that some of w's changes, so far or to come, may not have happened.
func (w *Write) Doubt() {
	w.doubtful = true
	for i := range w.changes {
		w.changes[i].Certain = false
	}
}

// WriteOf returns a peer's notice as a Write, or nil if it holds no change.
func (d *Database) WriteOf(n Notice) *Write {
	if len(n.Changes) == 0 {
		return nil
	}
	w, generation := d.NewWrite(), d.Generation()
	for _, c := range n.Changes {
		w.Add(generation, c, "")
	}
	if n.Schema {
		w.AddSchema("")
	}
	return w
}

// Summary returns one change for each table and verb, which together cover n.
func (n Notice) Summary() Notice {
	var w Write
	for _, c := range n.Changes {
		w.cover(c)
	}
	n.Changes = make([]odg.Change, len(w.covers))
	for i, cov := range w.covers {
		n.Changes[i] = cov.Change
	}
	return n
}

// ChangesSchema reports whether AddSchema was called.
func (w *Write) ChangesSchema() bool { return w != nil && w.schema }

// Include adds all that other holds.
func (w *Write) Include(other *Write) {
	if other.Empty() {
		return
	}
	for _, c := range other.all() {
		w.Add(other.generation, c, "")
	}
	for _, why := range other.reasons {
		w.note(why)
	}
	if other.schema {
		w.AddSchema("")
	}
	if other.enclosing != nil {
		w.enclosing = other.enclosing
	}
}

// Changes returns changes that together cover w.
func (w *Write) Changes() []odg.Change { return slices.Clone(w.all()) }

func (w *Write) all() []odg.Change {
	all := w.changes
	for _, cov := range w.covers {
		if cov.overflowed {
			all = slices.DeleteFunc(slices.Clone(all), func(c odg.Change) bool {
				return c.Verb == cov.Verb && c.Table == cov.Table
			})
			cov.Certain = false
			all = append(all, cov.Change)
		}
	}
	return all
}

// Affects reports whether w may alter a result with footprint f. It takes
// bounded time, and so says yes more readily of a large Write.
func (w *Write) Affects(f odg.Footprint) bool {
	if w == nil {
		return false
	}
	covered := false
	for i := range w.covers {
		if cov := &w.covers[i]; f.AffectedBy(&cov.Change) {
			if cov.overflowed || len(w.changes) > maxScanned {
				return true
			}
			covered = true
		}
	}
	return covered && affects(w.changes, f)
}

func affects(changes []odg.Change, f odg.Footprint) bool {
	for i := range changes {
		if f.AffectedBy(&changes[i]) {
			return true
		}
	}
	return false
}

// Savepoint marks the present state of w.
func (w *Write) Savepoint(name string) {
	if len(w.savepoints) == maxSavepoints {
		w.savepoints = nil
	}
	w.savepoints = append(w.savepoints, savepoint{name, len(w.changes)})
}

// RollbackTo forgets the changes made since the latest savepoint of that name.
// If there is none it keeps them all, which is safe.
func (w *Write) RollbackTo(name string) {
	i := w.findSavepoint(name)
	if i >= 0 {
		w.changes = w.changes[:w.savepoints[i].changes]
		w.told = min(w.told, len(w.changes))
	} else {
		w.Doubt()
	}
	w.savepoints = w.savepoints[:i+1]
}

// Release forgets the latest savepoint of that name, and all later ones.
func (w *Write) Release(name string) { w.savepoints = w.savepoints[:max(0, w.findSavepoint(name))] }

// ForgetSavepoints is for when savepoints may have been made, released or rolled back to unseen.
func (w *Write) ForgetSavepoints() {
	w.savepoints = nil
	w.Doubt()
}

func (w *Write) findSavepoint(name string) int {
	for i, s := range slices.Backward(w.savepoints) {
		if s.name == name {
			return i
		}
	}
	return -1
}
