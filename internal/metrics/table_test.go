package metrics

import (
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

var everything = Options{Tables: true, Statements: true}

var leftOut = map[string]string{
	"Database":                "it is empty until a connection is made, and so would split each series",
	"Invalidations":           "it is the sum of InvalidationsByCause",
	"Name":                    "it changes with each restart",
	"Cluster.Name":            "it changes with each restart",
	"Cluster.Coherence":       "it repeats Coherence",
	"Locks.Manager":           "it is no measure",
	"WriteBehind.RefusedFile": "it is no measure",
	"Feed.Kind":               "it is no measure",
}

func TestEachFieldOfStatsIsExportedOrLeftOut(t *testing.T) {
	stats := sqlcache.Stats{
		Cluster: &sqlcache.ClusterStats{}, Feed: &sqlcache.FeedStats{}, Locks: &sqlcache.LockStats{},
		Disk: &sqlcache.DiskStats{}, Replicas: &sqlcache.ReplicaStats{}, WriteBehind: &sqlcache.WriteBehindStats{},
		Tables: make([]sqlcache.TableStats, 1), Statements: make([]sqlcache.StatementStats, 1),
	}
	read := func() []Sample { return newSource(func() sqlcache.Stats { return stats }, "a", everything).Read() }
	before, seen := read(), 0
	eachField(reflect.ValueOf(&stats), "", func(path string, field reflect.Value) {
		defer field.SetZero()
		switch field.Kind() {
		case reflect.Bool:
			field.SetBool(true)
		case reflect.String:
			field.SetString("x")
		case reflect.Int, reflect.Int64:
			field.SetInt(7)
		case reflect.Uint64:
			field.SetUint(7)
		case reflect.Map:
			field.Set(reflect.ValueOf(map[string]uint64{"x": 7}))
		case reflect.Slice:
			field.Set(reflect.MakeSlice(field.Type(), 1, 1))
		default:
			t.Fatalf("%s is a %s, which this test cannot set", path, field.Type())
		}
		var moved []int
		for _, s := range read() {
			if !slices.ContainsFunc(before, func(b Sample) bool { return reflect.DeepEqual(b, s) }) {
				moved = append(moved, s.Metric)
			}
		}
		switch _, out := leftOut[path]; {
		case out && len(moved) > 0:
			t.Errorf("%s is listed as left out, and is exported", path)
		case out:
			seen++
		case len(moved) == 0:
			t.Errorf("%s is in no metric: add one to the table, or a reason to leftOut", path)
		case len(moved) > 1 && field.Kind() != reflect.String:
			t.Errorf("%s is in %d metrics", path, len(moved))
		}
	})
	if seen != len(leftOut) {
		t.Error("leftOut names a field that does not exist")
	}
}

func eachField(v reflect.Value, path string, visit func(string, reflect.Value)) {
	switch {
	case v.Kind() == reflect.Pointer && !v.IsNil():
		eachField(v.Elem(), path, visit)
	case v.Kind() == reflect.Slice && v.Len() > 0:
		eachField(v.Index(0), path, visit)
	case v.Kind() == reflect.Struct:
		for field, value := range v.Fields() {
			eachField(value, strings.TrimPrefix(path+"."+field.Name, "."), visit)
		}
	default:
		visit(path, v)
	}
}

func TestACounterStaysLevelWhenTheCacheForgetsSomeOfIt(t *testing.T) {
	stats := sqlcache.Stats{Tables: []sqlcache.TableStats{{Table: "t"}}}
	source := newSource(func() sqlcache.Stats { return stats }, "a", everything)
	for _, step := range []struct{ counted, want uint64 }{{10, 10}, {4, 10}, {4, 10}, {6, 12}, {0, 12}, {20, 32}} {
		stats.Tables[0].Hits, stats.Tables[0].Entries = step.counted, int64(step.counted)
		if got := values(source, "table.hits"); !slices.Equal(got, []float64{float64(step.want)}) {
			t.Errorf("with %d hits counted, got %v, want %d", step.counted, got, step.want)
		}
		if got := values(source, "table.entry.count"); !slices.Equal(got, []float64{float64(step.counted)}) {
			t.Errorf("with %d entries, got %v", step.counted, got)
		}
	}
}

func TestNamesThatDifferOnlyInInvalidBytesShareASeries(t *testing.T) {
	stats := sqlcache.Stats{Tables: []sqlcache.TableStats{{Table: "t\xfe", Usage: usage{Hits: 1}}, {Table: "t\xff", Usage: usage{Hits: 2}}}}
	if got := values(newSource(func() sqlcache.Stats { return stats }, "a", everything), "table.hits"); !slices.Equal(got, []float64{3}) {
		t.Errorf("got %v, want one series of 3", got)
	}
}

func values(source *Source, name string) (values []float64) {
	for _, s := range source.Read() {
		if source.Metrics[s.Metric].name == name {
			values = append(values, s.Value)
		}
	}
	return values
}

func TestTheManualListsEachMetric(t *testing.T) {
	page, err := os.ReadFile("../../docs/metrics.md")
	if err != nil {
		t.Fatal(err)
	}
	all := newSource(nil, "a", everything).Metrics
	for _, m := range all {
		var labels []string
		for _, label := range m.Labels {
			labels = append(labels, "`"+label.Prometheus+"`")
		}
		row := fmt.Sprintf("| `%s` | `%s` | %s | %s |", m.Prometheus(), m.OpenTelemetry(), strings.Join(labels, ", "), m.Help)
		if row = strings.ReplaceAll(row, "|  |", "| |"); !strings.Contains(string(page), row) {
			t.Errorf("docs/metrics.md lacks\n%s", row)
		}
	}
	if rows := strings.Count(string(page), "\n| `sqlcache_"); rows != len(all) {
		t.Errorf("docs/metrics.md has %d metrics, want %d", rows, len(all))
	}
}
