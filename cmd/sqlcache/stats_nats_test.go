package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// answer has a stand-in for a peer give each reply to a survey.
func answer(t *testing.T, natsURL string, replies []any, options ...nats.Option) {
	t.Helper()
	conn, err := nats.Connect(natsURL, options...)
	must(t, err)
	t.Cleanup(conn.Close)
	_, err = conn.Subscribe("sqlcache.stats", func(request *nats.Msg) {
		for _, reply := range replies {
			data, err := json.Marshal(reply)
			if err := errors.Join(err, request.Respond(data)); err != nil {
				t.Error(err)
			}
		}
	})
	must(t, errors.Join(err, conn.Flush()))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestStatsListsRealPeers(t *testing.T) {
	bus, file := natstest.Start(t).URL(), filepath.Join(t.TempDir(), "shop.db")
	mustExec(t, open(t, "sqlite", file), "CREATE TABLE t (id INTEGER PRIMARY KEY)")
	var peers cluster
	defer peers.close()
	must(t, peers.open(t.Context(), &database{driver: "sqlcache-sqlite", dsn: file + "?cache_nats=" + url.QueryEscape(bus)}))
	must(t, peers.awaitCoherence(t.Context()))
	for tries := 0; peers.totals().hits == 0 && tries < 10_000; tries++ {
		scalar(t, peers.handles[1], "SELECT count(*) FROM t")
	}

	peer := fmt.Sprintf(`\S*:%d#\d+ +\S*shop.db +o2pl +2 +`, os.Getpid())
	execute(t, "stats", "--nats", bus).wantOutput(t, `NAME +DATABASE .* STATE(\n`+peer+`.*){3}`, peer+`[\d.]+% +1 .*`, peer+`- +0 +- .*`,
		`t +[\d.]+% +1 .*`, `[\d.]+% +1 .* SELECT count\(\*\) FROM t`)
	report := decode(t, execute(t, "stats", "--nats", bus, "--json"))
	if len(report.Caches) != 3 || report.Caches[0].Hits+report.Caches[1].Hits+report.Caches[2].Hits != 1 {
		t.Errorf("got %+v", report)
	}

	peers.close()
	execute(t, "stats", "--nats", bus, "--json").wantFailure(t, exitFailure, "no peer answered within 1s", "cache_nats")
}

func TestStatsSaysWhatEachPeerWaitsFor(t *testing.T) {
	bus := natstest.Start(t).Addr()
	answer(t, bus, []any{
		sqlcache.Stats{Database: "shop", Cluster: &sqlcache.ClusterStats{Name: "b", Connected: true, WaitingFor: []string{"the roster", "c"}}},
		sqlcache.Stats{Database: "shop", Hits: 9000, Misses: 1000, Entries: 3, Patches: 4, Refreshes: 5, Cluster: &sqlcache.ClusterStats{
			Name: "a", Coherence: "o2pl", Connected: true, Coherent: true, Peers: 2, Writes: 6, UnacknowledgedWrites: 7, Flushes: 8,
		}},
		sqlcache.Stats{Cluster: &sqlcache.ClusterStats{Name: "idle", Connected: true}},
		"not stats", sqlcache.Stats{Database: "not a peer"},
	})
	execute(t, "stats", "--nats", bus).wantOutput(t, strings.Join([]string{
		`\ANAME +DATABASE +SCHEME +PEERS +HIT RATE +HITS +SAVED +MEMORY +ENTRIES +PATCHES +REFRESHES +WRITES +UNACKED +FLUSHES +FEED +STATE`,
		`idle +\(not connected yet\) .* waiting for a connection to the database`,
		`a +shop +o2pl +2 +90.0% +9,000 +- +0 B +3 +4 +5 +6 +7 +8 +- +coherent`,
		`b +shop .* waiting for the roster; c\n\z`,
	}, `\n`))
}

func TestAPeerCannotControlTheTerminal(t *testing.T) {
	bus := natstest.Start(t).Addr()
	answer(t, bus, []any{garbled})
	table, asJSON := execute(t, "stats", "--nats", bus), execute(t, "stats", "--nats", bus, "--json")
	table.wantOutput(t, `\ANAME .*\nx y +x y +x y .* waiting for x y, mode x y`)
	if out := table.stdout + asJSON.stdout; strings.ContainsAny(out, controls) {
		t.Errorf("controls were printed: %q", out)
	}
	if got := decode(t, asJSON).Caches; !reflect.DeepEqual(got, []sqlcache.Stats{garbled}) {
		t.Errorf("escaping changed the JSON's meaning: %+v", got)
	}
}

// impostor returns the address of a server that is not NATS.
func impostor(t *testing.T, greeting string) string {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { l.Close() })
	go func() {
		if conn, err := l.Accept(); err == nil {
			defer conn.Close()
			fmt.Fprint(conn, greeting)
			<-t.Context().Done()
		}
	}()
	return l.Addr().String()
}

func TestStatsExplainsANATSThatItCannotUse(t *testing.T) {
	login := "app:" + password + "@"
	for _, c := range []struct{ url, cause, next string }{
		{"nats://" + login + freePort(t), "connection refused", "host and port"},
		{password + "@" + freePort(t) + "," + login + freePort(t), "connection refused", "host and port"},
		{"nats://" + login + impostor(t, ""), "no answer in time", "host and port"},
		{"nats://" + login + impostor(t, "220 "+password+"\r\n"), "does not speak NATS", "host and port"},
		{"tls://" + login + natstest.Start(t).Addr(), "does not use TLS", "nats://"},
		{"nats://" + login + natstest.Start(t).Addr(), "no peer answered", "--wait"},
	} {
		r := execute(t, "stats", "--nats", c.url)
		if r.wantFailure(t, exitFailure, c.cause, c.next); r.stdout != "" {
			t.Errorf("%s printed %q", c.url, r.stdout)
		}
	}
}

// A token with a comma in it is taken for a host. No resolver is asked here.
func TestAHostThatIsNotFoundIsNotQuoted(t *testing.T) {
	err := explainNATS(&net.OpError{Op: "dial", Net: "tcp", Err: &net.DNSError{Name: password, Err: "no such host"}}, "stats")
	if got := err.Error(); strings.Contains(got, password) || !strings.Contains(got, "the host cannot be found") {
		t.Errorf("got %q", got)
	}
}
