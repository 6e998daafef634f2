// Package pgtest gives tests a real PostgreSQL: a private server, started from
// the installed binaries, and a fresh database on it for each test. A machine
// without PostgreSQL fails the tests. It never skips them.
package pgtest

import (
	"fmt"
	"net/url"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/servertest"
)

var servers = servertest.Kind[Server]{Package: "pgtest", Remove: (*Server).remove}

// sharedSettings are those of the test binary's server.
var sharedSettings []string

// Main runs the tests, and then removes the server that [New] started with the given settings:
//
//	func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }
func Main(m *testing.M, settings ...string) int {
	sharedSettings = settings
	return run(m, false)
}

// MainAlone is Main for tests that check time limits. go test runs packages side
// by side, which on a small machine would starve them, so these wait their turn.
func MainAlone(m *testing.M) int { return run(m, true) }

func run(m *testing.M, alone bool) int {
	const manyCores = 8
	if runtime.NumCPU() < manyCores {
		defer awaitTurn(alone)()
	}
	return servers.Main(m.Run)
}

// New returns an empty database on the test binary's shared server.
func New(tb testing.TB) *Database {
	tb.Helper()
	return servers.Shared(tb, func() (*Server, error) { return newServer(nil, sharedSettings) }).New(tb)
}

// A Database is owned by the login app, who is no superuser and may
// SET ROLE guest. Roles belong to the server, so a test that changes either
// of them needs a server of its own.
type Database struct {
	addr string
	name string
}

// New returns an empty database, which is dropped when the test ends.
func (s *Server) New(tb testing.TB) *Database {
	tb.Helper()
	d := &Database{addr: s.addr, name: fmt.Sprintf("test%d", s.databases.Add(1))}
	if err := s.exec("CREATE DATABASE " + d.name + " OWNER app"); err != nil {
		tb.Fatal("pgtest: ", err)
	}
	tb.Cleanup(func() {
		// FORCE does not wait for a replication slot to go.
		drop := "DROP DATABASE " + d.name + " WITH (FORCE)"
		err := s.exec(drop)
		for deadline := time.Now().Add(5 * time.Second); err != nil && time.Now().Before(deadline); err = s.exec(drop) {
			time.Sleep(20 * time.Millisecond)
		}
		if err != nil {
			tb.Error("pgtest: ", err)
		}
	})
	return d
}

// Name returns the database's name.
func (d *Database) Name() string { return d.name }

// Addr returns the host:port that its DSNs name.
func (d *Database) Addr() string { return d.addr }

// DSN returns a URL that logs in as app. Each option is "name=value", unescaped.
func (d *Database) DSN(options ...string) string { return dsn("app", d.addr, d.name, options) }

// AdminDSN returns a URL that logs in as the superuser.
func (d *Database) AdminDSN() string { return dsn(superuser, d.addr, d.name, nil) }

// On returns the same database, on a standby of its server.
func (d *Database) On(standby *Server) *Database { return &Database{addr: standby.addr, name: d.name} }

// Program returns the path of one of PostgreSQL's programs, such as psql.
func Program(tb testing.TB, name string) string {
	tb.Helper()
	bin, err := binaries()
	if err != nil {
		tb.Fatal("pgtest: ", err)
	}
	return filepath.Join(bin, name)
}

// Via returns the same database, with DSNs that lead through p.
func (d *Database) Via(p *Proxy) *Database { return &Database{addr: p.Addr(), name: d.name} }

func dsn(user, addr, database string, options []string) string {
	query := "sslmode=disable"
	for _, option := range options {
		name, value, _ := strings.Cut(option, "=")
		// libpq's URLs do not read + as a space.
		query += "&" + name + "=" + strings.ReplaceAll(url.QueryEscape(value), "+", "%20")
	}
	u := url.URL{Scheme: "postgres", User: url.User(user), Host: addr, Path: "/" + database, RawQuery: query}
	return u.String()
}
