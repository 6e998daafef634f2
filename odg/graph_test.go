package odg

import (
	"math/rand/v2"
	"slices"
	"testing"
)

var (
	items       = Table{"shop", "items"}
	testColumns = []string{"a", "b", "c"}
)

func TestThreeValuedLogic(t *testing.T) {
	null, one, two := Row{{"a", Null()}}, Row{{"a", Int(1)}}, Row{{"a", Int(2)}}
	isOne := Compare("a", Eq, Int(1))
	for _, c := range []struct {
		p    Predicate
		row  Row
		want truths
	}{
		{isOne, null, isNull},
		{Not(isOne), null, isNull},
		{Or(isOne, IsNull("a")), null, isTrue},
		{And(isOne, Not(IsNull("a"))), null, isFalse},
		{In("a", Int(1), Null()), one, isTrue},
		{Not(In("a", Int(1), Null())), two, isNull},
		{Not(In("a")), null, isTrue},
		{Compare("a", Lt, Null()), one, isNull},
		{Compare("a", Ne, Int(1)), two, isTrue},
		{isOne, nil, anyTruth},
		{In("a", Int(1), Value{}), two, anyTruth},
		{And(isOne, Maybe()), two, isFalse},
		{Or(isOne, Maybe()), one, isTrue},
		{And(isOne, Maybe()), null, isFalse | isNull},
	} {
		if got := c.p.eval(c.row); got != c.want {
			t.Errorf("%v of %v = %03b, want %03b", c.p, c.row, got, c.want)
		}
	}
}

// The paper's example: a result filtered by 2 < x < 9 changes only when x crosses an end.
func TestPoliciesGrowMorePrecise(t *testing.T) {
	f := Footprint{{Table: items, Reads: ColumnsOf("name"), Where: And(Compare("x", Gt, Int(2)), Compare("x", Lt, Int(9)))}}
	update := func(column string, from, to int64) Change {
		return Change{Table: items, Verb: Update, Changed: ColumnsOf(column), Old: Row{{"x", Int(from)}}, New: Row{{"x", Int(to)}}}
	}
	for name, c := range map[string]struct {
		change Change
		from   Policy // the most precise policy that is affected
	}{
		"x leaves the range":      {update("x", 5, 9), PolicyValue},
		"x enters the range":      {update("x", 2, 3), PolicyValue},
		"a read column, inside":   {update("name", 5, 5), PolicyValue},
		"x moves inside":          {update("x", 3, 8), PolicyColumn},
		"x jumps over the range":  {update("x", 1, 10), PolicyColumn},
		"a read column, outside":  {update("name", 1, 1), PolicyColumn},
		"an insert outside":       {Change{Table: items, Verb: Insert, New: Row{{"x", Int(0)}}}, PolicyColumn},
		"an unread column":        {update("note", 5, 5), PolicyTable},
		"another table":           {Change{Table: Table{"shop", "users"}}, PolicyAll},
		"every table":             {Change{Table: Table{Database: "shop"}}, PolicyValue},
		"another database's rows": {Change{Table: Table{"blog", "items"}}, PolicyAll + 1},
	} {
		for p := PolicyValue; p <= PolicyAll; p++ {
			if got := p.Reduce(f).AffectedBy(&c.change); got != (p >= c.from) {
				t.Errorf("%s, under %v: affected = %v", name, p, got)
			}
		}
	}
}

type generator struct{ *rand.Rand }

func (g generator) column() string { return testColumns[g.IntN(len(testColumns))] }

func (g generator) value() Value {
	if g.IntN(8) == 0 {
		return Null()
	}
	return Float(float64(g.IntN(12)) / 2)
}

func (g generator) predicate(depth int) Predicate {
	switch n := g.IntN(9); {
	case n < 3 && depth > 0:
		return And(g.predicate(depth-1), g.predicate(depth-1))
	case n == 3 && depth > 0:
		return Or(g.predicate(depth-1), g.predicate(depth-1))
	case n == 4 && depth > 0:
		return Not(g.predicate(depth - 1))
	case n == 5:
		return In(g.column(), g.value(), g.value(), g.value())
	case n == 6:
		return IsNull(g.column())
	default:
		return Compare(g.column(), Eq+Op(g.IntN(6)), g.value())
	}
}

func (g generator) use() Use {
	return Use{Table: items, Reads: ColumnsOf(g.column()), Where: g.predicate(3)}
}

