package twin

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// With a feed, each session of the cached side has two connections. A cacheable
// read outside any transaction goes through the cache, and has a while to come
// right. All else goes through a bare connection, and must be right at once,
// which shows that the install disturbs no statement.

// How long a read has to come right. No covered result has a time limit, so a
// change that was lost stays lost.
const (
	rowsPatience   = 2 * time.Second
	schemaPatience = 6 * time.Second
	// uncoveredTTL is short so that waiting for it is.
	uncoveredTTL = "100ms"
	// mendAfter is how many steps run on an install that DDL has put out of date.
	mendAfter = 20
)

// ErrUnsplittable is returned for a case whose database is in memory, and is not
// cached or not shared, or for the rest of one in which the twins have rightly parted.
var ErrUnsplittable = errors.New("the case cannot have its writes sent from outside")

// A fed database has a feed installed.
type fed interface {
	// mend brings the install up to date with the schema.
	mend(ctx context.Context) error
	// watch returns a way to ask whether a connection is in a transaction, without
	// disturbing it. It is called before the connection's first statement.
	watch(ctx context.Context, conn *sql.Conn) (inTransaction func() (bool, error), err error)
}

var (
	privateMemory = regexp.MustCompile(`^:memory:|mode=memory$|vfs=memdb`)
	defines       = regexp.MustCompile(`\b(CREATE|ALTER|DROP|GRANT|REVOKE|REFRESH|CALL) |^DO |^SELECT .* INTO `)
	// mirrored statements change the session, and are run on both connections.
	mirrored = regexp.MustCompile(`^(SET|RESET|DISCARD|PRAGMA|ATTACH|DETACH)\b|^SELECT set_config\(`)
	// passing ones change it only until the transaction ends.
	passing = regexp.MustCompile(`^SET (LOCAL|TRANSACTION|CONSTRAINTS)\b|^SELECT set_config\(.*true\)`)
	// parting ones change it in a way that cannot be done twice.
	parting = regexp.MustCompile(`\bTEMP(ORARY)?\b|pg_temp|^ATTACH ('(:memory:)?'|.*mode=memory)`)
	// setsInBody finds code that may change the session of whoever runs it.
	setsInBody = regexp.MustCompile(`^(CREATE|DO) .*(BEGIN SET|set_config\(|INTO TEMP)`)
	// showsInstall finds the reads that have a right to differ.
	showsInstall = regexp.MustCompile(`sqlite_(master|schema)|total_changes|pragma_table_list`)
)

// outside is the part of a run that is for a feed.
type outside struct {
	fed      fed
	writers  *side
	sessions map[string]*splitSession
	// hidden is set if any statement that is not cached may change its session.
	hidden   bool
	patience time.Duration
	unmended int // steps since DDL
	// served has the last answer to each read that has been a hit.
	served map[string]answer
}

type splitSession struct {
	inTransaction func() (bool, error)
	idle          bool // it is known to be in none
	// parted is set once the two connections differ. Its reads then go outside too.
	parted bool
	// cacheable reads stay so, lest a fault in the cache excuse it from them.
	cacheable map[string]bool
}

func newOutside(c Case, d fed, writers *side) *outside {
	return &outside{
		fed: d, writers: writers, sessions: map[string]*splitSession{}, served: map[string]answer{}, patience: rowsPatience,
		hidden: slices.ContainsFunc(c.steps, func(s step) bool { return setsInBody.MatchString(s.text) }),
	}
}

// start connects each handle before any transaction opens, since one that has
// written keeps a logical feed from starting.
func (r *run) start(ctx context.Context, c Case) error {
	if err := r.outside.fed.mend(ctx); err != nil {
		return fmt.Errorf("installing: %w", err)
	}
	deadline := time.Now().Add(30 * time.Second)
	for _, s := range c.steps {
		sess, err := r.cached.session(ctx, s.session)
		if err != nil {
			return err
		}
		for feed := stats(sess.db).Feed; !feed.Following; feed = stats(sess.db).Feed {
			if time.Sleep(2 * time.Millisecond); time.Now().After(deadline) {
				return fmt.Errorf("the feed has not started: %s", feed.Problem)
			}
		}
	}
	return nil
}

func (o *outside) session(ctx context.Context, name string) (*splitSession, error) {
	if split := o.sessions[name]; split != nil {
		return split, nil
	}
	sess, err := o.writers.session(ctx, name)
	if err != nil {
		return nil, err
	}
	split := &splitSession{idle: true, cacheable: map[string]bool{}}
	o.sessions[name] = split
	split.inTransaction, err = o.fed.watch(ctx, sess.conn)
	return split, err
}

func (s *splitSession) isIdle() (bool, error) {
	if s.idle {
		return true, nil
	}
	open, err := s.inTransaction()
	s.idle = err == nil && !open
	return s.idle, err
}

