package driver

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// An examination is one run of the doctor's checks.
type examination struct {
	*handle
	options  *sqlcache.Options
	findings []admin.Finding
}

func (x *examination) find(check string, status admin.Status, detail, advice string) {
	x.findings = append(x.findings, admin.Finding{Check: check, Status: status, Detail: detail, Advice: advice})
}

func (h *handle) examine(ctx context.Context) []admin.Finding {
	x := &examination{handle: h, options: h.store.Options()}
	x.checkOptions()
	err := h.visit(ctx, func(c *conn) error {
		x.find("database", admin.OK, "connected to "+h.dialect.Database(), "")
		x.checkPooler(ctx, c)
		x.checkPeers(ctx)
		x.checkTables(ctx, c)
		x.checkFeed(ctx)
		x.checkWriteBehind(ctx, c)
		return nil
	})
	if err != nil {
		check := "database"
		if strings.Contains(err.Error(), "feed") {
			check = "feed"
		}
		cause, next, _ := strings.Cut(strings.TrimPrefix(err.Error(), "sqlcache: "), "): ")
		if next != "" {
			cause += ")"
		}
		x.find(check, admin.Failure, cause, next)
	}
	x.checkRecord()
	return x.findings
}

func (x *examination) checkOptions() {
	o := x.options
	switch {
	case o.Mode == sqlcache.ModeOff:
		x.find("options", admin.Warning, "cache_mode=off caches nothing", "try cache_mode=shadow, and then on")
	case o.TTL == sqlcache.NoTTL && !option.FollowsChanges(o) && o.Coherence != sqlcache.CoherenceAlex:
		x.find("options", admin.Warning, "with cache_ttl=0 and no feed, another program's write may never show", "set cache_feed, or a cache_ttl")
	default:
		x.find("options", admin.OK, fmt.Sprintf("mode %s, policy %v, update %s, coherence %s, feed %s", o.Mode, o.Policy, o.Update, o.Coherence, o.Feed), "")
	}
}

// checkPooler has two connections take turns, which a pooler serves from one backend or from several.
func (x *examination) checkPooler(ctx context.Context, first *conn) {
	if x.kind.Backend == "" {
		return
	}
	var backends [2][]string
	err := x.visit(ctx, func(second *conn) error {
		for i, c := range slices.Repeat([]*conn{first, second}, 4) {
			rows, err := dialect.Ask(ctx, c.inner, x.kind.Backend)
			if err != nil || len(rows) == 0 {
				return err
			}
			backends[i%2] = slices.Compact(append(backends[i%2], rows[0][0]))
		}
		return nil
	})
	const pooled = "connections share backends, as they do behind a transaction pooler"
	switch o := x.options; {
	case err != nil:
		x.find("pooler", admin.Warning, "two connections could not be used side by side", "check the connection limit, and any pooler's support for prepared statements")
	case len(backends[0]) == 1 && len(backends[1]) == 1 && backends[0][0] != backends[1][0]:
		x.find("pooler", admin.OK, "each connection keeps its own backend", "")
	case option.UsesNATS(o) && (o.Coherence == sqlcache.CoherenceO2PL || option.CallsBack(o) || option.UsesServe(o)):
		x.find("pooler", admin.Failure, pooled+", so "+string(o.Coherence)+" serves no hits", "connect directly, pool by session, or use cache_coherence=broadcast or validate")
	default:
		x.find("pooler", admin.Warning, pooled, "use SET only with LOCAL: sqlcache assumes that a connection keeps its settings")
	}
}

// await gives a handle that has only just connected the time to settle.
func (x *examination) await(ctx context.Context, settled func(*sqlcache.Stats) bool) sqlcache.Stats {
	deadline := time.Now().Add(2 * time.Second)
	for {
		if stats := x.CacheStats(); settled(&stats) || ctx.Err() != nil || time.Now().After(deadline) {
			return stats
		}
		time.Sleep(50 * time.Millisecond)
	}
}

func (x *examination) checkPeers(ctx context.Context) {
	if x.bus == nil {
		x.find("nats", admin.OK, "not in use, so other processes count as other programs", "")
		return
	}
	switch c := x.await(ctx, func(s *sqlcache.Stats) bool { return s.Cluster.Connected && s.Cluster.Coherent }).Cluster; {
	case !c.Connected:
		x.find("nats", admin.Failure, "NATS cannot be reached, or refuses the login", "check cache_nats and its credentials, and that the server is running")
	case len(c.WaitingFor) > 0:
		x.find("nats", admin.Failure, "hits are waiting for "+strings.Join(c.WaitingFor, "; "), "give every process on the database the same cache_nats and cache_coherence, and check that none is stuck")
	default:
		x.find("nats", admin.OK, fmt.Sprintf("connected; peers: %d", c.Peers), "")
	}
}

