package orm

import (
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	_ "github.com/sqlcache-go/sqlcache/driver/mysql"
	_ "github.com/sqlcache-go/sqlcache/driver/pgx"
	_ "github.com/sqlcache-go/sqlcache/driver/postgres"
	_ "github.com/sqlcache-go/sqlcache/driver/sqlite"
	"github.com/sqlcache-go/sqlcache/internal/mysqltest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func TestMain(m *testing.M) { os.Exit(mysqltest.Main(func() int { return pgtest.Main(m) })) }

// A backend is the name of a bare driver.
type backend string

const (
	onPq     backend = "postgres"
	onPgx    backend = "pgx"
	onSQLite backend = "sqlite"
	onMySQL  backend = "mysql"
)

var everywhere = []backend{onPq, onPgx, onSQLite, onMySQL}

func (b backend) isPostgres() bool { return b == onPq || b == onPgx }

func (b backend) entDialect() string {
	return map[backend]string{onPq: "postgres", onPgx: "postgres", onSQLite: "sqlite3", onMySQL: "mysql"}[b]
}

// dsn names an empty database.
func (b backend) dsn(t *testing.T, options ...string) string {
	if b.isPostgres() {
		return pgtest.New(t).DSN(options...)
	}
	if b == onMySQL {
		return mysqltest.New(t).DSN(append(options, "parseTime=true")...)
	}
	options = append(options, "_pragma=foreign_keys(1)", "_pragma=journal_mode(wal)", "_pragma=synchronous(off)", "_pragma=busy_timeout(5000)")
	return filepath.Join(t.TempDir(), "db") + "?" + strings.Join(options, "&")
}

// A trial is one run of a library's work. It writes down each answer.
type trial struct {
	*testing.T
	backend backend
	driver  string
	db      *sql.DB
	cache   *sqlcache.Cache // nil on the bare driver
	reads   []read
	answers []string
}

type call func() (any, error)

type read struct {
	name string
	call call
}

// compare does the work on the bare driver and then twice on the cache, each
// time in an empty database, and requires the same answers.
func compare(t *testing.T, backends []backend, work func(*trial)) {
	t.Parallel()
	for _, b := range backends {
		t.Run(string(b), func(t *testing.T) {
			want := try(t, b, string(b), work)
			for name, options := range map[string][]string{
				// The database gives these answers, and no propagation can hide a needless invalidation.
				"verified": {"cache_verify=1", "cache_update=invalidate"},
				"defaults": nil,
			} {
				t.Run(name, func(t *testing.T) {
					for i, got := range try(t, b, "sqlcache-"+string(b), work, options...) {
						if got != want[i] {
							t.Fatalf("the cache gave\n%s\nand the bare driver\n%s", got, want[i])
						}
					}
				})
			}
		})
	}
}

// mysqlTurn keeps trials apart, since a change of schema empties every cache on a MySQL server.
var mysqlTurn sync.Mutex

func try(t *testing.T, b backend, driver string, work func(*trial), options ...string) []string {
	if b == onMySQL {
		mysqlTurn.Lock()
		defer mysqlTurn.Unlock()
	}
	db, err := sql.Open(driver, b.dsn(t, options...))
	check(t, err)
	defer db.Close()
	r := &trial{T: t, backend: b, driver: driver, db: db}
	r.cache, _ = sqlcache.From(db)
	work(r)
	if s := r.stats(); s.Mismatches > 0 || slices.Contains(options, "cache_verify=1") && s.Verified == 0 {
		t.Errorf("%d of %d verified hits differed from the database", s.Mismatches, s.Verified)
	}
	return r.answers
}

func (r *trial) stats() sqlcache.Stats {
	if r.cache == nil {
		return sqlcache.Stats{}
	}
	return r.cache.Stats()
}

// watch adds a read, which must hit before each later write, and be right after it.
func (r *trial) watch(name string, c call) { r.reads = append(r.reads, read{name, c}) }

// write makes a change that must succeed, and that the reads named must survive.
func (r *trial) write(name string, c call, survivors ...string) {
	r.Helper()
	for _, read := range r.reads {
		if why := r.ask(read.name+", before "+name, read.call); why != "" {
			if why = r.ask("", read.call); why != "" {
				r.Errorf("before %s, a repeated %q %s", name, read.name, why)
			}
		}
	}
	value, err := c()
	if err != nil {
		r.Fatalf("%s: %v", name, err)
	}
	r.note(name, value, nil)
	for _, read := range r.reads {
		if why := r.ask(read.name+", after "+name, read.call); why != "" && slices.Contains(survivors, read.name) && r.spares(name, read.name) {
			r.Errorf("after %s, %q %s", name, read.name, why)
		}
	}
	for _, survivor := range survivors {
		if !slices.ContainsFunc(r.reads, func(read read) bool { return read.name == survivor }) {
			r.Fatalf("no read is called %q", survivor)
		}
	}
}

// spares reports whether the backend can tell that a write left a read alone. MySQL
// returns no rows to go by, so that takes a key in the text of both.
func (r *trial) spares(write, read string) bool {
	return r.backend != onMySQL || strings.HasPrefix(read, "find ") && !strings.HasPrefix(write, "upsert") && write != "duplicate" && write != "fail"
}

// ask notes the answer, if it is given a name. It says why not, if not all the queries hit.
func (r *trial) ask(name string, c call) (why string) {
	r.Helper()
	before := r.stats()
	value, err := c()
	if name != "" {
		r.note(name, value, err)
	}
	after := r.stats()
	if bypasses := rises(before.Bypasses, after.Bypasses); len(bypasses) > 0 {
		return fmt.Sprint("bypassed the cache: ", bypasses)
	}
	if r.cache != nil && (after.Misses > before.Misses || after.Hits == before.Hits) {
		return fmt.Sprintf("missed (its error is %v)", err)
	}
	return ""
}

func (r *trial) note(name string, value any, err error) {
	text, jsonErr := json.Marshal(value)
	check(r.T, jsonErr)
	r.answers = append(r.answers, fmt.Sprintf("%s: %s, %v", name, text, err))
}

func rises(before, after map[string]uint64) map[string]uint64 {
	maps.DeleteFunc(after, func(name string, n uint64) bool { return n == before[name] })
	return after
}

// affected turns what Exec returns into an answer.
func affected(result sql.Result, err error) (any, error) {
	if err != nil {
		return nil, err
	}
	return result.RowsAffected()
}

// refused turns an error that is expected into an answer.
func refused(err error) (any, error) {
	if err == nil {
		return nil, errors.New("it was not refused")
	}
	return fmt.Sprintf("%T: %[1]v", err), nil
}

func check(t *testing.T, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}
