package pg

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// rosterClass is the first key of the advisory locks that make up the roster,
// and spells "sqlc". The second is a member's ID.
const rosterClass = 0x73716c63

var rosterLocks = fmt.Sprintf(`pg_catalog.pg_locks l WHERE l.locktype = 'advisory' AND l.classid = %d AND l.objsubid = 2
	AND l.database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())`, rosterClass)

// A roster is a handle's part in PostgreSQL's list of who may write. Each of
// its connections holds a shared advisory lock, which the server lets go only
// when the backend, and so any commit of it, has ended.
type roster struct {
	monitor *monitor
	member  *coherence.Member
	link    *link // reads it, apart from the catalog, which may be slow

	mu sync.Mutex // guards the fields below
	// since says, for each backend known to hold our lock, since when the member
	// has been on the roster without a break.
	since map[string]store.Instant
}

// startRoster makes the handle a peer. It is not called for a standby.
func (m *monitor) startRoster() *roster {
	if m.dialect.bus == nil {
		return nil
	}
	m.rosterOnce.Do(func() {
		r := &roster{monitor: m, since: map[string]store.Instant{}}
		r.member = m.dialect.bus.Join(m.db, "postgres "+m.server.System+" "+m.server.Database)
		r.link = openLink(m, func(ctx context.Context, conn dialect.Conn) error {
			return r.enlist(ctx, conn, new(enlistment))
		})
		r.member.Watch(r.read)
		m.roster.Store(r)
	})
	return m.roster.Load()
}

// peers returns nil if the handle has none.
func (r *roster) peers() *coherence.Member {
	if r == nil {
		return nil
	}
	return r.member
}

func (r *roster) close() {
	if r != nil {
		r.member.Close()
		_ = r.link.pool.Close() // it has written nothing
	}
}

// An enlistment is one connection's lock.
type enlistment struct {
	backend string
	since   store.Instant
	held    bool // false if it may have been let go
}

// The keepalives take a vanished host off the roster in seconds, and not hours.
const (
	lockSQL = `SELECT pg_catalog.json_build_array(pg_catalog.pg_advisory_lock_shared(%d, %d),
		pg_catalog.set_config('tcp_keepalives_idle', '3', false), pg_catalog.set_config('tcp_keepalives_interval', '1', false),
		pg_catalog.set_config('tcp_keepalives_count', '3', false))::pg_catalog.text`
	holdersSQL = `SELECT pg_catalog.json_build_object('backend', pg_catalog.pg_backend_pid(), 'holders', (
		SELECT pg_catalog.json_agg(pg_catalog.json_build_object('member', l.objid::pg_catalog.int8, 'pid', l.pid, 'started', CASE WHEN l.objid = %d THEN
			(SELECT pg_catalog.date_part('epoch', backend_start) * 1000000 FROM pg_catalog.pg_stat_get_activity(l.pid))::pg_catalog.int8 END))
		FROM %s))::pg_catalog.text`
)

// holders is a reading of the roster, by one backend.
type holders struct {
	Backend int64
	Holders []holder
}

type holder struct {
	Member       uint32
	PID, Started int64 // Started is read only for our own
}

// backend includes the start, since process ids come round again.
func (h holder) backend() string { return fmt.Sprint(h.PID, " ", h.Started) }

// enlist has a connection take the lock, and works out whether the member was
// on the roster already: it was if an older connection still holds the lock
// now that this one does.
func (r *roster) enlist(ctx context.Context, conn dialect.Conn, e *enlistment) error {
	if !r.member.NeedsRoster() {
		return nil
	}
	d, id := r.monitor.dialect, r.member.ID()
	r.mu.Lock()
	delete(r.since, e.backend)
	known := maps.Clone(r.since)
	r.mu.Unlock()

	var reading holders
	err := d.askJSON(ctx, conn, new(json.RawMessage), fmt.Sprintf(lockSQL, rosterClass, int32(id)))
	if err == nil {
		err = d.askJSON(ctx, conn, &reading, fmt.Sprintf(holdersSQL, id, rosterLocks))
	}
	if refusal, _ := d.client.ServerError(err); isForbidden(refusal) {
		r.member.Unsound("advisory locks or pg_locks are not available")
		return nil
	} else if err != nil {
		return err
	}

	since, own := store.Now(), ""
	for _, h := range reading.Holders {
		earlier, isKnown := known[h.backend()]
		delete(known, h.backend())
		switch {
		case h.PID == reading.Backend && h.Member == id && !isKnown:
			own = h.backend()
		case h.Member == id && isKnown:
			since = min(since, earlier)
		}
	}
	if own == "" {
		r.member.Unsound(pooled)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for gone := range known {
		delete(r.since, gone)
	}
	*e, r.since[own] = enlistment{own, since, true}, since
	return nil
}

const pooled = "connections share backends, as they do behind a transaction pooler"

// withdraw is called once a connection may have let go of its lock.
func (r *roster) withdraw(e *enlistment) {
	if r != nil && e.held {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.since, e.backend)
		e.held = false
	}
}

func (r *roster) read(ctx context.Context) (members []uint32, err error) {
	text, err := r.link.use(ctx, func(ctx context.Context) (text sql.NullString, err error) {
		query := fmt.Sprintf(holdersSQL, r.member.ID(), rosterLocks)
		err = r.link.pool.QueryRowContext(ctx, query, r.monitor.dialect.client.ownArgs()...).Scan(&text)
		return text, err
	})
	var reading holders
	if err == nil {
		err = json.Unmarshal([]byte(text.String), &reading)
	}
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(reading.Holders, func(h holder) bool { return h.PID == reading.Backend && h.Member == r.member.ID() }) {
		r.member.Unsound(pooled)
	}
	for _, h := range reading.Holders {
		members = append(members, h.Member)
	}
	slices.Sort(members)
	return slices.Compact(members), nil
}

// raise fences a write that is about to commit on this connection, here and at
// every peer. After an error, the write must not be sent.
func (s *session) raise(ctx context.Context, w *store.Write) (*store.Fence, error) {
	if w.Empty() {
		return nil, nil
	}
	if err := s.enlist(ctx); err != nil {
		s.Failed(err)
		return nil, err
	}
	peers := s.roster.peers()
	if err := peers.Mature(ctx, s.enlistment.since); err != nil {
		return nil, err
	}
	f := s.dialect.store.Raise(w)
	f.From(s.monitor.serverID)
	if err := peers.Announce(ctx, f); err != nil {
		f.Release(nil)
		return nil, err
	}
	return f, nil
}

func (s *session) enlist(ctx context.Context) error {
	if s.standby || s.enlistment.held {
		return nil
	}
	if s.roster = s.monitor.startRoster(); s.roster == nil || s.tx.aborted {
		return nil // an aborted transaction answers no query, and commits nothing
	}
	return s.roster.enlist(ctx, s.conn, &s.enlistment)
}
