package metrics_test

import (
	"database/sql"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"unicode/utf8"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"go.opentelemetry.io/otel/attribute"
	sdk "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	_ "github.com/sqlcache-go/sqlcache/driver/sqlite"
	"github.com/sqlcache-go/sqlcache/internal/metrics"
	"github.com/sqlcache-go/sqlcache/sqlcache/sqlcacheotel"
	"github.com/sqlcache-go/sqlcache/sqlcache/sqlcacheprom"
)

// Both exporters are tested here, against each other.

// A scrape maps `counter name{label=value,…}`, with Prometheus's names, to its value.
type scrape map[string]float64

// monitor is a Prometheus registry and an OpenTelemetry provider that watch the same handles.
type monitor struct {
	*testing.T
	registry *prometheus.Registry
	reader   *sdk.ManualReader
	provider *sdk.MeterProvider
	table    map[string]metrics.Metric // by OpenTelemetry's name
}

func newMonitor(t *testing.T) *monitor {
	reader := sdk.NewManualReader()
	return &monitor{t, prometheus.NewPedanticRegistry(), reader, sdk.NewMeterProvider(sdk.WithReader(reader)), map[string]metrics.Metric{}}
}

func (m *monitor) watch(db *sql.DB, name string, opts metrics.Options) (stop func()) {
	m.Helper()
	collector, err := sqlcacheprom.NewCollector(db, name, sqlcacheprom.Options(opts))
	m.check(err)
	m.check(m.registry.Register(collector))
	registration, err := sqlcacheotel.Register(m.provider, db, name, sqlcacheotel.Options(opts))
	m.check(err)
	source, err := metrics.NewSource(db, name, opts)
	m.check(err)
	for _, metric := range source.Metrics {
		m.table[metric.OpenTelemetry()] = metric
	}
	return func() {
		m.registry.Unregister(collector)
		m.check(registration.Unregister())
	}
}

func (m *monitor) check(err error) {
	if m.Helper(); err != nil {
		m.Fatal(err)
	}
}

func (m *monitor) scrape() scrape {
	m.Helper()
	prom, otel := m.prometheus(), m.openTelemetry()
	if !maps.Equal(prom, otel) {
		m.Errorf("Prometheus has\n%v\nand OpenTelemetry has\n%v", prom, otel)
	}
	return prom
}

func (m *monitor) prometheus() scrape {
	families, err := m.registry.Gather()
	m.check(err)
	problems, err := promlint.NewWithMetricFamilies(families).Lint()
	if m.check(err); len(problems) > 0 {
		m.Errorf("against Prometheus's conventions: %v", problems)
	}
	s := scrape{}
	for _, family := range families {
		for _, series := range family.GetMetric() {
			var labels []string
			for _, label := range series.GetLabel() {
				labels = append(labels, label.GetName()+"="+label.GetValue())
			}
			s.add(series.Counter != nil, family.GetName(), labels, series.GetCounter().GetValue()+series.GetGauge().GetValue())
		}
	}
	return s
}

func (m *monitor) openTelemetry() scrape {
	var collected metricdata.ResourceMetrics
	m.check(m.reader.Collect(m.Context(), &collected))
	s := scrape{}
	for _, scope := range collected.ScopeMetrics {
		for _, instrument := range scope.Metrics {
			metric := m.table[instrument.Name]
			switch data := instrument.Data.(type) {
			case metricdata.Sum[int64]:
				addPoints(s, data.IsMonotonic, metric, data.DataPoints)
			case metricdata.Sum[float64]:
				addPoints(s, data.IsMonotonic, metric, data.DataPoints)
			case metricdata.Gauge[int64]:
				addPoints(s, false, metric, data.DataPoints)
			case metricdata.Gauge[float64]:
				addPoints(s, false, metric, data.DataPoints)
			}
		}
	}
	return s
}

func addPoints[N int64 | float64](s scrape, counter bool, metric metrics.Metric, points []metricdata.DataPoint[N]) {
	for _, point := range points {
		var labels []string
		for _, label := range append([]metrics.Label{metrics.Handle}, metric.Labels...) {
			value, _ := point.Attributes.Value(attribute.Key(label.OpenTelemetry))
			labels = append(labels, label.Prometheus+"="+value.AsString())
		}
		s.add(counter, metric.Prometheus(), labels, float64(point.Value))
	}
}

func (s scrape) add(counter bool, name string, labels []string, value float64) {
	kind := "gauge"
	if counter {
		kind = "counter"
	}
	slices.Sort(labels)
	s[fmt.Sprintf("%s %s{%s}", kind, name, strings.Join(labels, ","))] = value
}

func (s scrape) want(t *testing.T, want scrape) {
	t.Helper()
	for series, value := range want {
		if got, ok := s[series]; !ok || got != value {
			t.Errorf("%s: got %v (present: %t), want %v", series, got, ok, value)
		}
	}
}

func (s scrape) mentions(text string) bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(s)), func(series string) bool { return strings.Contains(series, text) })
}

