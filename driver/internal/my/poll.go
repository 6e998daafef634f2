package my

import (
	"context"
	"maps"
	"slices"
	"strconv"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

func (m *monitor) poll() {
	m.poller.Run(m.ctx, func() {
		m.checkCatalog()
		m.dialect.Retire(m.server)
	}, m.releaseOrphans)
}

// checkCatalog looks for schema and privilege changes by other programs.
func (m *monitor) checkCatalog() {
	c, began := m.latest.Load(), store.Now()
	if !c.current() && !m.unreachable.Load() && m.tap == nil {
		return // nothing is cached, and the next catalog starts afresh
	}
	now, err := m.facts(m.ctx)
	if err != nil {
		return
	}
	if m.tap.count(now.truncations, true); !c.current() {
		return
	}
	c.mu.Lock()
	schemas := slices.Collect(maps.Values(c.schemas))
	c.mu.Unlock()
	changed := now.String() != c.facts.String()
	for i := 0; i < len(schemas) && !changed; i++ {
		listing, err := m.list(m.ctx, schemas[i].name)
		if err != nil {
			return
		}
		changed = listing.digest() != schemas[i].digest
	}
	if !changed {
		m.checked.Renew(began.Add(dialect.CheckedFor))
	} else if c.current() { // or else the change was ours
		dialect.NoteOutsideDDL(m.dialect.store, m.db)
	}
}

// abandon leaves a fence up until the thread is known to be past committing.
func (m *monitor) abandon(f *store.Fence, thread string) *store.Orphan {
	id, _ := strconv.ParseInt(thread, 10, 64)
	o := f.Abandon(m.server.login, id)
	m.poller.Wake()
	return o
}

// releaseOrphans reports whether any is left. An idle thread is not enough: the
// statement may still be on its way there. A login sees only its own threads.
func (m *monitor) releaseOrphans() (left bool) {
	orphans := m.db.Orphans()
	if len(orphans) == 0 {
		return false
	}
	var threads [][]string
	err := m.use(m.ctx, func(ctx context.Context, c dialect.Conn) (err error) {
		threads, err = dialect.Ask(ctx, c, "SELECT id, command, id = CONNECTION_ID() FROM information_schema.processlist")
		return err
	})
	// A login that is proxied to another may not even see those.
	listed := err == nil && slices.ContainsFunc(threads, func(t []string) bool { return t[2] == "1" })
	for _, o := range orphans {
		old := store.Now() > o.Since.Add(dialect.OrphanLimit)
		over := old && (o.Server != m.server.login || m.replaced.Load() || err == nil) // its own monitor has had time
		if listed && o.Server == m.server.login {
			id := strconv.FormatInt(o.Backend, 10)
			over = !slices.ContainsFunc(threads, func(t []string) bool { return t[0] == id && (!old || t[1] != "Sleep") })
		}
		if left = left || !over; over {
			o.Release()
		}
	}
	return left
}
