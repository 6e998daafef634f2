package odg

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"testing"
)

var sampleFootprint = Footprint{
	{Table: items, Reads: ColumnsOf("a", "b"), IgnoresDeletes: true, Where: And(
		In("a", Int(-1), Decimal("2.5"), Text("x"), Bytes([]byte{0}), Null()), Not(IsNull("b")),
		Or(Compare("c", Ge, Int(7)), Maybe(), In("c", Value{})))},
	{Table: Table{Database: "shop"}, Reads: AllColumns()},
	{Table: items, Where: Or()},
}

// Processes of different releases talk to one another, so these bytes must not change.
func TestAFootprintsForm(t *testing.T) {
	const want = "0200056974656d730200016100016209030702050102010303322e350401780501000b08030a0306000163020e0c00000c04010500000001000a00"
	if got := hex.EncodeToString(AppendFootprint(nil, sampleFootprint)); got != want {
		t.Errorf("encoded as %s", got)
	}
}

func TestAFootprintSurvivesEncoding(t *testing.T) {
	g := generator{rand.New(rand.NewPCG(5, 5))}
	for f, round := sampleFootprint, 0; round < 2000; f, round = (Footprint{g.use(), g.use()}), round+1 {
		got, err := ParseFootprint(AppendFootprint(nil, f), "shop")
		if err != nil || fmt.Sprint(got) != fmt.Sprint(f) {
			t.Fatalf("%v came back as %v, %v", f, got, err)
		}
		if _, c := g.change(); got.AffectedBy(&c) != f.AffectedBy(&c) {
			t.Fatalf("%v, once encoded, is judged otherwise against %+v", f, c)
		}
	}
}

func TestAMalformedFootprintIsRefused(t *testing.T) {
	whole := AppendFootprint(nil, sampleFootprint[:1])
	head := []byte{0, 0, 1, 't', 0}
	bad := [][]byte{append(head, 99), append(append(head, bytes.Repeat([]byte{byte(opNot)}, maxDepth)...), 0)}
	for i := 1; i < len(whole); i++ {
		bad = append(bad, whole[:i])
	}
	for _, b := range bad {
		if f, err := ParseFootprint(b, "shop"); err == nil {
			t.Errorf("%x was read as %v", b, f)
		}
	}
}

func FuzzParseFootprint(f *testing.F) {
	f.Add(AppendFootprint(nil, sampleFootprint))
	f.Fuzz(func(t *testing.T, b []byte) {
		footprint, _ := ParseFootprint(b, "shop")
		var g Graph[int]
		v := g.Add(0, footprint)
		c := Change{Table: items, Verb: Insert, New: Row{{"a", Int(1)}, {"c", Null()}}}
		if affected, _ := g.Affected(&c); affected != footprint.AffectedBy(&c) {
			t.Errorf("the graph says %t of %v", affected, footprint)
		}
		g.Remove(v)
	})
}
