package driver_test

import (
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"reflect"
	"runtime"
	"strings"
	"testing"

	modernc "modernc.org/sqlite"

	"github.com/sqlcache-go/sqlcache/driver/sqlite"
	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/sqlcache"
	"github.com/sqlcache-go/sqlcache/sqlcache/sqlcachehttp"
)

func TestDetailsByTableAndStatement(t *testing.T) {
	eachDriver(t, []string{"postgres", "sqlite"}, func(t *testing.T, inner string) {
		f := newFixture(t, inner, "cache_update=invalidate")
		cache := must(sqlcache.From(f.cached))
		const join = "SELECT count(*) FROM t JOIN u ON u.t_id = t.id WHERE t.v = $1"
		for range 3 {
			must(queryText(t.Context(), f.cached, "SELECT v /* secret */ FROM t\n  WHERE id=1"))
			must(queryText(t.Context(), f.cached, "SELECT v FROM t WHERE id=2"))
			must(queryText(t.Context(), f.cached, join, "secret"))
			must(queryText(t.Context(), f.cached, "SELECT random(), 'secret' FROM t"))
		}
		graph := cache.Graph(1)
		wantGraph := sqlcache.Graph{Omitted: 1, Results: []sqlcache.GraphResult{{
			Statement: "SELECT v FROM t WHERE id=?", Count: 2, Edges: []sqlcache.Edge{{Table: graph.Results[0].Edges[0].Table, Columns: "v", Where: "id = ?"}},
		}}}
		if !reflect.DeepEqual(graph, wantGraph) {
			t.Errorf("got the graph %+v", graph)
		}
		if e := must(cache.Explain(t.Context(), "DELETE FROM t WHERE id = 2 AND v = 'b'")); inner != "sqlite" &&
			!reflect.DeepEqual(e.Affects, []sqlcache.Affected{{Statement: "SELECT v FROM t WHERE id=?", Results: 1, Of: 2}}) {
			t.Errorf("the write would affect %+v", e.Affects)
		}
		if text := string(must(json.Marshal([]any{cache.Details(), cache.Graph(10)}))); strings.Contains(text, "secret") {
			t.Errorf("a value shows: %s", text)
		}

		execute(t, f.cached, "UPDATE t SET v = 'x' WHERE id = 1 AND v = 'a'")
		if err := cache.Invalidate(t.Context(), "u"); err != nil {
			t.Fatal(err)
		}
		d := cache.Details()
		var got []string
		for _, s := range d.Statements {
			got = append(got, fmt.Sprint(s.Statement, ": ", s.Hits, s.Misses, s.Entries, s.TimeSaved > 0, s.Invalidations, s.Bypasses))
		}
		for _, s := range d.Tables {
			got = append(got, fmt.Sprint(strings.TrimPrefix(s.Table, "public."), ": ", s.Hits, s.Misses, s.Entries, s.Bytes > 0, s.Invalidations))
		}
		want := []string{
			"SELECT v FROM t WHERE id=?: 4 2 1 true map[own-write:1] map[]",
			join + ": 2 1 0 true map[manual:1] map[]",
			"SELECT random(), ? FROM t: 0 0 0 false map[] map[volatile:3]",
			"t: 6 3 1 true map[manual:1 own-write:1]",
			"u: 2 1 0 false map[manual:1]",
		}
		if !reflect.DeepEqual(got, want) || d.TimeSaved <= 0 || !maps.Equal(d.InvalidationsByCause, map[string]uint64{"manual": 1, "own-write": 1}) {
			t.Errorf("got\n%s\nsaving %v, with %v", strings.Join(got, "\n"), d.TimeSaved, d.InvalidationsByCause)
		}

		open := f.open("cache_admin_values=true")
		must(queryText(t.Context(), open, pointRead, 2))
		if g := must(sqlcache.From(open)).Graph(1); g.Results[0].Edges[0].Where != "id = 2" {
			t.Errorf("with values: %+v", g)
		}
	})
}

func TestOddlyQuotedLiteralsStayHidden(t *testing.T) {
	for inner, query := range map[string]string{"postgres": `SELECT 'a\'secret'`, "sqlite": `SELECT v FROM t WHERE v = "secret"`} {
		f := newFixture(t, inner)
		_, _ = queryText(t.Context(), f.cached, query) // the database may refuse it
		if got := must(sqlcache.From(f.cached)).Details().Statements; len(got) != 1 || strings.Contains(got[0].Statement, "secret") {
			t.Errorf("%s: got %+v", inner, got)
		}
	}
}

func TestStatementsAreCountedWithinBounds(t *testing.T) {
	f := newFixture(t, "sqlite", "cache_size=1MB", "cache_update=invalidate")
	const texts = 100
	for i := range texts {
		must(queryText(t.Context(), f.cached, fmt.Sprintf("SELECT random() AS c%d FROM t", i)))
		must(queryText(t.Context(), f.cached, pointRead, 1))
	}
	d := must(sqlcache.From(f.cached)).Details()
	if len(d.Statements) > texts/4 || d.Statements[0].Hits != texts-1 || d.Bypasses["volatile"] != texts {
		t.Errorf("got %d statements, the first %+v", len(d.Statements), d.Statements[0])
	}
}

// Other libraries wrap a connector so, and hide its driver.
type wrappedConnector struct{ driver.Connector }

func (wrappedConnector) Driver() driver.Driver { return nil }

func TestTheHandlerServesACacheBeneathAWrapper(t *testing.T) {
	connector := must(sqlite.Wrap(must(modernc.NewConnector(emptyDSN(t, "sqlite"))), sqlcache.Options{Size: 4 << 20}))
	defer connector.(io.Closer).Close()
	db := sql.OpenDB(wrappedConnector{connector})
	defer db.Close()
	must(queryText(t.Context(), db, "SELECT 'unusual', random()"))

	mux := http.NewServeMux()
	mux.Handle("/own/", must(sqlcachehttp.New(sqlcachehttp.Options{}, db)))
	mux.Handle("/locked/", must(sqlcachehttp.New(sqlcachehttp.Options{Token: "key"}, db)))
	server := httptest.NewServer(mux)
	defer server.Close()
	for _, c := range []struct {
		path, token string
		allowed     bool
	}{{"/own/", "", runtime.GOOS == "linux"}, {"/locked", "key", true}, {"/locked", "", false}} {
		report, err := must(admin.NewClient(server.URL+c.path, c.token)).Stats(t.Context())
		if (err == nil) != c.allowed || err == nil && report.Caches[0].Statements[0].Statement != "SELECT ?, random()" {
			t.Errorf("%+v: got %+v, %v", c, report, err)
		}
	}
	if _, err := sqlcachehttp.New(sqlcachehttp.Options{}, openHandle(t, "sqlite", ":memory:")); err == nil {
		t.Error("a bare handle has a handler")
	}
}
