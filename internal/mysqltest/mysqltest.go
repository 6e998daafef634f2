// Package mysqltest gives tests a real MariaDB: a private server, started from
// the installed binaries, and a fresh database on it for each test. A machine
// without MariaDB fails the tests. It never skips them.
package mysqltest

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/internal/servertest"
)

var servers = servertest.Kind[Server]{Package: "mysqltest", Remove: (*Server).remove}

// Main calls run, which runs the tests, and then removes the server that [New] started:
//
//	func TestMain(m *testing.M) { os.Exit(mysqltest.Main(m.Run)) }
func Main(run func() int) int { return servers.Main(run) }

// New returns an empty database on the test binary's shared server.
func New(tb testing.TB) *Database {
	tb.Helper()
	return servers.Shared(tb, func() (*Server, error) { return newServer(nil) }).New(tb)
}

// A Database has a login of the same name, which has every privilege on it and on
// any database whose name is that and "_" and more, and none on the server.
type Database struct {
	addr string
	name string
}

// New returns an empty database, which goes with the server.
func (s *Server) New(tb testing.TB) *Database {
	tb.Helper()
	d := &Database{addr: s.addr, name: fmt.Sprintf("test%03d", s.databases.Add(1))}
	const script = "CREATE DATABASE $; CREATE USER $; GRANT ALL ON $.* TO $ WITH GRANT OPTION; GRANT ALL ON `$\\_%`.* TO $"
	if err := s.exec(strings.ReplaceAll(script, "$", d.name)); err != nil {
		tb.Fatal("mysqltest: ", err)
	}
	return d
}

// Name returns the name of the database, and of its login.
func (d *Database) Name() string { return d.name }

// Addr returns the host:port that its DSNs name.
func (d *Database) Addr() string { return d.addr }

// DSN logs in as the database's own login. Each option is "name=value", unescaped.
func (d *Database) DSN(options ...string) string { return d.DSNAs(d.name, options...) }

// AdminDSN logs in with every privilege.
func (d *Database) AdminDSN(options ...string) string { return d.DSNAs(superuser, options...) }

// DSNAs is DSN for any login that has no password.
func (d *Database) DSNAs(user string, options ...string) string {
	return dsn(user, d.addr, d.name, options)
}

// Via returns the same database, with DSNs that lead through p.
func (d *Database) Via(p *pgtest.Proxy) *Database { return &Database{addr: p.Addr(), name: d.name} }

func dsn(user, addr, database string, options []string) string {
	text := user + "@tcp(" + addr + ")/" + database + "?multiStatements=true"
	for _, option := range options {
		name, value, _ := strings.Cut(option, "=")
		text += "&" + name + "=" + url.QueryEscape(value)
	}
	return text
}