func (x *examination) checkFeed(ctx context.Context) {
	o := x.options
	if option.Installed(o) == sqlcache.FeedNone || o.Mode == sqlcache.ModeOff {
		detail := "none"
		if o.TTL > 0 {
			detail += ", so other programs' writes show within " + o.TTL.String()
		}
		x.find("feed", admin.OK, detail, "")
		return
	}
	switch f := x.await(ctx, func(s *sqlcache.Stats) bool { return s.Feed.Following }).Feed; {
	case f.Problem != "":
		x.find("feed", admin.Failure, f.Problem, "")
	case !f.Following:
		x.find("feed", admin.Failure, "the "+f.Kind+" feed is behind, or has yet to start", "look for a very large or very long transaction")
	default:
		x.find("feed", admin.OK, f.Kind+", up to date", "")
	}
}

func (x *examination) checkTables(ctx context.Context, c *conn) {
	const patience = 12 * time.Second
	names, err := dialect.Ask(ctx, c.inner, x.kind.Tables)
	if err != nil {
		x.find("tables", admin.Failure, "they cannot be listed: "+err.Error(), "check that the DSN names the database, and this login's privileges")
		return
	}
	refused := map[reason.Reason][]string{}
	var reasons []reason.Reason
	var sweeping []string
	good, examined := 0, 0
	for deadline := time.Now().Add(patience); examined < len(names) && time.Now().Before(deadline); examined++ {
		e, err := c.CacheExplain(ctx, "SELECT * FROM "+names[examined][0]+" LIMIT 1", nil)
		why := reason.Reason(e.Reason)
		switch {
		case err != nil:
			why = reason.NoCatalog
		case e.Uncovered:
			why = reason.Uncovered
		case e.Cacheable:
			if good++; sweeps(ctx, c, names[examined][0]) {
				sweeping = append(sweeping, names[examined][0])
			}
			continue
		}
		if refused[why] = append(refused[why], names[examined][0]); len(refused[why]) == 1 {
			reasons = append(reasons, why)
		}
	}
	detail := fmt.Sprintf("%d of %d can be cached", good, len(names))
	if examined < len(names) {
		detail += fmt.Sprintf("; there was time to look at only %d", examined)
	}
	x.find("tables", admin.OK, detail, "")
	for _, why := range reasons {
		list := someOf(refused[why])
		if meaning, advice := why.Explain(); why == reason.Uncovered {
			x.find("tables", admin.Warning, list+": not covered by the feed", `if new or altered, run "sqlcache install" again`)
		} else {
			x.find("tables", admin.Warning, list+": a read is not cached, because "+meaning, advice)
		}
	}
	if len(sweeping) > 0 {
		x.find("tables", admin.Warning, someOf(sweeping)+": a write can empty the whole cache",
			"look for a trigger whose writes cannot be told; on MySQL, grant the login its privileges on the whole database, with TRIGGER")
	}
}

// sweeps analyses writes to a table, and runs none.
func sweeps(ctx context.Context, c *conn, table string) bool {
	return slices.ContainsFunc([]string{"DELETE FROM " + table, "INSERT INTO " + table + " SELECT * FROM " + table}, func(write string) bool {
		st, err := c.session.Analyse(ctx, write, nil, false)
		return err == nil && slices.ContainsFunc(st.Changes(), func(c odg.Change) bool { return c.Table.Name == "" })
	})
}

func someOf(names []string) string {
	const most = 20
	if more := len(names) - most; more > 0 {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), more)
	}
	return strings.Join(names, ", ")
}

// checkRecord looks at what a running handle has done.
func (x *examination) checkRecord() {
	s := x.CacheStats()
	if s.Mismatches > 0 {
		x.find("results", admin.Warning, fmt.Sprintf("%d of %d checked hits differed from the database", s.Mismatches, s.Verified),
			`"sqlcache stats --by statement" says which; if other programs write those tables, set cache_feed`)
	}
	if s.Evictions > s.Misses/2 && s.Evictions > 100 {
		x.find("memory", admin.Warning, fmt.Sprintf("%d results were evicted, for %d misses", s.Evictions, s.Misses), "raise cache_size, or exclude what is seldom read twice")
	}
}
