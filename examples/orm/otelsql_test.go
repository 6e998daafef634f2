package orm

import (
	"context"
	"database/sql"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/XSAM/otelsql"
	"github.com/jackc/pgx/v5/stdlib"
	"go.opentelemetry.io/otel/propagation"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.uber.org/goleak"

	"github.com/sqlcache-go/sqlcache/driver/pgx"
	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
	"github.com/sqlcache-go/sqlcache/sqlcache/sqlcachehttp"
	"github.com/sqlcache-go/sqlcache/sqlcache/sqlcacheotel"
)

func TestOtelsql(t *testing.T) {
	type options = []otelsql.Option
	type opener func(t *testing.T, socket string, opts options) (*sql.DB, error)
	open := func(b backend) opener {
		return func(t *testing.T, socket string, opts options) (*sql.DB, error) {
			return otelsql.Open("sqlcache-"+string(b), b.dsn(t, "cache_admin="+socket), opts...)
		}
	}
	register := func(b backend) opener {
		return func(t *testing.T, socket string, opts options) (*sql.DB, error) {
			name, err := otelsql.Register("sqlcache-"+string(b), opts...)
			check(t, err)
			return sql.Open(name, b.dsn(t, "cache_admin="+socket))
		}
	}
	openers := map[string]opener{
		"OpenDB": func(t *testing.T, socket string, opts options) (*sql.DB, error) {
			inner, err := new(stdlib.Driver).OpenConnector(pgtest.New(t).DSN())
			check(t, err)
			connector, err := pgx.Wrap(inner, sqlcache.Options{Admin: socket})
			check(t, err)
			return otelsql.OpenDB(connector, opts...), nil
		},
		"Open with SQLCommenter": func(t *testing.T, socket string, opts options) (*sql.DB, error) {
			return open(onPq)(t, socket, append(opts, otelsql.WithSQLCommenter(true), otelsql.WithTextMapPropagator(propagation.TraceContext{})))
		},
	}
	for _, b := range everywhere {
		openers["Open "+string(b)], openers["Register "+string(b)] = open(b), register(b)
	}
	pgtest.New(t) // so that the servers' goroutines are no leak
	onMySQL.dsn(t)
	for name, open := range openers {
		t.Run(name, func(t *testing.T) {
			before := goleak.IgnoreCurrent()
			t.Cleanup(func() { goleak.VerifyNone(t, before) })
			dir, err := os.MkdirTemp("", "admin") // t.TempDir can be too long for a socket
			check(t, err)
			defer func() { check(t, os.RemoveAll(dir)) }()
			socket, spans := filepath.Join(dir, "socket"), tracetest.NewSpanRecorder()
			db, err := open(t, socket, options{otelsql.WithTracerProvider(sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans)))})
			check(t, err)
			defer db.Close()

			useThroughOtelsql(t, db, spans)
			client, err := admin.NewClient(socket, "")
			check(t, err)
			report, err := client.Stats(t.Context())
			if check(t, err); len(report.Caches) != 1 || report.Caches[0].Hits == 0 {
				t.Errorf("cache_admin reports %+v, want the one cache", report)
			}
			check(t, db.Close())
			if _, err := os.Stat(socket); err == nil {
				t.Error("the socket outlives the database")
			}
		})
	}
}

func useThroughOtelsql(t *testing.T, db *sql.DB, spans *tracetest.SpanRecorder) {
	ctx := t.Context()
	cache, err := sqlcache.From(db)
	check(t, err)
	for _, statement := range []string{"CREATE TABLE t (id int PRIMARY KEY, v text)", "INSERT INTO t VALUES (1, 'a')"} {
		_, err = db.ExecContext(ctx, statement)
		check(t, err)
	}
	const query = "SELECT v FROM t WHERE id = 1"
	get := func(ctx context.Context) (v string, err error) {
		err = db.QueryRowContext(ctx, query).Scan(&v)
		return v, err
	}
	expect := func(ctx context.Context, query string, hits uint64) {
		t.Helper()
		before, got := cache.Stats().Hits, ""
		check(t, db.QueryRowContext(ctx, query).Scan(&got))
		if gained := cache.Stats().Hits - before; got != "a" || gained != hits {
			t.Errorf("%s: got %q and %d hits, want a and %d", query, got, gained, hits)
		}
	}

	expect(ctx, query, 0)
	spans.Reset()
	expect(ctx, query, 1)
	if !slices.ContainsFunc(spans.Ended(), func(s sdktrace.ReadOnlySpan) bool { return s.Name() == string(otelsql.MethodConnQuery) }) {
		t.Error("the hit has no span")
	}
	expect(sqlcache.WithBypass(ctx), query, 0)
	for hits := range uint64(2) {
		expect(ctx, query+" /* sqlcache:bypass */", 0)
		expect(ctx, query+" AND current_timestamp IS NOT NULL /* sqlcache:ttl=1h */", hits)
		expect(sqlcache.WithTTL(ctx, time.Hour), query+" AND current_timestamp IS NOT NULL", hits)
	}
	if e, err := cache.Explain(ctx, query); err != nil || !e.Cacheable {
		t.Errorf("Explain gave %+v, %v", e, err)
	}
	check(t, cache.Invalidate(ctx, "t"))
	expect(ctx, query, 0)
	expect(ctx, query, 1)

	conn, err := db.Conn(ctx)
	check(t, err)
	check(t, sqlcache.Raw(conn, func(inner any) error {
		if name := fmt.Sprintf("%T", inner); strings.HasPrefix(name, "*otelsql.") || strings.HasPrefix(name, "*driver.") {
			return fmt.Errorf("got a %s, want the inner driver's connection", name)
		}
		return nil
	}))
	check(t, conn.Close())
	expect(ctx, query, 0)

	for i, want := range []string{"a", "b"} {
		for range 2 {
			if got, err := sqlcache.Compute(ctx, cache, "v", get); err != nil || got != want {
				t.Errorf("Compute gave %q, %v; want %q", got, err, want)
			}
		}
		if hits := cache.Stats().ComputedHits; hits != uint64(i+1) {
			t.Errorf("Compute has hit %d times, want %d", hits, i+1)
		}
		_, err = db.ExecContext(ctx, "UPDATE t SET v = 'b'")
		check(t, err)
	}

	reader := sdkmetric.NewManualReader()
	_, err = sqlcacheotel.Register(sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader)), db, "a", sqlcacheotel.Options{})
	check(t, err)
	var collected metricdata.ResourceMetrics
	check(t, reader.Collect(ctx, &collected))
	if !slices.ContainsFunc(collected.ScopeMetrics[0].Metrics, func(m metricdata.Metrics) bool {
		return m.Name == "sqlcache.hits" && m.Data.(metricdata.Sum[int64]).DataPoints[0].Value == int64(cache.Stats().Hits)
	}) {
		t.Error("the metrics lack the hits")
	}

	handler, err := sqlcachehttp.New(sqlcachehttp.Options{Unguarded: true}, db)
	check(t, err)
	page := httptest.NewRecorder()
	handler.ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/", nil))
	if !strings.Contains(page.Body.String(), "SELECT v FROM t WHERE id = ?") {
		t.Errorf("the handler gave %d %s", page.Code, page.Body)
	}
}
