package main

import (
	"net"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/mysqltest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

// asCommand, in the environment, makes the test binary act as the command.
const asCommand = "SQLCACHE_TEST_AS_COMMAND"

const password = "s3cr3t"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
	}
	os.Exit(mysqltest.Main(func() int { return pgtest.Main(m) }))
}

type result struct {
	status         int
	stdout, stderr string
}

func execute(t *testing.T, args ...string) result {
	t.Helper()
	var stdout, stderr strings.Builder
	// Given nil, cobra would read os.Args.
	status := run(t.Context(), append([]string{}, args...), &stdout, &stderr)
	return result{status, stdout.String(), stderr.String()}
}

// wantOutput checks for success, and that each pattern matches whole lines.
func (r result) wantOutput(t *testing.T, patterns ...string) {
	t.Helper()
	if r.status != 0 || r.stderr != "" {
		t.Fatalf("status %d: %s%s", r.status, r.stdout, r.stderr)
	}
	for _, p := range patterns {
		if !regexp.MustCompile("(?m)^" + p + "$").MatchString(r.stdout) {
			t.Errorf("no line matches %q in\n%s", p, r.stdout)
		}
	}
}

// wantFailure checks for one line that gives the cause and then the next step.
func (r result) wantFailure(t *testing.T, status int, cause, next string) {
	t.Helper()
	line := regexp.MustCompile("^sqlcache: .*" + regexp.QuoteMeta(cause) + ".*" + regexp.QuoteMeta(next) + ".*\n$")
	if r.status != status || !line.MatchString(r.stderr) {
		t.Errorf("got status %d and %q; want %d and one line with %q and %q", r.status, r.stderr, status, cause, next)
	}
	if strings.Contains(r.stdout+r.stderr, password) {
		t.Errorf("the password was printed: %s%s", r.stdout, r.stderr)
	}
}

// freePort returns a loopback address on which nothing listens.
func freePort(t *testing.T) string {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	return l.Addr().String()
}

func TestHelpListsTheCommands(t *testing.T) {
	execute(t).wantOutput(t, ` +demo .*`, ` +stats .*`)
}

func TestMistakesOnTheCommandLine(t *testing.T) {
	dsn := "postgres://app:" + password + "@" + freePort(t) + "/shop"
	bus := "nats://app:" + password + "@" + freePort(t)
	for _, c := range []struct {
		args        []string
		cause, next string
	}{
		{[]string{"stat"}, `unknown command "stat"`, `did you mean "stats"?`},
		{[]string{dsn}, "unknown command", "sqlcache --help"},
		{[]string{"stats", "--jsno"}, "unknown flag: --jsno", "sqlcache stats --help"},
		{[]string{"stats"}, "no address", "cache_admin="},
		{[]string{"stats", "a.sock", "--admin", "b.sock"}, "2 addresses", "give one"},
		{[]string{"stats", "7070"}, "neither a path nor a host:port", "127.0.0.1:7070"},
		{[]string{"stats", dsn}, "is a URL", "socket path"},
		{[]string{"stats", bus}, "a NATS URL", "--nats"},
		{[]string{"stats", strings.TrimPrefix(bus, "nats://")}, "a NATS URL", "--nats"},
		{[]string{"stats", "a.sock", "--nats", bus}, "both", "give one"},
		{[]string{"stats", "a.sock", "--nats-creds", "app.creds"}, "for NATS only", "add --nats"},
		{[]string{"stats", "--nats", ""}, "--nats is empty", "nats://"},
		{[]string{"stats", "--nats", dsn}, "--nats: URL 1 is not", "nats://"},
		{[]string{"stats", "--nats", bus + "x"}, "--nats: URL 1 is not", "nats://"},
		{[]string{"stats", "--nats", bus, "--wait", "0s"}, "no time", "1s"},
		{[]string{"stats", "--nats", bus, "--nats-nkey", password}, "--nats-nkey: cannot read", "--help"},
		{[]string{"stats", "--nats", bus, "--nats-cert", "main.go"}, "--nats-cert and --nats-key go together", "--help"},
		{[]string{"stats", "--nats", bus, "--nats-ca", "main.go"}, "--nats-ca: ", "--help"},
		{[]string{"stats", "a.sock", "--by", "tables"}, "--by", "table or statement"},
		{[]string{"stats", "db:7070"}, "no token", "127.0.0.1:7070"},
		{[]string{"stats", "http://app:" + password + "@localhost/x"}, "not of the form", "--token"},
		{[]string{"stats", "a.sock", "--token", password + "\n"}, "the token", "only ASCII"},
		{[]string{"top", "a.sock", "--interval", "0"}, "too short", "50ms"},
		{[]string{"graph", "a.sock", "--format", "svg"}, "not known", "mermaid"},
		{[]string{"explain", "--admin", "a.sock"}, "no statement", "in quotes"},
		{[]string{"explain", "--admin", "a.sock", "SELECT", "1"}, "a single word", "in quotes"},
		{[]string{"explain", "SELECT 1"}, "no address", "--dsn DSN"},
		{[]string{"flush", dsn}, "is a URL", "socket path"},
		{[]string{"doctor", "--dsn", dsn, "--nats", bus}, "both", "give one"},
		{[]string{"doctor", "--dsn", dsn + "?cache_ttl=soon"}, "cache_ttl", "30s"},
		{[]string{"demo", dsn}, "no arguments", "--dsn"},
		{[]string{"demo", "-dsn=" + dsn}, "unknown shorthand flag", "sqlcache demo --help"},
		{[]string{"demo", "-dsn=user=app password=" + password}, "unknown shorthand flag", "sqlcache demo --help"},
		{[]string{"demo", "--seed", "x"}, `invalid argument "x"`, "sqlcache demo --help"},
		{[]string{"demo", "--operations", "0"}, "too few", "at least 100"},
		{[]string{"demo", "--dsn", ""}, "--dsn is empty", "postgres://"},
		{[]string{"demo", "--dsn", dsn + "%zz"}, "not a DSN", "postgres://"},
		{[]string{"demo", "--dsn", "password=my " + password}, "not a DSN", "postgres://"},
		{[]string{"demo", "--dsn", dsn + "?sslmode=of"}, "the value of sslmode", "correct or remove"},
		{[]string{"demo", "--dsn", dsn + "?cache_polcy=all"}, "cache_polcy", "cache_policy"},
	} {
		r := execute(t, c.args...)
		r.wantFailure(t, exitUsage, c.cause, c.next)
		if r.stdout != "" {
			t.Errorf("%q printed %q", c.args, r.stdout)
		}
	}
}