// change returns an exact change, and the same with some of its values unknown.
func (g generator) change() (exact, blurred Change) {
	exact = Change{Table: items, Verb: Insert + Verb(g.IntN(3)), Changed: ColumnsOf(g.column(), g.column())}
	for _, name := range testColumns {
		v := g.value()
		if exact.Old = append(exact.Old, Cell{name, v}); exact.Changed.Has(name) {
			v = g.value()
		}
		exact.New = append(exact.New, Cell{name, v})
	}
	blur := func(r Row) Row { return slices.DeleteFunc(slices.Clone(r), func(Cell) bool { return g.IntN(6) == 0 }) }
	blurred = exact
	blurred.Old, blurred.New = blur(exact.Old), blur(exact.New)
	return exact, blurred
}

// shows is what a query with this use makes of one row.
func shows(u Use, r Row, exists bool) string {
	if !exists || u.Where.eval(r) != isTrue {
		return "nothing"
	}
	return r.Get(u.Reads.names[0]).String()
}

func TestNoChangeToAResultIsMissed(t *testing.T) {
	g := generator{rand.New(rand.NewPCG(2, 2))}
	spared := 0
	const rounds = 100_000
	for range rounds {
		f := Footprint{g.use()}
		exact, blurred := g.change()
		other, _ := g.change()
		differs := shows(f[0], exact.Old, exact.Verb != Insert) != shows(f[0], exact.New, exact.Verb != Delete)
		for _, c := range []Change{exact, blurred, exact.Cover(other), other.Cover(exact)} {
			if differs && !f.AffectedBy(&c) {
				t.Fatalf("%+v, known as %+v, alters %+v", exact, c, f)
			}
		}
		if !f.AffectedBy(&blurred) {
			spared++
		}
	}
	if spared < rounds/3 {
		t.Errorf("only %d of %d results were spared", spared, rounds)
	}
}

func TestGraphAgreesWithLinearScan(t *testing.T) {
	g := generator{rand.New(rand.NewPCG(3, 3))}
	var graph Graph[int]
	footprints, vertices := map[int]Footprint{}, map[int]*Vertex[int]{}
	next := 0
	for range 3000 {
		for ; len(footprints) < 100; next++ {
			f := Footprint{g.use(), g.use()}[:1+g.IntN(2)]
			if g.IntN(20) == 0 {
				f = Policy(g.IntN(4)).Reduce(f)
			}
			footprints[next], vertices[next] = f, graph.Add(next, f)
		}
		if evicted := next - 1 - g.IntN(100); vertices[evicted] != nil {
			graph.Remove(vertices[evicted])
			delete(footprints, evicted)
		}
		_, c := g.change()
		var got, want []int
		for id, f := range footprints {
			if f.AffectedBy(&c) {
				want = append(want, id)
				delete(footprints, id)
			}
		}
		graph.Invalidate(&c, func(id int) { got = append(got, id) })
		if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
			t.Fatalf("%+v invalidated %v, want %v", c, got, want)
		}
	}
	for _, v := range vertices {
		graph.Remove(v)
	}
	if len(graph.databases) != 0 {
		t.Errorf("the emptied graph still holds %v", graph.databases)
	}
}

func TestChangesSurviveEncoding(t *testing.T) {
	g := generator{rand.New(rand.NewPCG(4, 4))}
	changes := []Change{{Table: items, Changed: AllColumns(), Certain: true, New: Row{
		{"a", Decimal("-1e-30")}, {"b", Decimal("123456789012345678901234567890")}, {"c", Text("\x00é")}, {"d", Bytes(nil)}, {"e", Value{}},
	}}}
	for range 50 {
		_, c := g.change()
		changes = append(changes, c)
	}
	data := AppendChanges(nil, changes)
	got, err := ParseChanges(data, "shop")
	same := func(a, b Change) bool {
		return a.Table == b.Table && a.Verb == b.Verb && a.Certain == b.Certain && a.Changed.Equal(b.Changed) &&
			slices.Equal(a.Old, b.Old) && slices.Equal(a.New, b.New)
	}
	if err != nil || !slices.EqualFunc(got, changes, same) {
		t.Fatalf("got %v, %v", got, err)
	}
	for end := range data {
		if got, err := ParseChanges(data[:end], "shop"); err == nil && !slices.EqualFunc(got, changes[:len(got)], same) {
			t.Errorf("the first %d bytes were misread", end)
		}
	}
}

func TestAffectedAgreesWithALinearScan(t *testing.T) {
	g := generator{rand.New(rand.NewPCG(6, 6))}
	for range 5000 {
		var graph Graph[int]
		var all Footprint
		for range g.IntN(4) {
			f := Policy(g.IntN(20) / 19 * int(PolicyAll)).Reduce(Footprint{g.use()})
			graph.Add(0, f)
			all = append(all, f...)
		}
		_, c := g.change()
		if got, _ := graph.Affected(&c); got != all.AffectedBy(&c) {
			t.Fatalf("%+v affects %v: %t", c, all, got)
		}
	}
}
