package twin

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// SQLite returns twins in temporary folders. The caller registers the drivers
// "sqlite" and "sqlcache-sqlite".
func SQLite(tb testing.TB) *Twins {
	tb.Helper()
	return &Twins{
		bareDriver: "sqlite", cachedDriver: "sqlcache-sqlite",
		bare: newFolder(tb), cached: newFolder(tb),
	}
}

// SQLiteOutside returns twins whose writes reach the cache only through the trigger feed.
func SQLiteOutside(tb testing.TB) *Twins {
	tb.Helper()
	tw := SQLite(tb)
	tw.feed = sqlcache.FeedTriggers
	return tw
}

// A folder holds one side's SQLite files. Scripts call it $DIR.
type folder struct {
	path  string
	setup *sql.DB // stays open during a case, to keep a shared memory database alive
}

func newFolder(tb testing.TB) *folder {
	tb.Helper()
	f := &folder{path: tb.TempDir()}
	tb.Cleanup(f.close)
	return f
}

func (f *folder) close() {
	if f.setup != nil {
		_ = f.setup.Close()
	}
}

// defaultFile lets one session read while another writes. It has no busy
// timeout, since sessions take turns and nobody would end the wait.
const defaultFile = "file:$DIR/main.db?_pragma=journal_mode(wal)&_pragma=synchronous(off)&_pragma=foreign_keys(on)"

func (f *folder) reset(ctx context.Context, open string, setup []string) (err error) {
	f.close()
	if err := errors.Join(os.RemoveAll(f.path), os.Mkdir(f.path, 0o700)); err != nil {
		return err
	}
	if f.setup, err = sql.Open("sqlite", f.dsn(open, 0, nil)); err != nil {
		return err
	}
	return runSetup(ctx, f, f.setup, setup)
}

func (f *folder) dsn(open string, _ time.Duration, options []string) string {
	dsn := f.expand(cmp.Or(open, defaultFile))
	for _, option := range options {
		if strings.Contains(dsn, "?") {
			dsn += "&" + option
		} else {
			dsn += "?" + option
		}
	}
	return dsn
}

func (f *folder) expand(text string) string { return strings.ReplaceAll(text, "$DIR", f.path) }

func (f *folder) mend(ctx context.Context) error {
	_, err := install.RunSQLite(ctx, f.setup, install.Request{})
	return err
}

// watch relies on BEGIN, which takes no lock, being refused within a transaction.
func (*folder) watch(ctx context.Context, conn *sql.Conn) (inTransaction func() (bool, error), err error) { //nolint:unparam // as fed has it
	return func() (bool, error) {
		_, err := conn.ExecContext(ctx, "BEGIN; COMMIT")
		if err != nil && strings.Contains(err.Error(), "within a transaction") {
			return true, nil
		}
		return false, err
	}, nil
}

// lock takes none, since nothing keeps a reader out of a write-ahead log.
func (*folder) lock(context.Context) (unlock func() error, err error) {
	return func() error { return nil }, nil
}
