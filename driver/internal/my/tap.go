package my

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/feed"
	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A tap is how a monitor hears of other programs' writes to the DSN's database:
// from the triggers' log (log.go), or from a peer that reads that.
type tap struct {
	*feed.Follower
	monitor     *monitor
	link        *link
	connections atomic.Int64
	// pull is as in dialect.Read.
	pull    func(context.Context) error
	settled atomic.Bool
	running sync.WaitGroup

	mu          sync.Mutex // guards the fields below
	truncations string
	echo        bool
}

// newTap returns nil if the handle has no feed, and asks for no versions.
func newTap(m *monitor) *tap {
	t := &tap{Follower: feed.NewFollower(m.dialect.store, m.db, m.server.database, true), monitor: m}
	if t.Follower == nil {
		return nil
	}
	t.link = newLink(m, func(context.Context, dialect.Conn) error {
		t.connections.Add(1)
		return nil
	})
	return t
}

func (t *tap) start() {
	if t == nil {
		return
	}
	m, d := t.monitor, t.monitor.dialect
	o := d.store.Options()
	defer d.tap.Store(t)
	if !option.AsksVersions(o) {
		// Logins may differ in which values they can read, so each has a reader of its own.
		name := fmt.Sprintf("%s %q %q", m.server.key, m.server.database, m.server.login)
		t.running.Go(func() {
			d.bus.Relay(m.ctx, m.db, name, t, func(ctx context.Context, sink coherence.FeedSink) {
				var pruning sync.WaitGroup
				defer pruning.Wait()
				pruning.Go(func() { t.prune(ctx) })
				t.Follow(ctx, (&logReader{tap: t, sink: sink}).pull)
			})
		})
		return
	}
	t.pull = (&logReader{tap: t, sink: t}).pull
	t.running.Go(func() { t.Follow(m.ctx, t.pull) })
	t.running.Go(func() { t.prune(m.ctx) })
}

func (t *tap) prune(ctx context.Context) {
	for feed.Pause(ctx, time.Second) {
		_, _ = t.link.ask(ctx, "CALL sqlcache_prune(2)") // it can wait
	}
}

// settle gives a new feed a moment to be heard from, so that a program's first reads are cached.
func (t *tap) settle(ctx context.Context) {
	if t == nil || t.pull != nil {
		return
	}
	const limit, step = time.Second, 2 * time.Millisecond
	deadline := store.Now().Add(limit)
	for !t.settled.Load() && t.Progress() == 0 && store.Now() < deadline && feed.Pause(ctx, step) {
		continue
	}
	t.settled.Store(true)
}

func (t *tap) close() {
	if t != nil {
		t.running.Wait()
		t.link.close()
	}
}

func (t *tap) following() *feed.Follower {
	if t == nil {
		return nil
	}
	return t.Follower
}

// covers is true of any table if there is no tap.
func (t *tap) covers(table *table) bool {
	if t == nil {
		return true
	}
	covered := table.schema.coverage.covers(table.object, map[string]bool{})
	t.Covers(table.String(), covered)
	return covered
}

// Redefined implements coherence.FeedSink. The triggers never hear of DDL, and each handle polls for it.
func (*tap) Redefined() {}

// count starts afresh if the server has counted a statement that can remove rows
// without a trigger. That is counted as it starts, and keeps readers out only
// once it asks for its lock, so the next poll starts afresh again.
func (t *tap) count(truncations string, polled bool) {
	if t == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	news := t.truncations != "" && truncations != t.truncations
	if news || polled && t.echo {
		t.echo = news
		t.Restart()
	}
	t.truncations = truncations
}

// list returns nothing, and so covers nothing, if the feed has been removed.
func (*tap) list(ctx context.Context, c dialect.Conn) ([][]string, error) {
	rows, err := dialect.Ask(ctx, c, "CALL sqlcache_coverage()")
	if _, refused := serverError(err); refused {
		return nil, nil
	}
	return rows, err
}

const (
	errNotInstalled = problem(`the triggers are not installed in the DSN's database; run "sqlcache install --feed triggers"`)
	errNotGranted   = problem(`the triggers are not installed in the DSN's database, or this login may not read their log; ` +
		`run "sqlcache install --feed triggers --grant LOGIN"`)
)

func diagnose(err error) error {
	const noDatabase, tableDenied, columnDenied, noTable, noRoutine, routineDenied = 1046, 1142, 1143, 1146, 1305, 1370
	switch number, _ := serverError(err); number {
	case noDatabase, noTable, noRoutine:
		return errNotInstalled
	case tableDenied, columnDenied, routineDenied:
		return errNotGranted
	default:
		return err
	}
}

// A logState is where the log stands.
type logState struct {
	epoch          string // differs for each install
	pruned, newest int64
}

func askLogState(ctx context.Context, c dialect.Conn) (s logState, err error) {
	rows, err := dialect.Ask(ctx, c, `SELECT version, CAST(epoch AS BINARY), pruned, (SELECT IFNULL(MAX(id), 0) FROM sqlcache_log)
		FROM sqlcache_install LIMIT 1`)
	switch {
	case err != nil:
		return s, err
	case len(rows) == 0:
		return s, errNotInstalled
	case rows[0][0] != strconv.Itoa(install.Version):
		return s, problem(fmt.Sprintf("the installed feed is of format %.8s, and this program knows format %d", rows[0][0], install.Version))
	}
	return logState{rows[0][1], integer(rows[0][2]), integer(rows[0][3])}, nil
}

// integer is for a column that holds nothing else.
func integer(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64)
	return n
}

// checkInstall fails a handle's connections until its feed has been found set up.
func (d *Dialect) checkInstall(ctx context.Context, c dialect.Conn) error {
	if o := d.store.Options(); d.installed.Load() || option.Installed(o) == sqlcache.FeedNone || o.Mode == sqlcache.ModeOff {
		return nil
	}
	_, err := askLogState(ctx, c)
	if err == nil {
		_, err = dialect.Ask(ctx, c, "CALL sqlcache_coverage()")
	}
	if err == nil { // under autocommit=0, that has begun a transaction
		_, err = c.ExecContext(ctx, "ROLLBACK AND NO CHAIN NO RELEASE", nil)
	}
	d.installed.Store(err == nil)
	return diagnose(err)
}
