package store

import (
	"slices"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A Recipe brings one result up to date.
type Recipe interface {
	// Patchable returns the columns of a table whose new values Patch can use.
	Patchable(table odg.Table) odg.Columns
	// Patch returns r as it is after c, which is certain, or false if it cannot
	// be sure. r may be from before c or after it.
	Patch(r *Result, c *odg.Change) (*Result, bool)
	// Refresh has the query run again in the background, if it can. It must not block.
	Refresh()
	// Server is as in Fence.From.
	Server() string
	// Size estimates the bytes that the recipe keeps.
	Size() int
}

// maxPatchingChanges is the largest write that patches anything.
const maxPatchingChanges = 64

// apply invalidates or propagates what the changes affect, stored or still
// being fetched. They are those of the write under the given fence,
// which only a flush may lack.
func (s *Store) apply(changes []odg.Change, fence *Fence) {
	cause := fence.why()
	s.mu.Lock()
	s.window.observe(changes)
	if s.options.Replicas > 0 && fence != nil && !fence.heardBy(s) {
		s.unheard.note(changes)
	}
	for _, r := range s.standbys() {
		r.note(changes)
	}
	affected := invalidate(&s.file().graph, changes)
	var dropped []*Entry
	var patched uint64
	var refreshed []Recipe
	flush := slices.ContainsFunc(changes, func(c odg.Change) bool { return c.Table.Name == "" })
	for _, e := range affected {
		propagates := !flush && s.propagates(e)
		if propagates {
			if next := s.patch(e, changes, fence); next != nil {
				next.forget, e.forget = e.forget, nil
				s.insert(next)
				patched++
				continue
			}
			refreshed = append(refreshed, e.recipe)
		}
		if s.retire(e); !flush {
			e.wasted(fence)
		}
		e.account.countInvalidation(cause)
		if dropped = append(dropped, e); !flush && len(affected) <= windowSize && !e.witness {
			s.window.add(e, propagates)
		}
	}
	invalidated := uint64(len(dropped) + s.tier.invalidate(changes, cause))
	for _, f := range s.fills {
		f.observe(changes)
	}
	s.mu.Unlock()

	s.counts.invalidations.Add(invalidated)
	if invalidated > 0 {
		s.counts.causes.add(cause, invalidated)
	}
	s.counts.patches.Add(patched)
	s.free(dropped...)
	if patched > 0 {
		s.admit()
	}
	for _, recipe := range refreshed {
		recipe.Refresh()
	}
}

// countInvalidation requires Store.mu.
func (a *Account) countInvalidation(cause reason.Reason) {
	if a.invalidations == nil {
		a.invalidations = map[string]uint64{}
	}
	a.invalidations[string(cause)]++
}

func invalidate[T any](g *odg.Graph[T], changes []odg.Change) (affected []T) {
	// Many changes with unknown values could each examine every edge. Past this
	// many edges, hits are cheaper than time.
	const patience = 1 << 20
	examined := 0
	for i := range changes {
		c := &changes[i]
		if examined > patience {
			c = &odg.Change{Table: c.Table}
		}
		examined += g.Invalidate(c, func(result T) { affected = append(affected, result) })
	}
	return affected
}

// propagates is the choice that cache_update makes for one copy. An entry has a
// recipe only if the rule has allowed for propagating it; see Fill.Propagates.
func (s *Store) propagates(e *Entry) bool {
	return e.recipe != nil && (s.options.Update == sqlcache.UpdatePropagate || !e.unread.Load())
}

// patch returns e's successor, or nil. It requires that one change alone bears
// on e, for only then is the order of things known.
func (s *Store) patch(e *Entry, changes []odg.Change, fence *Fence) *Entry {
	rows := e.resident() // a writer does not wait for the disk
	if !e.patchable || rows == nil || len(changes) > maxPatchingChanges || !fence.remote && fence.server != e.recipe.Server() {
		return nil
	}
	i := slices.IndexFunc(changes, func(c odg.Change) bool { return e.footprint.AffectedBy(&c) })
	if i < 0 || !changes[i].Certain || affects(changes[i+1:], e.footprint) || !fence.alone(s, e.footprint) {
		return nil
	}
	result, ok := e.recipe.Patch(rows, &changes[i])
	if !ok || result.Size() > s.MaxResult() {
		return nil
	}
	// It keeps its age: the other columns are no fresher for the patch.
	next := newEntry(e.key, result, e.footprint, &e.life, e.recipe)
	next.account, next.took = e.account, e.took
	next.unread.Store(true)
	return next
}

const (
	// windowSize and windowTime bound "soon", in "asked for again soon".
	windowSize = 1024
	windowTime = 5 * time.Second
)

// A window remembers the results that were invalidated last, to tell which of
// those invalidations were mistakes. It keeps their footprints too: if another
// write comes before the next request, propagating would have been wasted.
type window struct {
	graph    odg.Graph[*ghost]
	ghosts   map[uint64]*ghost
	queue    []*ghost // oldest first, including some that are gone
	bytes    int64
	maxBytes int64
}

type ghost struct {
	hash    uint64
	expires Instant
	vertex  *odg.Vertex[*ghost]
	size    int64
	// wanted is set once the result is known to be worth propagating. Later
	// writes then leave the ghost be, as they may be what overtakes its fill.
	wanted bool
}

func (w *window) add(e *Entry, wanted bool) {
	const ghostSize = 160
	w.remove(w.ghosts[e.key.hash])
	g := &ghost{hash: e.key.hash, expires: Now().Add(windowTime), size: int64(ghostSize + e.footprint.Size()), wanted: wanted}
	if !wanted {
		g.vertex = w.graph.Add(g, e.footprint)
	}
	w.ghosts[g.hash], w.queue, w.bytes = g, append(w.queue, g), w.bytes+g.size
	for len(w.queue) > windowSize || w.bytes > w.maxBytes {
		w.remove(w.queue[0])
		w.queue[0], w.queue = nil, w.queue[1:]
	}
}

func (w *window) remove(g *ghost) {
	if g != nil && w.ghosts[g.hash] == g {
		delete(w.ghosts, g.hash)
		w.bytes -= g.size
		w.detach(g)
	}
}

func (w *window) detach(g *ghost) {
	if g.vertex != nil {
		w.graph.Remove(g.vertex)
		g.vertex = nil
	}
}

func (w *window) observe(changes []odg.Change) {
	for _, g := range invalidate(&w.graph, changes) {
		w.remove(g)
	}
}

// request notes a miss. It reports whether the result is worth propagating, and
// whether this request is what shows it.
func (w *window) request(hash uint64) (wanted, mistake bool) {
	g := w.ghosts[hash]
	if g == nil || Now() > g.expires {
		return false, false
	}
	mistake, g.wanted = !g.wanted, true
	w.detach(g)
	return true, mistake
}
