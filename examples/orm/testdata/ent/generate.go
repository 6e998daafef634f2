//go:build ignore

package main

import (
	"log"

	"entgo.io/ent/entc"
	"entgo.io/ent/entc/gen"
)

func main() {
	config := &gen.Config{Target: "ent", Package: "github.com/sqlcache-go/sqlcache/examples/orm/ent", Features: []gen.Feature{gen.FeatureUpsert}}
	if err := entc.Generate("./schema", config, entc.BuildFlags("-mod=mod")); err != nil {
		log.Fatal(err)
	}
}
