package odg_test

import (
	"testing"

	"github.com/sqlcache-go/sqlcache/odg"
)

func TestBounds(t *testing.T) {
	n, none := odg.Int, odg.Value{}
	above, below := odg.Compare("a", odg.Gt, n(2)), odg.Compare("a", odg.Le, n(7))
	for _, c := range []struct {
		p         odg.Predicate
		low, high odg.Value
	}{
		{odg.In("a", n(5), odg.Null(), n(3)), n(3), n(5)},
		{odg.In("b", n(5)), none, none},
		{odg.And(above, below, odg.In("b", n(1))), n(2), n(7)},
		{odg.And(above, odg.In("a", n(4))), n(4), n(4)},
		{odg.Or(odg.In("a", n(1)), above), n(1), none},
		{odg.Or(below, odg.IsNull("a")), none, none},
		{odg.Not(above), none, none},
	} {
		if low, high := c.p.Bounds("a"); low != c.low || high != c.high {
			t.Errorf("%v: got %v to %v, want %v to %v", c.p, low, high, c.low, c.high)
		}
	}
}
