//go:build unix

package clustertest

import (
	"database/sql"
	"flag"
	"fmt"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

// The bare drivers. Each cached one is "sqlcache-" and the same name.
const (
	libpq  = "postgres"
	pgx    = "pgx"
	sqlite = "sqlite"
)

const natsUser, natsPassword = "app", secret + "-nats"

// A site is one database, and the NATS through which its processes meet.
type site struct {
	tb       testing.TB
	nats     *natstest.Server
	postgres *pgtest.Database // nil if it is an SQLite file
	file     string
	// bare reaches the database directly, from the test's own process.
	bare    *sql.DB
	started int
	// options are for each process that is started, unless it has its own.
	options []string
	locking coherence.Locking // for each sqlcache serve
}

func withPassword(o *server.Options) { o.Username, o.Password = natsUser, natsPassword }

func natsURL(addr string) string { return "nats://" + natsUser + ":" + natsPassword + "@" + addr }

// newSite returns an empty database for the driver, and a NATS of its own.
func newSite(tb testing.TB, driver string, configure ...func(*server.Options)) *site {
	tb.Helper()
	bus := natstest.Start(tb, append(configure, withPassword)...)
	if driver == sqlite {
		return siteOn(tb, nil, bus)
	}
	return siteOn(tb, pgtest.New(tb), bus)
}

func siteOn(tb testing.TB, postgres *pgtest.Database, bus *natstest.Server) *site {
	tb.Helper()
	s, driver := &site{tb: tb, nats: bus, postgres: postgres}, libpq
	if postgres == nil {
		s.file, driver = filepath.Join(tb.TempDir(), "test.db"), sqlite
	}
	var err error
	s.bare, err = sql.Open(driver, s.dsn(postgres))
	check(tb, err)
	tb.Cleanup(func() { _ = s.bare.Close() })
	return s
}

func (s *site) dsn(via *pgtest.Database, options ...string) string {
	if via != nil {
		return via.DSN(append(options, "password="+secret+"-postgres")...)
	}
	dsn := "file:" + s.file + "?_pragma=busy_timeout(5000)&_pragma=journal_mode(wal)&_pragma=synchronous(off)&_txlock=immediate"
	for _, option := range options {
		name, value, _ := strings.Cut(option, "=")
		dsn += "&" + name + "=" + url.QueryEscape(value)
	}
	return dsn
}

// exec writes behind the caches' backs.
func (s *site) exec(text string, args ...any) {
	s.tb.Helper()
	_, err := s.bare.Exec(text, args...)
	check(s.tb, err)
}

func (s *site) query(text string, args ...any) string {
	s.tb.Helper()
	rows, err := queryText(s.bare, stmt(text, args...))
	check(s.tb, err)
	return rows
}

// startWith starts a worker with just these options: NATS is not implied.
func (s *site) startWith(driver string, options ...string) *process {
	s.tb.Helper()
	return s.spawn(driver, s.postgres, options)
}

// start starts a peer.
func (s *site) start(driver string, options ...string) *process {
	s.tb.Helper()
	return s.spawn(driver, s.postgres, append(options, "cache_nats="+natsURL(s.nats.Addr())))
}

// startBehind starts a peer that reaches NATS through toNATS, and PostgreSQL
// through a proxy of its own.
func (s *site) startBehind(toNATS *pgtest.Proxy, driver string, options ...string) *process {
	s.tb.Helper()
	var toDatabase *pgtest.Proxy
	via := s.postgres
	if via != nil {
		toDatabase = pgtest.NewProxy(s.tb, via.Addr())
		via = via.Via(toDatabase)
	}
	p := s.spawn(driver, via, append(options, "cache_nats="+natsURL(toNATS.Addr())))
	p.toNATS, p.toDatabase = toNATS, toDatabase
	return p
}

func (s *site) proxyToNATS() *pgtest.Proxy { return pgtest.NewProxy(s.tb, s.nats.Addr()) }

// spawn lifts the time limit on results, which could only hide a stale one. A
// small cache starts sooner, and is still never filled.
func (s *site) spawn(driver string, via *pgtest.Database, options []string) *process {
	s.tb.Helper()
	s.started++
	label := fmt.Sprintf("process %d (%s)", s.started, driver)
	options = slices.Concat([]string{"cache_ttl=0", "cache_size=32MB"}, s.options, options)
	for option := range strings.FieldsSeq(*moreOptions) {
		name, _, _ := strings.Cut(option, "=")
		options = append(slices.DeleteFunc(options, func(o string) bool { return strings.HasPrefix(o, name+"=") }), option)
	}
	return spawn(s.tb, label, setup{Cached: source{"sqlcache-" + driver, s.dsn(via, options...)}})
}

func (s *site) connectNATS() *nats.Conn {
	s.tb.Helper()
	return s.nats.Connect(s.tb, nats.UserInfo(natsUser, natsPassword))
}

// meet connects each process to the database, and waits until it may serve hits
// and knows just the others as its peers.
func meet(tb testing.TB, processes ...*process) {
	tb.Helper()
	for _, p := range processes {
		p.expect("1", stmt("SELECT 1"))
	}
	await(tb, now()+patience, func() error { return coherent(processes) })
}

func coherent(processes []*process) error {
	for _, p := range processes {
		if s := p.stats(); !s.Cluster.Connected || !s.Cluster.Coherent || s.Cluster.Peers != len(processes)-1 {
			return fmt.Errorf("%s is not coherent with %d peers: %s", p, len(processes)-1, describe(s))
		}
	}
	return nil
}

// eachDriver runs a parallel subtest for each driver.
func eachDriver(t *testing.T, drivers []string, test func(t *testing.T, driver string)) {
	if t.Parallel(); !*allDrivers {
		drivers = drivers[len(t.Name())%len(drivers):][:1]
	}
	for _, driver := range drivers {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			test(t, driver)
		})
	}
}

var (
	allDrivers  = flag.Bool("all-drivers", false, "run each test under every driver that it applies to, and not under one")
	moreOptions = flag.String("options", "", "DSN options, separated by spaces, to put every process under; for the fault tests")

	postgresDrivers = []string{libpq, pgx}
	// databases has a driver for each.
	databases = []string{libpq, sqlite}
)

// other returns the other driver for the same database, if there is one.
func other(driver string) string {
	return map[string]string{libpq: pgx, pgx: libpq, sqlite: sqlite}[driver]
}
