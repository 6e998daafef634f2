package odg

import (
	"cmp"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"testing"
)

func TestEqualNumbersAreOneValue(t *testing.T) {
	for _, same := range [][]Value{
		{Int(0), Decimal("0"), Decimal("-0.00"), Decimal("0e9"), Float(math.Copysign(0, -1))},
		{Int(1500), Decimal("1.5e3"), Decimal("+001500.000"), Float(1500)},
		{Decimal("0.25"), Decimal(".250"), Decimal("25E-2"), Float(0.25)},
		{Int(math.MinInt64), Decimal("-9223372036854775808"), Float(math.MinInt64)},
		{Decimal("9223372036854775808"), Decimal("9.223372036854775808e18")},
	} {
		for _, v := range same {
			if !v.Known() || v != same[0] {
				t.Errorf("%v and %v differ", same[0], v)
			}
		}
	}
}

func TestWhatIsNoNumberIsUnknown(t *testing.T) {
	for _, s := range []string{"", ".", "-", "NaN", "Infinity", "1e", "1 ", "0x10", "1_0", "1.2.3", "--1", "-+1", "1a1", "1e99999999999"} {
		if v := Decimal(s); v.Known() {
			t.Errorf("Decimal(%q) = %v", s, v)
		}
	}
	if Float(math.NaN()).Known() || Float(math.Inf(1)).Known() {
		t.Error("NaN or infinity is known")
	}
}

func TestNumbersCompareAsRationals(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	number := func() (Value, *big.Rat) {
		s := fmt.Sprintf("%d.%02de%d", r.IntN(41)-20, r.IntN(5)*25%100, r.IntN(5)*10-20+r.IntN(2))
		exact, _ := new(big.Rat).SetString(s)
		return Decimal(s), exact
	}
	for range 50_000 {
		a, x := number()
		b, y := number()
		if got := cmp.Compare(compare(a, b), 0); got != x.Cmp(y) || (a == b) != (got == 0) {
			t.Fatalf("compare(%v, %v) = %d, want %d", a, b, got, x.Cmp(y))
		}
	}
}

func TestClassesSortAsInSQLite(t *testing.T) {
	sorted := []Value{Decimal("-1e30"), Int(math.MaxInt64), Float(math.MaxInt64), Text(""), Text("a"), Bytes(nil), Bytes([]byte("a"))}
	for i := 1; i < len(sorted); i++ {
		if compare(sorted[i-1], sorted[i]) >= 0 {
			t.Errorf("%v does not sort before %v", sorted[i-1], sorted[i])
		}
	}
}
