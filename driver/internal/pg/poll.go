package pg

import (
	"maps"
	"slices"
	"strconv"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

func (m *monitor) poll() {
	var seen pollState
	m.poller.Run(m.ctx, func() {
		m.checkCatalog(&seen)
		m.dialect.Retire(m.serverID)
	}, m.releaseOrphans)
}

// pollState is where the server stood when a catalog was last found unchanged.
type pollState struct {
	catalog     *catalog
	snapshot    string
	connections int64
}

// checkCatalog looks for schema and privilege changes by other programs.
func (m *monitor) checkCatalog(seen *pollState) {
	c, began := m.latest.Load(), store.Now()
	if !c.current() && !m.unreachable.Load() {
		return // nothing is cached, and the next catalog starts afresh
	}
	now := pollState{catalog: c}
	const snapshotSQL = `SELECT to_json(concat(txid_current_snapshot(), pg_conf_load_time()))::text`
	if m.ask(m.ctx, &now.snapshot, snapshotSQL) != nil || !c.current() {
		return
	}
	if now.connections = m.connections.Load(); now != *seen { // or else no transaction has ended since
		changed, err := m.changed(c)
		if err != nil {
			return
		}
		if changed {
			if c.current() { // or else the change was ours
				dialect.NoteOutsideDDL(m.dialect.store, m.db)
			}
			return
		}
	}
	*seen = now
	m.checked.Renew(began.Add(dialect.CheckedFor))
}

func (m *monitor) changed(c *catalog) (bool, error) {
	fingerprint, err := m.fingerprint(m.ctx)
	if err != nil || fingerprint != c.fingerprint {
		return true, err
	}
	c.mu.Lock()
	before := maps.Clone(c.roles)
	c.mu.Unlock()
	var after map[string]string
	err = m.ask(m.ctx, &after, rolesSQL, toJSON(slices.Collect(maps.Keys(before))))
	return !maps.Equal(before, after), err
}

// abandon leaves a fence up until the backend is known to be past committing.
func (m *monitor) abandon(f *store.Fence, backend int64) *store.Orphan {
	o := f.Abandon(m.serverID, backend)
	m.poller.Wake()
	return o
}

// releaseOrphans reports whether any is left. An idle backend is not enough: the
// statement may still be on its way there.
func (m *monitor) releaseOrphans() (left bool) {
	orphans := m.db.Orphans()
	if len(orphans) == 0 {
		return false
	}
	const query = `SELECT json_object_agg(pid, coalesce(state, 'active') = 'active')::text FROM pg_stat_activity`
	var active map[string]bool
	err := m.ask(m.ctx, &active, query)
	for _, o := range orphans {
		working, alive := active[strconv.FormatInt(o.Backend, 10)]
		old := store.Now() > o.Since.Add(dialect.OrphanLimit)
		switch {
		case o.Server != m.serverID && old, // its own monitor has had time
			o.Server == m.serverID && err == nil && (!alive || old && !working),
			o.Server == m.serverID && m.replaced.Load():
			o.Release()
		default:
			left = true
		}
	}
	return left
}
