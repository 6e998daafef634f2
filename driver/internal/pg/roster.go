package pg

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// The first keys of the advisory locks that make up the roster. memberClass
// spells "sqlc", and goes with a member's ID. connectionClass goes with a random
// number, by which a member tells its connections apart: process ids come round
// again, and backends' start times are hidden from some roles.
const (
	memberClass     = 0x73716c63
	connectionClass = memberClass + 1
)

// A roster is a handle's part in PostgreSQL's list of who may write. Each of
// its connections holds a shared advisory lock, which the server lets go only
// when the backend, and so any commit of it, has ended.
type roster struct {
	monitor    *monitor
	member     *coherence.Member
	readingSQL string
	link       *link // reads it, apart from the catalog, which may be slow

	mu sync.Mutex // guards the fields below
	// since says, for each connection known to hold our lock, since when the member
	// has been on the roster without a break.
	since map[uint32]store.Instant
}

// startRoster makes the handle a peer. It is not called for a standby.
func (m *monitor) startRoster() *roster {
	if m.dialect.bus == nil {
		return nil
	}
	m.rosterOnce.Do(func() {
		r := &roster{monitor: m, since: map[uint32]store.Instant{}}
		r.member = m.dialect.bus.Join(m.db, "postgres "+m.server.System+" "+m.server.Database, m.serverID)
		r.readingSQL = fmt.Sprintf(readingSQL, memberClass, connectionClass, r.member.ID())
		r.link = openLink(m, func(ctx context.Context, conn dialect.Conn) error {
			err := r.enlist(ctx, conn, new(enlistment))
			if err == nil && r.member.NeedsRoster() {
				// Keepalives do not run while an answer is unacknowledged. On a user's
				// connection this would also cut off a slow reader of many rows.
				_, _ = conn.ExecContext(ctx, "SET tcp_user_timeout = '6s'", nil) // not every system has it
			}
			return err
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

// An enlistment is one connection's locks.
type enlistment struct {
	token uint32
	since store.Instant
	held  bool // false if they may have been let go
	// impatient is set if the server ends a transaction that is idle for long.
	impatient bool
}

// The keepalives take a vanished host off the roster in seconds, and not hours.
const lockSQL = `SELECT pg_catalog.json_build_array(pg_catalog.current_setting('idle_in_transaction_session_timeout'),
	pg_catalog.pg_advisory_lock_shared(%d, %d), pg_catalog.pg_advisory_lock_shared(%d, %d),
	pg_catalog.set_config('tcp_keepalives_idle', '3', false), pg_catalog.set_config('tcp_keepalives_interval', '1', false),
	pg_catalog.set_config('tcp_keepalives_count', '3', false))::pg_catalog.text`

// readingSQL gives each member that holds a lock, each connection of the member
// %[3]d, and which of those are on this backend.
const readingSQL = `WITH l AS (
		SELECT classid::pg_catalog.int8 AS class, objid::pg_catalog.int8 AS id, pid FROM pg_catalog.pg_locks
		WHERE locktype = 'advisory' AND objsubid = 2 AND classid IN (%[1]d, %[2]d)
			AND database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())
	), own AS (SELECT id, pid FROM l WHERE class = %[2]d AND pid IN (SELECT pid FROM l WHERE class = %[1]d AND id = %[3]d))
	SELECT pg_catalog.json_build_object(
		'members', ARRAY(SELECT DISTINCT id FROM l WHERE class = %[1]d),
		'connections', ARRAY(SELECT id FROM own),
		'here', ARRAY(SELECT id FROM own WHERE pid = pg_catalog.pg_backend_pid()))::pg_catalog.text`

type reading struct{ Members, Connections, Here []uint32 }

// enlist has a connection take its locks, and works out whether the member was
// on the roster already: it was if an older connection still holds its own now
// that this one does.
func (r *roster) enlist(ctx context.Context, conn dialect.Conn, e *enlistment) error {
	if !r.member.NeedsRoster() {
		return nil
	}
	d := r.monitor.dialect
	r.mu.Lock()
	known := maps.Clone(r.since)
	r.mu.Unlock()
	for e.token == 0 {
		e.token = rand.Uint32()
	}

	var settings []string
	var now reading
	err := d.persist(ctx, conn, &settings, fmt.Sprintf(lockSQL, memberClass, int32(r.member.ID()), connectionClass, int32(e.token)))
	if err == nil {
		err = d.persist(ctx, conn, &now, r.readingSQL)
	}
	if refusal, _ := d.client.ServerError(err); isForbidden(refusal) {
		r.member.Unsound("advisory locks or pg_locks are not available")
		return nil
	} else if err != nil {
		return err
	}
	if !slices.Equal(now.Here, []uint32{e.token}) {
		r.member.Unsound(pooled)
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	e.since, e.held, e.impatient = store.Now(), true, settings[0] != "0"
	for token, since := range known {
		if slices.Contains(now.Connections, token) {
			e.since = min(e.since, since)
		} else {
			delete(r.since, token)
		}
	}
	r.since[e.token] = e.since
	return nil
}

const pooled = "connections share backends, as they do behind a transaction pooler"

// withdraw is called once a connection may have let go of its lock.
func (r *roster) withdraw(e *enlistment) {
	if r != nil && e.held {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.since, e.token)
		e.held = false
	}
}

func (r *roster) read(ctx context.Context) (members []uint32, err error) {
	text, err := r.link.use(ctx, func(ctx context.Context) (text sql.NullString, err error) {
		err = r.link.pool.QueryRowContext(ctx, r.readingSQL, r.monitor.dialect.client.ownArgs()...).Scan(&text)
		return text, err
	})
	var now reading
	if err == nil {
		err = json.Unmarshal([]byte(text.String), &now)
	}
	if err == nil && len(now.Here) != 1 {
		r.member.Unsound(pooled)
	}
	return now.Members, err
}

// raise fences a write that is about to commit on this connection, here and at
// every peer. After an error, the write must not be sent.
func (s *session) raise(ctx context.Context, w *store.Write) (*store.Fence, error) {
	if w.Empty() {
		return nil, nil
	}
	var err error
	if s.standby && s.dialect.bus != nil && !s.tx.aborted { // if the write works, it has been promoted
		err = s.checkStandby(ctx)
	}
	if err == nil {
		err = s.enlist(ctx)
	}
	if err != nil {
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
