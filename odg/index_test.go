package odg

import (
	"math/rand/v2"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"testing"
	"time"
)

// awkward are values that share ranks, or lie where ranks run out.
var awkward = func() (values []Value) {
	for _, s := range []string{"0", "1e-30", "0.5", "1", "1.25", "1.5", "2", "10.5", "999999999999999999", "999999999999999999.5",
		"1e18", "1000000000000000000.5", "1000000000000000001", "9223372036854775807", "9223372036854775808", "1e30"} {
		values = append(values, Decimal(s), Decimal("-"+s))
	}
	for _, s := range []string{"", "\x00", "a", "2024-01-01", "2024-01-02", "2024-01", "\xff\xff\xff\xff\xff\xff\xff\xff"} {
		values = append(values, Text(s), Bytes([]byte(s)))
	}
	return values
}()

func TestBoundsKeepTheOrderOfValues(t *testing.T) {
	for _, a := range awkward {
		if at := boundAt(&a); !lowest.before(at) || !at.before(highest) {
			t.Errorf("%v is out of bounds", a)
		}
		for _, b := range awkward {
			if got := boundAt(&a).before(boundAt(&b)); got != (compare(a, b) < 0) {
				t.Errorf("%v before %v: %t", a, b, got)
			}
		}
	}
}

// Few groups and many edges make deep trees and crowded points. The graph swells
// and shrinks, so that nodes split and join.
func TestLargeIndexesAgreeWithALinearScan(t *testing.T) {
	g := generator{rand.New(rand.NewPCG(7, 7))}
	value := func() Value {
		if g.IntN(8) == 0 {
			return awkward[g.IntN(len(awkward))]
		}
		return Float(float64(g.IntN(400)) / 2)
	}
	bound := func(op Op) Predicate { return Compare("a", op+Op(g.IntN(2)), value()) }
	predicate := func() Predicate {
		low, tenant := g.Int64N(200), Compare("b", Eq, Int(g.Int64N(3)))
		narrow := And(Compare("a", Gt+Op(g.IntN(2)), Int(low)), Compare("a", Lt+Op(g.IntN(2)), Float(float64(low)+float64(g.IntN(20))/2)))
		return []Predicate{
			narrow, narrow, narrow, narrow, narrow, narrow, bound(Lt), bound(Gt), And(bound(Lt), bound(Gt), bound(Lt)), Or(narrow, IsNull("a")),
			And(narrow, Compare("a", Ne, Int(low+1))), And(tenant, narrow), And(tenant, bound(Gt), Compare("c", Eq, Int(g.Int64N(2)))),
			And(tenant, In("a", value(), value())), And(narrow, In("b")), And(tenant, Or(narrow, In("c"))), In("a", value()),
		}[g.IntN(17)]
	}
	var graph Graph[int]
	var footprints []Footprint
	vertices := map[int]*Vertex[int]{}
	for round := range 300 {
		for len(vertices) < []int{3000, 0, 200}[round/50%3] {
			f := Footprint{{Table: items, Reads: ColumnsOf("d"), Where: predicate(), IgnoresDeletes: g.IntN(8) == 0}}
			vertices[len(footprints)], footprints = graph.Add(len(footprints), f), append(footprints, f)
		}
		_, c := g.change()
		c.Changed = ColumnsOf([]string{"a", "a", "b", "d"}[g.IntN(4)], []string{"a", "c", "z", "z"}[g.IntN(4)])
		c.Old = Row{{"a", value()}, {"b", Int(g.Int64N(3))}, {"c", Int(g.Int64N(2))}}
		c.New = slices.Clone(c.Old)
		for i, v := range []Value{value(), Int(g.Int64N(3)), Int(g.Int64N(2))} {
			if c.Changed.Has(c.New[i].Column) {
				c.New[i].Value = v
			}
			if n := g.IntN(40); n < 4 {
				[]Row{c.Old, c.New}[n%2][i].Value = []Value{{}, Null()}[n/2]
			}
		}
		if round == 299 {
			c.Verb = Any
		}
		var got, want []int
		for id := range vertices {
			if footprints[id].AffectedBy(&c) {
				want = append(want, id)
				delete(vertices, id)
			}
		}
		graph.Invalidate(&c, func(id int) { got = append(got, id) })
		if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
			t.Fatalf("%+v invalidated %v, want %v", c, got, want)
		}
	}
	if len(graph.databases) != 0 {
		t.Errorf("the emptied graph still holds %v", graph.databases)
	}
}

func equals(column string, n int64) Predicate { return Compare(column, Eq, Int(n)) }

func between(column string, low, high int64) Predicate {
	return And(Compare(column, Ge, Int(low)), Compare(column, Lt, Int(high)))
}

var readsC = ColumnsOf("c")

func footprintOf(p Predicate) Footprint { return Footprint{{Table: items, Reads: readsC, Where: p}} }

func filled(size int64, shape func(int64) Predicate) *Graph[int64] {
	var graph Graph[int64]
	for n := range size {
		graph.Add(n, footprintOf(shape(n)))
	}
	return &graph
}