func open(t *testing.T, options string) *sql.DB {
	t.Helper()
	db, err := sql.Open("sqlcache-sqlite", filepath.Join(t.TempDir(), "db")+"?_pragma=synchronous(off)&cache_update=invalidate"+options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	return db
}

const schema = "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'a')"

func run(t *testing.T, db *sql.DB, statement string, args ...any) {
	t.Helper()
	var err error
	if strings.HasPrefix(statement, "SELECT") {
		err = db.QueryRow(statement, args...).Scan(new(any))
	} else {
		_, err = db.Exec(statement, args...)
	}
	if err != nil {
		t.Fatal(err)
	}
}

func TestHandlesAreExportedSideBySide(t *testing.T) {
	m, shop, blog := newMonitor(t), open(t, ""), open(t, "")
	stopShop := m.watch(shop, "shop", metrics.Options{})
	m.watch(blog, "blog", metrics.Options{Tables: true, Statements: true})
	unconnected := m.scrape()
	for _, db := range []*sql.DB{shop, blog} {
		run(t, db, schema)
		for range 3 {
			run(t, db, "SELECT v FROM t WHERE id = 1 AND v <> 'secret' /* secret */ AND v <> ?", "secret")
		}
		run(t, db, "SELECT random() FROM t")
	}
	run(t, blog, "UPDATE t SET v = 'b'")

	got := m.scrape()
	got.want(t, scrape{
		"counter sqlcache_hits_total{cache=shop}":                                                                2,
		"counter sqlcache_misses_total{cache=shop}":                                                              1,
		"counter sqlcache_bypasses_total{cache=shop,reason=volatile}":                                            1,
		"counter sqlcache_invalidations_total{cache=shop,cause=own-write}":                                       0,
		"counter sqlcache_invalidations_total{cache=blog,cause=own-write}":                                       1,
		"gauge sqlcache_entries{cache=shop}":                                                                     1,
		"gauge sqlcache_memory_limit_bytes{cache=shop}":                                                          256 << 20,
		"counter sqlcache_table_hits_total{cache=blog,table=t}":                                                  2,
		"counter sqlcache_table_invalidations_total{cache=blog,cause=own-write,table=t}":                         1,
		"counter sqlcache_statement_bypasses_total{cache=blog,reason=volatile,statement=SELECT random() FROM t}": 1,
	})
	for series := range unconnected {
		if _, ok := got[series]; !ok {
			t.Errorf("%s ended when the handle connected", series)
		}
	}
	for _, text := range []string{"secret", "cache=shop,table=", "cache=shop,statement=", "sqlcache_cluster", "sqlcache_feed"} {
		if got.mentions(text) {
			t.Errorf("a series mentions %q in %v", text, got)
		}
	}

	stopShop()
	blog.Close()
	if got := m.scrape(); got.mentions("cache=shop") || !got.mentions("cache=blog") {
		t.Errorf("after unregistering shop and closing blog, got %v", got)
	}
}

func TestAnyTextMakesAValidLabel(t *testing.T) {
	m, db := newMonitor(t), open(t, "")
	m.watch(db, "caf\xe9", metrics.Options{Tables: true, Statements: true})
	for _, table := range []string{"\"t\xfe\"", "\"t\xff\"", "\"a\\\n\"\"}{\""} {
		run(t, db, "CREATE TABLE "+table+" (id int)")
		run(t, db, "SELECT count(*) FROM "+table)
	}
	got := m.scrape()
	for series := range got {
		if !utf8.ValidString(series) {
			t.Errorf("%q is not UTF-8", series)
		}
	}
	if !got.mentions("table=a\\\n\"}{") || !got.mentions("t\uFFFD") {
		t.Errorf("a table is missing from %v", got)
	}
}

func TestNoCounterFallsAsStatementsComeAndGo(t *testing.T) {
	m, db := newMonitor(t), open(t, "&cache_size=1MB")
	m.watch(db, "shop", metrics.Options{Tables: true, Statements: true})
	run(t, db, schema)
	var scrapers sync.WaitGroup
	defer scrapers.Wait()
	var last scrape
	for i := range 40 {
		scrapers.Go(func() {
			if _, err := m.registry.Gather(); err != nil {
				t.Error(err)
			}
		})
		run(t, db, fmt.Sprintf("SELECT v AS v%d FROM t", i))
		run(t, db, "UPDATE t SET v = ?", i)
		got := m.prometheus()
		for series, value := range got {
			if strings.HasPrefix(series, "counter") && value < last[series] {
				t.Errorf("%s fell from %v to %v", series, last[series], value)
			}
		}
		last = got
	}
}

func TestMistakesAreErrors(t *testing.T) {
	m, db := newMonitor(t), open(t, "")
	m.watch(db, "shop", metrics.Options{})
	twin, err := sqlcacheprom.NewCollector(open(t, ""), "shop", sqlcacheprom.Options{})
	if m.check(err); m.registry.Register(twin) == nil {
		t.Error("two collectors share a name")
	}
	if _, err := sqlcacheotel.Register(nil, db, "shop", sqlcacheotel.Options{}); err == nil {
		t.Error("a nil provider was taken")
	}
	bare, err := sql.Open("sqlite", ":memory:")
	m.check(err)
	defer bare.Close()
	for name, db := range map[string]*sql.DB{"": db, "bare": bare} {
		_, promErr := sqlcacheprom.NewCollector(db, name, sqlcacheprom.Options{})
		_, otelErr := sqlcacheotel.Register(m.provider, db, name, sqlcacheotel.Options{})
		if promErr == nil || otelErr == nil {
			t.Errorf("handle %q: got %v and %v, want errors", name, promErr, otelErr)
		}
	}
}
