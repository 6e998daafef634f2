package admin_test

import (
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"reflect"
	"slices"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func listen(t *testing.T, network, addr string) net.Listener {
	t.Helper()
	l, err := net.Listen(network, addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	return l
}

func freePort(t *testing.T) string {
	t.Helper()
	l := listen(t, "tcp", "127.0.0.1:0")
	defer l.Close()
	return l.Addr().String()
}

func named(database string) func() sqlcache.Stats {
	return func() sqlcache.Stats { return sqlcache.Stats{Database: database} }
}

func answering(stats func() sqlcache.Stats) admin.Answerer {
	return func(context.Context, admin.Request) (admin.Reply, bool) {
		return admin.Reply{Stats: new(stats())}, true
	}
}

func serve(t *testing.T, addr string, stats func() sqlcache.Stats) io.Closer {
	t.Helper()
	c, err := admin.Serve(addr, "", answering(stats))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	})
	return c
}

func fetch(t *testing.T, addr string) (admin.Report, error) {
	t.Helper()
	client, err := admin.NewClient(addr, "")
	if err != nil {
		return admin.Report{}, err
	}
	return client.Stats(t.Context())
}

func wantDatabases(t *testing.T, addr string, want ...string) {
	t.Helper()
	r, err := fetch(t, addr)
	var got []string
	for _, s := range r.Caches {
		got = append(got, s.Database)
	}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("the report lists %q (error %v), want %q", got, err, want)
	}
}

func TestReportCarriesTheStats(t *testing.T) {
	want := sqlcache.Stats{Driver: "d", Hits: 1<<63 + 1, Bypasses: map[string]uint64{"clock": 2}}
	addr := freePort(t)
	serve(t, addr, func() sqlcache.Stats { return want })
	r, err := fetch(t, addr)
	if err != nil || r.PID != os.Getpid() || r.Program == "" || !reflect.DeepEqual(r.Caches, []sqlcache.Stats{want}) {
		t.Errorf("got %+v, %v", r, err)
	}
}

func TestHandlesShareAListenerUntilTheLastCloses(t *testing.T) {
	addr := freePort(t)
	_, port, _ := net.SplitHostPort(addr)
	first, second := serve(t, addr, named("a")), serve(t, "localhost:"+port, named("b"))
	wantDatabases(t, addr, "a", "b")

	first.Close()
	first.Close() // must not count for the other handle
	wantDatabases(t, addr, "b")

	second.Close()
	_, err := fetch(t, addr)
	wantError(t, err, "nothing is listening")

	serve(t, addr, named("c"))
	wantDatabases(t, addr, "c")
}

func TestHandlesComeAndGoConcurrently(t *testing.T) {
	addr := freePort(t)
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for range 20 {
				c, err := admin.Serve(addr, "", answering(named("a")))
				if err != nil {
					t.Error(err)
					return
				}
				if r, err := fetch(t, addr); err != nil || len(r.Caches) == 0 {
					t.Errorf("an open handle is not reported: %+v, %v", r, err)
				}
				c.Close()
			}
		})
	}
	wg.Wait()
}

func TestCloseEndsOpenConnections(t *testing.T) {
	addr := freePort(t)
	c := serve(t, addr, named("a"))
	silent, err := net.Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	wantDatabases(t, addr, "a") // so the earlier connection has been accepted
	c.Close()
	goleak.VerifyNone(t)
}

func TestPortInUseIsAnError(t *testing.T) {
	_, err := admin.Serve(listen(t, "tcp", "127.0.0.1:0").Addr().String(), "", answering(named("a")))
	wantError(t, err, "another program is listening")
}

func TestOnlyLocalRequestsForStatsAreAnswered(t *testing.T) {
	addr := freePort(t)
	serve(t, addr, named("a"))
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	for _, c := range []struct {
		method, host, path string
		want               int
	}{
		{http.MethodGet, addr, "/v1/stats", http.StatusOK},
		{http.MethodGet, "[::1]", "/v1/stats", http.StatusOK},
		{http.MethodGet, "site.example", "/v1/stats", http.StatusForbidden},
		{http.MethodGet, "127.0.0.1.example:80", "/v1/stats", http.StatusForbidden},
		{http.MethodPost, addr, "/v1/stats", http.StatusMethodNotAllowed},
		{http.MethodGet, addr, "/v2/stats", http.StatusNotFound},
	} {
		req, err := http.NewRequestWithContext(t.Context(), c.method, "http://"+addr+c.path, http.NoBody)
		if err != nil {
			t.Fatal(err)
		}
		req.Host = c.host
		resp, err := client.Do(req)
		if err != nil {
			t.Fatal(err)
		}
		resp.Body.Close()
		if resp.StatusCode != c.want {
			t.Errorf("%+v: got status %d", c, resp.StatusCode)
		}
	}
}

func TestATokenOpensOnlyItsOwnHandles(t *testing.T) {
	addr := freePort(t)
	for _, token := range []string{"first", "second"} {
		c, err := admin.Serve(addr, token, answering(named(token)))
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
	}
	for _, token := range []string{"", "firs", "second"} {
		client, err := admin.NewClient(addr, token)
		if err != nil {
			t.Fatal(err)
		}
		report, err := client.Stats(t.Context())
		if token != "second" {
			wantError(t, err, "wants its token")
			_, err = client.Ask(t.Context(), admin.Request{Verb: admin.Flush})
			wantError(t, err, "wants its token")
		} else if err != nil || len(report.Caches) != 1 || report.Caches[0].Database != token {
			t.Errorf("got %+v, %v", report, err)
		}
	}
	if admin.CheckAddress("0.0.0.0:7070", true) != nil || admin.CheckAddress("0.0.0.0:7070", false) == nil {
		t.Error("a token is not what opens the endpoint to other hosts")
	}
}
