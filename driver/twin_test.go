package driver_test

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/twin"
)

var allModes = flag.Bool("all-modes", false, "have TestTwin prepare every PostgreSQL case under both drivers, and not half under each")

func newTwins(t *testing.T, inner string) *twin.Twins {
	t.Helper()
	if inner == "sqlite" {
		return twin.SQLite(t)
	}
	return twin.Postgres(t, inner)
}

// TestTwin runs the cases in testdata, whose README.md gives their format.
func TestTwin(t *testing.T) {
	for turn, inner := range innerDrivers {
		folder := "postgres"
		if inner == "sqlite" {
			folder = "sqlite"
		}
		files, err := filepath.Glob(filepath.Join("testdata", folder, "*.txt"))
		if err != nil || len(files) == 0 {
			t.Fatalf("no cases for %s: %v", inner, err)
		}
		for _, mode := range []string{"direct", "prepared"} {
			t.Run(inner+"/"+mode, func(t *testing.T) {
				t.Parallel()
				twins := newTwins(t, inner)
				twins.Prepared = mode == "prepared"
				selected := func(i int) bool { return !twins.Prepared || inner == "sqlite" || *allModes || i%2 == turn }
				for _, file := range files {
					runTwinFile(t, twins, file, selected)
				}
			})
		}
	}
}

func runTwinFile(t *testing.T, twins *twin.Twins, file string, selected func(i int) bool) {
	t.Helper()
	script, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	cases, err := twin.Parse(string(script))
	if err != nil {
		t.Fatalf("%s: %v", file, err)
	}
	for i, c := range cases {
		if !selected(i) {
			continue
		}
		t.Run(strings.TrimSuffix(filepath.Base(file), ".txt")+"/"+c.Name, func(t *testing.T) {
			twins.Logf = t.Logf
			if _, err := twins.Run(t.Context(), c); err != nil {
				t.Error(err)
			}
		})
	}
}

// TestTwinLargeStatements has the cases that are too long to keep in a file.
func TestTwinLargeStatements(t *testing.T) {
	series := func(n int, format string) string {
		items := make([]string, n)
		for i := range items {
			items[i] = fmt.Sprintf(format, i+1)
		}
		return strings.Join(items, ",")
	}
	nested := func(n int, before, middle, after string) string {
		return strings.Repeat(before, n) + middle + strings.Repeat(after, n)
	}
	script := strings.NewReplacer(
		"$ROWS", series(10_000, "(%d,7)"),
		"$LIST", series(5_000, "%d"),
		"$SUBQUERIES", nested(25, "((SELECT ", "grp", ")+1)"),
		"$PARENTHESES", nested(100_000, "(", "grp", ")"),
		"$SUM", nested(900, "", "grp", "+1"),
	).Replace(`
== 10,000 rows and a list of 5,000 leave other tables alone
warm: SELECT v FROM t WHERE id = 1
warm: SELECT count(*) FROM u WHERE id IN ($LIST)
exec: INSERT INTO u VALUES $ROWS
hit: SELECT v FROM t WHERE id = 1
warm: SELECT count(*) FROM u WHERE id IN ($LIST)
exec: DELETE FROM u WHERE id IN ($LIST)
hit: SELECT v FROM t WHERE id = 1
read: SELECT count(*) FROM u WHERE id IN ($LIST)

== statements that nest too deeply to parse
warm: SELECT grp FROM t WHERE id = 1
read: SELECT $SUBQUERIES AS n FROM t WHERE id = 1
read: SELECT $SUM AS n FROM t WHERE id = 1
query: SELECT $PARENTHESES AS n FROM t WHERE id = 1
exec: UPDATE t SET grp = $SUBQUERIES WHERE id = 1
warm: SELECT grp FROM t WHERE id = 1
read: SELECT $SUBQUERIES AS n FROM t WHERE id = 1
exec: UPDATE t SET grp = $SUM WHERE id = 1
read: SELECT grp FROM t WHERE id = 1
read: SELECT $SUM AS n FROM t WHERE id = 1
`)
	cases, err := twin.Parse(script)
	if err != nil {
		t.Fatal(err)
	}
	for _, inner := range innerDrivers {
		t.Run(inner, func(t *testing.T) {
			t.Parallel()
			twins := newTwins(t, inner)
			for _, c := range cases {
				if _, err := twins.Run(t.Context(), c); err != nil {
					t.Errorf("%s: %v", c.Name, err)
				}
			}
		})
	}
}