func (r *run) stepOutside(ctx context.Context, s step) error {
	o := r.outside
	if showsInstall.MatchString(s.text) {
		return nil
	}
	split, err := o.session(ctx, s.session)
	if err == nil {
		err = o.mendIfDue(ctx)
	}
	if err != nil {
		return err
	}
	idle, err := split.isIdle()
	if err != nil {
		return err
	}
	times := 1
	if s.verb == verbRead || s.verb == verbWarm {
		times = 3
	}
	if idle && !split.parted && s.verb != verbExec && s.verb != verbTx && s.verb != verbDiffers {
		if cacheable, err := r.isCacheable(ctx, split, s); err != nil {
			return err
		} else if cacheable {
			return r.converge(ctx, s, times)
		}
	}

	split.idle = false
	if defines.MatchString(s.text) {
		o.patience, o.unmended = schemaPatience, max(1, o.unmended)
	}
	if s.verb == verbDiffers {
		return r.differs(ctx, s, o.writers)
	}
	// VACUUM leaves the number of the schema's objects as the last id. With any
	// trigger, an INSERT sets it before a foreign key fails, and not after.
	r.ignoresLastID = r.ignoresLastID || s.text == "VACUUM" || r.counts.Failed > 0
	if err := r.repeat(ctx, s, times, o.writers); err != nil {
		// A write that SQLite ignores for a conflict still adds to the log, and so puts
		// the snapshot of another transaction out of date.
		if strings.HasSuffix(err.Error(), "database is locked (517)") {
			return ErrUnsplittable
		}
		return err
	}
	return r.mirror(ctx, split, s, idle)
}

func (o *outside) mendIfDue(ctx context.Context) error {
	if o.unmended == 0 {
		return nil
	}
	if o.unmended++; o.unmended < mendAfter {
		return nil
	}
	for _, split := range o.sessions {
		if idle, err := split.isIdle(); !idle {
			return err
		}
	}
	o.unmended = 0
	return o.fed.mend(ctx)
}

func (r *run) isCacheable(ctx context.Context, split *splitSession, s step) (bool, error) {
	if split.cacheable[s.text] || s.verb == verbWarm || s.verb == verbHit {
		split.cacheable[s.text] = true
		return true, nil
	}
	sess, err := r.cached.session(ctx, s.session)
	if err != nil {
		return false, err
	}
	// Cache.Explain would ask some other connection of the pool.
	err = sess.conn.Raw(func(conn any) error {
		e, _ := conn.(interface {
			CacheExplain(ctx context.Context, query string, args []any) (sqlcache.Explanation, error)
		}).CacheExplain(ctx, r.cached.database.expand(s.text), s.args) // a statement that fails is not cacheable
		split.cacheable[s.text] = e.Cacheable
		return nil
	})
	return split.cacheable[s.text], err
}

// mirror does to the cached connection what a step has done to the bare one's session.
func (r *run) mirror(ctx context.Context, split *splitSession, s step, wasIdle bool) error {
	parts := strings.Split(s.text, "; ")
	lasting := slices.DeleteFunc(slices.Clone(parts), func(p string) bool { return !mirrored.MatchString(p) || passing.MatchString(p) })
	inTransaction := !wasIdle || slices.Contains(parts, "BEGIN")
	if r.outside.hidden || parting.MatchString(s.text) || len(lasting) > 0 && inTransaction {
		split.parted = true
	}
	for i := 0; i < len(lasting) && !split.parted; i++ {
		s.verb, s.text = verbExec, lasting[i]
		if _, err := r.cached.call(ctx, s); err != nil {
			return err
		}
	}
	return nil
}

// converge waits for the right answer each time, since one that came from the
// database says nothing of what is cached.
func (r *run) converge(ctx context.Context, s step, times int) error {
	for i := range times {
		// The bare connection reads too, so that it knows the schema as its twin does.
		want, err := r.compare(ctx, s, r.outside.writers)
		if err != nil {
			return err
		}
		if strings.Contains(want.message, "cached plan must not change") {
			continue // that turns on when each connection prepared the statement
		}
		if err := r.await(ctx, s, want, s.verb == verbHit || s.verb == verbWarm && i == times-1); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) await(ctx context.Context, s step, want answer, mustHit bool) error {
	o, key := r.outside, fmt.Sprint(s.session, s.text, s.args)
	if last, ok := o.served[key]; ok && !r.agree(last, want) {
		r.counts.Converged++
		delete(o.served, key)
	}
	for deadline := time.Now().Add(o.patience); ; time.Sleep(2 * time.Millisecond) {
		late, hits := time.Now().After(deadline), r.cached.hits()
		got, err := r.cached.call(ctx, s)
		if err != nil {
			return err
		}
		now := stats(r.cached.sessions[s.session].db)
		// A statement that was prepared before the cache heard of some DDL may never be a hit.
		mustHit = mustHit && now.Bypasses[string(reason.Reparsed)] == 0
		switch right, hit := r.agree(got, want), r.cached.hits() > hits; {
		case right && hit:
			o.served[key] = got
			r.counts.Hits++
			return nil
		case right && !mustHit:
			return nil
		case late:
			return fmt.Errorf("  bare: %s\ncached: %s\nafter %v; hit %t, bypasses %v, feed %+v",
				want.describe(got), got.describe(want), o.patience, hit, now.Bypasses, now.Feed)
		}
	}
}

// uncovered reports whether any handle has read a table that the feed does not cover.
func (s *side) uncovered() bool {
	return slices.ContainsFunc(s.handles[:], func(db *sql.DB) bool {
		feed := stats(db).Feed
		return feed != nil && len(feed.Uncovered) > 0
	})
}
