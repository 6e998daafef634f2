package lite

import (
	"context"
	"errors"
	"fmt"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/feed"
	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A tail is a handle's place in the log that the triggers of its main file write.
// It has no connection: each reader that finds it behind lends its own.
type tail struct {
	follower *feed.Follower
	claim    *claim

	// Guarded by the follower, which runs one pull at a time:
	version string // of the schema; empty if the log is to be taken up afresh
	last    entry  // read, without its kind and image
}

// CheckOptions has the form of dialect.Kind.Check.
func CheckOptions(o *sqlcache.Options) error {
	if o.Feed == sqlcache.FeedLogical {
		return errors.New(`sqlcache: SQLite has no logical feed: use cache_feed=triggers, and run "sqlcache install --feed triggers --dsn FILE"`)
	}
	return nil
}

func (s *session) asker(ctx context.Context) install.Ask {
	return func(query string, args ...any) ([][]string, error) { return dialect.Ask(ctx, s.conn, query, args...) }
}

// follow gives a new session its tail, if the handle needs one. It fails for
// want of an install, unless there has been one.
func (s *session) follow(ctx context.Context) error {
	d, main := s.dialect, s.attached[0]
	if o := d.store.Options(); option.Installed(o) == sqlcache.FeedNone || o.Mode == sqlcache.ModeOff {
		return nil
	}
	if !d.installed.Load() {
		// Any other error, such as a busy file, is for the user's statement to meet.
		switch err := install.CheckSQLite(s.asker(ctx)); {
		case err == nil:
			d.installed.Store(true)
		case errors.Is(err, install.ErrAbsent), errors.Is(err, install.ErrNewer):
			return fmt.Errorf("sqlcache: %w", err)
		}
	}
	if main.claim == nil {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.tail != nil && d.tail.claim.file != main.claim.file { // another file has taken its path
		d.tail.claim.release()
		d.tail = nil
	}
	if d.tail == nil {
		d.tail = &tail{follower: feed.NewFollower(d.store, main.db, main.path, false), claim: main.claim.again()}
	}
	s.tail = d.tail
	return nil
}

// follows reports whether a is the file whose log the session reads.
func (s *session) follows(a *attachment) bool {
	return s.tail != nil && a.claim != nil && a.claim.file == s.tail.claim.file
}

// Feed implements dialect.Dialect.
func (d *Dialect) Feed() *sqlcache.FeedStats {
	d.mu.Lock()
	defer d.mu.Unlock()
	var follower *feed.Follower
	if d.tail != nil {
		follower = d.tail.follower
	}
	return follower.Stats(d.store.Options())
}

// covers reports whether the log tells of every change to the tables.
func (s *session) covers(ctx context.Context, tables []tableUse) (all bool, err error) {
	all = true
	for _, use := range tables {
		name, covered := use.table.Name, false
		if !s.follows(use.attachment) {
			name = use.alias + "." + name
		} else if covered, err = s.coversTable(ctx, use.schema, name); err != nil {
			return false, err
		}
		s.tail.follower.Covers(name, covered)
		all = all && covered
	}
	return all, nil
}

func (s *session) coversTable(ctx context.Context, in *schema, name string) (bool, error) {
	rel := in.loaded(name)
	if layout := rel.layout.Load(); layout != nil {
		return *layout != nil, nil
	}
	layout, err := install.SQLiteCoverage(s.asker(ctx), name)
	if err != nil {
		return false, err
	}
	rel.layout.Store(&layout)
	return layout != nil, nil
}
