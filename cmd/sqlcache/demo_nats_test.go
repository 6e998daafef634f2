package main

import (
	"net"
	"regexp"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

func TestTheEmbeddedNATSListensOnLoopbackOnly(t *testing.T) {
	bus, err := startNATS()
	must(t, err)
	defer bus.stop()
	if addr := bus.Addr().(*net.TCPAddr); !addr.IP.Equal(net.IPv4(127, 0, 0, 1)) {
		t.Errorf("it listens on %v", addr)
	}
	if bus.MonitorAddr() != nil || bus.ClusterAddr() != nil || bus.ProfilerAddr() != nil {
		t.Error("it has a second port")
	}
}

// wantNATSStopped checks that the port that a demo printed is free again.
func wantNATSStopped(t *testing.T, r result) {
	t.Helper()
	m := regexp.MustCompile(`embedded NATS at nats://(127\.0\.0\.1:\d+)`).FindStringSubmatch(r.stdout)
	if m == nil {
		t.Fatalf("no NATS is named in\n%s", r.stdout)
	}
	if conn, err := net.Dial("tcp", m[1]); err == nil {
		conn.Close()
		t.Error("the embedded NATS is still listening")
	}
}

func TestDemoJoinsTheNATSOfItsDSN(t *testing.T) {
	bus := "nats://" + password + "@" + natstest.Start(t, func(o *server.Options) { o.Authorization = password }).Addr()
	dsn := pgtest.New(t).DSN("cache_nats=" + bus)
	// A program that already caches the database. On another NATS, it would
	// keep the demo from serving hits.
	scalar(t, open(t, "sqlcache-postgres", dsn), "SELECT 1")

	r := shortDemo(t, "--dsn", dsn)
	r.wantOutput(t, append(cachedAndFresh, `3 caches in this process, on the NATS that --dsn names.`)...)
	if strings.Contains(r.stdout, password) {
		t.Errorf("the token was printed:\n%s", r.stdout)
	}
}

func TestDemoExplainsCachesThatCannotMeet(t *testing.T) {
	database := pgtest.New(t)
	shortDemo(t, "--dsn", database.DSN("cache_nats=nats://"+password+"@"+freePort(t))).
		wantFailure(t, exitFailure, "waiting for NATS", "sqlcache stats --nats")
	wantRelations(t, open(t, "postgres", database.DSN()), "")
}

func TestTheEmbeddedNATSIsOnlyADefault(t *testing.T) {
	for _, c := range []struct{ dsn, inner, nats string }{
		{"postgres://db/shop", "postgres://db/shop", "embedded"},
		{"postgresql://db/shop?sslmode=disable&cache_coherence=broadcast", "postgresql://db/shop?sslmode=disable", "embedded"},
		{"postgres://db/shop?cache_nats=mine", "postgres://db/shop", "mine"},
		{"host=db password=a?b", "host=db password=a?b", "embedded"},
		{"cache_nats=mine host=db", "host=db", "mine"},
	} {
		inner, options, err := option.Split(withDefaultNATS(c.dsn, "embedded"), option.Postgres)
		if err != nil || strings.TrimSpace(inner) != c.inner || options.NATS.URL != c.nats {
			t.Errorf("%s: got %q, %q, %v", c.dsn, inner, options.NATS.URL, err)
		}
	}
}
