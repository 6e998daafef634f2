package pg

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/feed"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// primaries holds each *monitor in the process whose server is no standby.
var primaries sync.Map

// A pairing lets a handle on a standby cache, by what a handle on its primary
// hears: its own writes, its peers' and its feed's.
type pairing struct {
	primary *monitor
	replica *store.Replica
	peers   *store.Lease
	tap     *tap // the primary's, if the standby's options call for one
	// The standby has replayed all the DDL of these generations.
	generation, clusterGeneration atomic.Uint64
}

func (p *pairing) hasReplayed(generation, clusterGeneration uint64) bool {
	return p != nil && p.generation.Load() == generation && p.clusterGeneration.Load() == clusterGeneration
}

// paired reports whether a standby's reads may use the cache.
func (m *monitor) paired() bool {
	return m.pairing.Load().hasReplayed(m.db.Generation(), m.cluster.Generation())
}

// findPrimary returns nil unless exactly one server could be the primary, and a
// handle on it hears all that the standby's options promise.
func (m *monitor) findPrimary() (found *monitor) {
	server := ""
	for key := range primaries.Range {
		switch p := key.(*monitor); {
		case p.db != m.db || p.server.OID != m.server.OID || p.replaced.Load() || p.ctx.Err() != nil:
		case server != "" && server != p.serverID:
			return nil // one is a clone
		default:
			if server = p.serverID; p.hearsFor(m.dialect.store.Options()) {
				found = p
			}
		}
	}
	return found
}

func (m *monitor) hearsFor(standby *sqlcache.Options) bool {
	own := m.dialect.store.Options()
	switch {
	case standby.Mode == sqlcache.ModeOff:
		return false
	case option.UsesServe(own) || own.Coherence == sqlcache.CoherenceCallbackAll: // it is not told of writes to what nobody held yet
		return false
	case option.UsesNATS(standby) && (!option.UsesNATS(own) || own.Coherence != standby.Coherence):
		return false
	case option.HasFeed(standby) && own.Feed != standby.Feed:
		return false
	case option.AsksVersions(standby) && (own.Coherence != standby.Coherence || own.Poll > standby.Poll):
		return false
	default:
		return option.Installed(standby) == sqlcache.FeedNone || m.tap.Load() != nil
	}
}

func (m *monitor) followPrimaries() {
	const lookInterval = 50 * time.Millisecond
	for m.standby.Load() {
		if primary := m.findPrimary(); primary != nil {
			m.followPrimary(primary)
		}
		if !feed.Pause(m.ctx, lookInterval) {
			return
		}
	}
}

func (m *monitor) followPrimary(primary *monitor) {
	const least, most = 10 * time.Millisecond, 500 * time.Millisecond
	s := m.dialect.store
	p := &pairing{primary: primary, replica: s.Pair(m.db, primary.dialect.store), peers: primary.startRoster().peers().Lease()}
	if option.Installed(s.Options()) != sqlcache.FeedNone {
		p.tap = primary.tap.Load()
		m.dialect.tap.Store(p.tap)
	}
	m.pairing.Store(p)
	defer func() {
		if m.pairing.Store(nil); m.ctx.Err() == nil { // every view that holds the pairing must go
			w := m.db.NewWrite()
			w.AddSchema("")
			s.RaiseRemote(w).Because(reason.Resync).Commit()
		}
		p.replica.Unpair()
	}()
	for m.lasts(p) {
		m.catchUp(p)
		feed.Pause(m.ctx, least)
		select {
		case <-p.replica.Grown():
		case <-time.After(most):
		case <-primary.ctx.Done():
		case <-m.ctx.Done():
		}
	}
}

func (m *monitor) lasts(p *pairing) bool {
	return m.ctx.Err() == nil && m.standby.Load() && p.primary.ctx.Err() == nil && !p.primary.replaced.Load()
}

// catchUp waits for the standby to replay what the primary has written so far.
// That is measured by where it has inserted, since a commit need not wait for the disk.
func (m *monitor) catchUp(p *pairing) {
	const nudgeAfter = 50 * time.Millisecond
	began, generation, clusterGeneration := store.Now(), m.db.Generation(), m.cluster.Generation()
	var written string
	if p.primary.ask(m.ctx, &written, `SELECT to_json(pg_current_wal_insert_lsn())::text`) != nil {
		return
	}
	nudged := false
	for wait := time.Millisecond; m.lasts(p); wait = min(2*wait, 100*time.Millisecond) {
		var now struct{ Standby, Replayed bool }
		const query = `SELECT json_build_object('standby', pg_is_in_recovery(), 'replayed', pg_last_wal_replay_lsn() >= $1::text::pg_lsn)::text`
		switch err := m.ask(m.ctx, &now, query, written); {
		case err != nil:
			return
		case !now.Standby:
			m.becomePrimary()
			return
		case now.Replayed:
			p.replica.Replayed(began)
			p.generation.Store(generation)
			p.clusterGeneration.Store(clusterGeneration)
			return
		case !nudged && store.Now() > began.Add(nudgeAfter):
			nudged = p.primary.ask(m.ctx, new(uint64), nudgeSQL) == nil
		}
		feed.Pause(m.ctx, wait)
	}
}
