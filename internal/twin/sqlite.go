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
)

// SQLite returns twins in temporary folders. The caller registers the drivers
// "sqlite" and "sqlcache-sqlite".
func SQLite(tb testing.TB) *Twins {
	tb.Helper()
	return &Twins{
		bareDriver: "sqlite", cachedDriver: "sqlcache-sqlite",
		bare: folder(tb.TempDir()), cached: folder(tb.TempDir()),
	}
}

// A folder holds one side's SQLite files. Scripts call it $DIR.
type folder string

// defaultFile lets one session read while another writes. It has no busy
// timeout, since sessions take turns and nobody would end the wait.
const defaultFile = "file:$DIR/main.db?_pragma=journal_mode(wal)&_pragma=synchronous(off)&_pragma=foreign_keys(on)"

func (f folder) empty(context.Context) error {
	return errors.Join(os.RemoveAll(string(f)), os.Mkdir(string(f), 0o700))
}

func (f folder) dsn(open string, _ time.Duration, options []string) string {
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

func (f folder) expand(text string) string { return strings.ReplaceAll(text, "$DIR", string(f)) }

// lock takes none, since nothing keeps a reader out of a write-ahead log.
func (folder) lock(context.Context, *sql.DB) (unlock func() error, err error) {
	return func() error { return nil }, nil
}