func insertOf(a, b int64) *Change {
	return &Change{Table: items, Verb: Insert, New: Row{{"a", Int(a)}, {"b", Int(b)}}}
}

func byKey(n int64) Predicate   { return equals("a", n) }
func byRange(n int64) Predicate { return between("a", n, n+1) }

func TestAChangeCostsWhatItAffects(t *testing.T) {
	const size, target = 3000, 2777
	step := &Change{Table: items, Verb: Update, Changed: ColumnsOf("a"), Old: Row{{"a", Int(target - 1)}}, New: Row{{"a", Int(target)}}}
	day := func(n int64) Value { return Text("2024-01-01 " + strconv.FormatInt(10_000+n, 10)) }
	for name, c := range map[string]struct {
		shape  func(n int64) Predicate
		change *Change
	}{
		"key":                      {byKey, insertOf(target, 0)},
		"range":                    {byRange, insertOf(target, 0)},
		"key after a common value": {func(n int64) Predicate { return And(equals("b", 0), byKey(n)) }, insertOf(target, 0)},
		"range after a common one": {func(n int64) Predicate { return And(between("b", 0, 9), byRange(n)) }, insertOf(target, 0)},
		"two common values":        {func(n int64) Predicate { return And(equals("b", n%50), byKey(n/50)) }, insertOf(target/50, target%50)},
		"each tenant's ranges":     {func(n int64) Predicate { return And(equals("b", n%100), byRange(n/100)) }, insertOf(target/100, target%100)},
		"a step past a low end":    {func(n int64) Predicate { return Compare("a", Ge, Int(n)) }, step},
		"a step past a high end":   {func(n int64) Predicate { return Compare("a", Lt, Int(n)) }, step},
		"text with one prefix": {
			func(n int64) Predicate { return And(Compare("a", Ge, day(n)), Compare("a", Lt, day(n+1))) },
			&Change{Table: items, Verb: Insert, New: Row{{"a", day(target)}}},
		},
		"results that show no row": {
			func(n int64) Predicate { return And(byRange(n), In("b", []Value{Int(0)}[:1-min(1, n^target)]...)) }, insertOf(target, 0),
		},
	} {
		graph := filled(size, c.shape)
		var dropped []int64
		examined := graph.Invalidate(c.change, func(n int64) { dropped = append(dropped, n) })
		if examined > 2*crowd+2 || !slices.Equal(dropped, []int64{target}) {
			t.Errorf("%s: examined %d edges and dropped %v", name, examined, dropped)
		}
		unread := &Change{Table: items, Verb: Update, Changed: ColumnsOf("z")}
		if examined := graph.Invalidate(unread, nil); examined > 0 {
			t.Errorf("%s: an update of an unread column examined %d edges", name, examined)
		}
	}
}

// BenchmarkInvalidate drops a random result and adds it again, in a small graph
// and a large one by turns, and reports the median of the rounds' ratios. Each
// turn starts untimed, to win the processor's cache back from the other. No
// collection runs meanwhile: it would slow both alike, and flatter the ratio.
func BenchmarkInvalidate(b *testing.B) {
	const warm, timed, bound = 20_000, 2000, 2
	sizes := [2]int64{10_000, 1_000_000}
	for _, c := range []struct {
		name  string
		shape func(int64) Predicate
	}{{"key", byKey}, {"range", byRange}} {
		b.Run(c.name, func(b *testing.B) {
			graphs := [2]*Graph[int64]{filled(sizes[0], c.shape), filled(sizes[1], c.shape)}
			defer debug.SetGCPercent(debug.SetGCPercent(-1))
			turn := func(side, calls int) float64 {
				start, dropped := time.Now(), 0
				for range calls {
					n := rand.Int64N(sizes[side])
					graphs[side].Invalidate(insertOf(n, 0), func(int64) { dropped++ })
					graphs[side].Add(n, footprintOf(c.shape(n)))
				}
				if dropped != calls {
					b.Fatalf("%d changes dropped %d results", calls, dropped)
				}
				return float64(time.Since(start)) / float64(calls)
			}
			var times [2][]float64
			var ratios []float64
			for round := 0; b.Loop(); round++ {
				if round%4 == 0 { // so that memory is used again, and not fresh from the system
					runtime.GC()
				}
				for side := range sizes {
					turn(side, warm)
					var samples []float64
					for range 10 { // short, so that few are interrupted
						samples = append(samples, turn(side, timed/10))
					}
					times[side] = append(times[side], median(samples))
				}
				ratios = append(ratios, times[1][round]/times[0][round])
			}
			b.ReportMetric(median(times[0]), "small-ns/op")
			b.ReportMetric(median(times[1]), "ns/op")
			if b.ReportMetric(median(ratios), "ratio"); median(ratios) > bound {
				b.Errorf("a change costs %.2f times as much in the large graph: %.0f ns, against %.0f", median(ratios), median(times[1]), median(times[0]))
			}
		})
	}
}

func median(samples []float64) float64 { return slices.Sorted(slices.Values(samples))[len(samples)/2] }
