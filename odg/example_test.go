package odg_test

import (
	"fmt"

	"github.com/sqlcache-go/sqlcache/odg"
)

func Example() {
	items := odg.Table{Database: "shop", Name: "items"}
	var graph odg.Graph[string]
	graph.Add("cheap", odg.Footprint{{Table: items, Reads: odg.ColumnsOf("name"), Where: odg.Compare("price", odg.Lt, odg.Int(10))}})
	graph.Add("dear", odg.Footprint{{Table: items, Reads: odg.ColumnsOf("name"), Where: odg.Compare("price", odg.Ge, odg.Int(100))}})

	graph.Invalidate(&odg.Change{
		Table:   items,
		Verb:    odg.Update,
		Changed: odg.ColumnsOf("price"),
		Old:     odg.Row{{Column: "price", Value: odg.Decimal("9.99")}},
		New:     odg.Row{{Column: "price", Value: odg.Int(12)}},
	}, func(result string) { fmt.Println("dropped", result) })
	// Output: dropped cheap
}
