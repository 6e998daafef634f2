package pg

import (
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

const (
	pollInterval = time.Second
	// checkedFor is how long hits go on after the last successful poll began.
	checkedFor = 4 * time.Second
	// orphanInterval is the first wait between looks at a lost backend.
	orphanInterval = 5 * time.Millisecond
	// orphanLimit is when a statement that has still not reached a backend no
	// longer can: TCP has long given up on the closed connection.
	orphanLimit = 5 * time.Minute
)

func (m *monitor) poll() {
	var seen pollState
	checks := time.NewTicker(pollInterval)
	defer checks.Stop()
	var soon <-chan time.Time
	for wait := orphanInterval; ; wait = min(2*wait, pollInterval) {
		select {
		case <-m.ctx.Done():
			return
		case <-m.wake:
			wait = orphanInterval
		case <-soon:
		case <-checks.C:
			m.checkCatalog(&seen)
			m.dialect.retire(m)
		}
		if soon = nil; m.releaseOrphans() {
			soon = time.After(wait)
		}
	}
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
				w := m.db.NewWrite()
				w.AddSchema(reason.OutsideSchema)
				m.dialect.store.Apply(w)
			}
			return
		}
	}
	*seen = now
	m.checked.Renew(began.Add(checkedFor))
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
	select {
	case m.wake <- struct{}{}:
	default:
	}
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
		old := store.Now() > o.Since.Add(orphanLimit)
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
