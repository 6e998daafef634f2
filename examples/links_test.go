package examples_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestAProgramLinksOnlyTheDatabaseItImports(t *testing.T) {
	const (
		pq           = "github.com/lib/pq"
		pgx          = "github.com/jackc/"
		pgParser     = "github.com/sqlc-dev/oliphant"
		sqlite       = "modernc.org/"
		sqliteParser = "github.com/sqlc-dev/meyer"
		cobra        = "github.com/spf13/"
	)
	for driver, own := range map[string][]string{
		"postgres": {pq, pgParser},
		"pgx":      {pgx, pgParser},
		"sqlite":   {sqlite, sqliteParser},
	} {
		t.Run(driver, func(t *testing.T) {
			dir := otherModule(t, fmt.Sprintf("package main\nimport _ %q\nfunc main() {}\n", module+"/driver/"+driver))
			linked := strings.Fields(goCommand(t, dir, "list", "-deps", "."))
			for _, prefix := range []string{pq, pgx, pgParser, sqlite, sqliteParser, cobra, "testing"} {
				got := slices.ContainsFunc(linked, func(pkg string) bool { return strings.HasPrefix(pkg, prefix) })
				if want := slices.Contains(own, prefix); got != want {
					t.Errorf("links %s: got %t, want %t", prefix, got, want)
				}
			}
		})
	}
}
