package lab

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/url"
	"os"
	"path/filepath"

	"github.com/sqlcache-go/sqlcache/internal/install"
)

// sqlitePragmas are the usual settings of a server on SQLite. Without them every
// scheme would mostly time the disk, or fail for a lock.
const sqlitePragmas = "_pragma=busy_timeout(30000)&_pragma=journal_mode(WAL)&_pragma=synchronous(NORMAL)"

// sqliteSite gives each stage a file of its own.
type sqliteSite struct {
	dir   string
	files int
}

// OpenSQLite returns a site in a new folder within parent, or within the system's for temporary files.
func OpenSQLite(parent string) (Site, error) {
	dir, err := os.MkdirTemp(parent, "sqlcache-lab-")
	if err != nil {
		return nil, err
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	return &sqliteSite{dir: dir}, nil
}

func (s *sqliteSite) String() string { return "embedded SQLite" }
func (s *sqliteSite) Close() error   { return os.RemoveAll(s.dir) }
func (s *sqliteSite) engine() Engine { return SQLite }
func (s *sqliteSite) limits() limits { return limits{connections: math.MaxInt, sideBySide: true} }

func (s *sqliteSite) set(ctx context.Context, schemas []schema, n need) (*stage, error) {
	s.files++
	file := url.URL{Path: filepath.ToSlash(filepath.Join(s.dir, fmt.Sprint(s.files, ".db")))}
	at := address{Engine: SQLite, DSN: "file:" + file.EscapedPath() + "?" + sqlitePragmas}
	db, err := at.open()
	if err != nil {
		return nil, err
	}
	if err = makeTables(db, schemas); err == nil && n != needsNothing {
		_, err = install.RunSQLite(ctx, db, n.request())
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return &stage{at, db, db.Close}, nil
}
