package pg

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"slices"
	"sync"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/feed"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A tap is how a monitor hears of other programs' writes: from the triggers'
// log (log.go), by logical replication (logical.go), or from a peer that does one of those.
type tap struct {
	*feed.Follower
	monitor *monitor
	kind    sqlcache.Feed
	link    *link
	// pull is as in dialect.Read.
	pull    func(context.Context) error
	running sync.WaitGroup
}

// startTap returns nil if the handle has no feed, and asks for no versions.
func startTap(m *monitor) *tap {
	d := m.dialect
	o := d.store.Options()
	t := &tap{Follower: feed.NewFollower(d.store, m.db, m.server.Database, true), monitor: m, kind: option.Installed(o)}
	if t.Follower == nil {
		return nil
	}
	t.link = openLink(m, t.opened)
	d.tap.Store(t)

	if !option.AsksVersions(o) {
		read := t.stream
		if t.kind == sqlcache.FeedTriggers {
			read = func(ctx context.Context, sink coherence.FeedSink) { t.Follow(ctx, newLogReader(t, sink).pull) }
		}
		t.running.Go(func() { d.bus.Relay(m.ctx, m.db, m.serverID+" "+string(t.kind), t, read) })
		return t
	}
	t.pull = newLogReader(t, t).pull
	t.running.Go(func() { t.Follow(m.ctx, t.pull) })
	return t
}

// opened lets us prune the log, and keeps our reading of it from being a cause
// of writers' serialization failures. It sets nothing needlessly, since a pooler could pass that on.
func (t *tap) opened(ctx context.Context, conn dialect.Conn) error {
	const query = `SELECT pg_catalog.json_build_array(CASE WHEN pg_catalog.current_setting('default_transaction_isolation') <> 'read committed'
		THEN pg_catalog.set_config('default_transaction_isolation', 'read committed', false) END)::pg_catalog.text`
	return t.monitor.dialect.persist(ctx, conn, new([]string), query)
}

func (t *tap) close() {
	if t != nil {
		t.running.Wait()
		_ = t.link.pool.Close() // the connection held nothing
	}
}

func (t *tap) following() *feed.Follower {
	if t == nil {
		return nil
	}
	return t.Follower
}

// starting reports whether a feed that is read in the background has yet to be heard from.
func (t *tap) starting() bool { return t != nil && t.pull == nil && t.Progress() == 0 }

// covers is true of any table if there is no tap.
func (t *tap) covers(rel *relation) bool {
	if t == nil {
		return true
	}
	t.Covers(rel.FamilyID, rel.Covered[t.kind])
	return rel.Covered[t.kind]
}

// Redefined implements coherence.FeedSink.
func (t *tap) Redefined() { t.monitor.checkCatalog(new(pollState)) }

// ask runs a query that returns one JSON value, in a single round trip.
func (t *tap) ask(ctx context.Context, into any, query string) error {
	text, err := t.link.use(ctx, func(ctx context.Context) (text sql.NullString, err error) {
		err = t.link.pool.QueryRowContext(ctx, query, t.monitor.dialect.client.ownArgs()...).Scan(&text)
		return text, err
	})
	if err != nil {
		return err
	}
	return json.Unmarshal([]byte(text.String), into)
}

// failed reports why the feed cannot be read, unless it is no longer meant to be.
func (t *tap) failed(ctx context.Context, err error) {
	if ctx.Err() != nil || t.monitor.replaced.Load() {
		return
	}
	if p, ok := errors.AsType[problem](t.monitor.dialect.diagnose(err)); ok {
		t.Report(string(p))
	} else {
		t.Report(t.monitor.dialect.cause(err))
	}
}

// A reported is a transaction, as a feed tells of it.
type reported struct {
	xid   uint32
	write *store.Write
	// generation is that of the catalog that they were first read with.
	generation uint64
	// Of a stream: it ran DDL; it may have changed anything; it was never in the stream.
	redefines, blind, guessed bool
}

// notices takes a transaction that was read under an older schema to have changed anything.
func (t *tap) notices(transactions []*reported) []store.Notice {
	m := t.monitor
	transactions = slices.DeleteFunc(transactions, func(r *reported) bool { return r.write.Empty() })
	notices := make([]store.Notice, len(transactions))
	for i, r := range transactions {
		if r.generation != m.db.Generation() {
			r.write.AddEverything("")
		}
		if notices[i].Changes = r.write.Changes(); r.xid != 0 {
			notices[i].Mark = m.mark(r.xid)
		}
	}
	return notices
}

func (t *tap) newReported(xid uint32) *reported {
	db := t.monitor.db
	return &reported{xid: xid, write: db.NewWrite(), generation: db.Generation()}
}
