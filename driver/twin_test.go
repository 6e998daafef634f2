package driver_test

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/internal/twin"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

var allModes = flag.Bool("all-modes", false, "run every twin case in every mode, and not a sample")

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
		for _, mode := range []string{"direct", "prepared"} {
			t.Run(inner+"/"+mode, func(t *testing.T) {
				t.Parallel()
				twins := newTwins(t, inner)
				twins.Prepared = mode == "prepared"
				selected := func(i int) bool {
					switch {
					case *allModes:
						return true
					case inner == "sqlite":
						return !twins.Prepared || i%2 == 0
					case twins.Prepared:
						return i%4 == 1-turn // under the driver that does not run it directly
					default:
						return i%2 == turn
					}
				}
				runTwinCases(t, twins, inner, selected)
			})
		}
	}
}

// runTwinCases returns the counts of each case that was run.
func runTwinCases(t *testing.T, twins *twin.Twins, inner string, selected func(i int) bool) (all []twin.Counts) {
	t.Helper()
	for i, c := range twinCases(t, inner) {
		if !selected(i) {
			continue
		}
		t.Run(c.Name, func(t *testing.T) {
			twins.Logf = t.Logf
			counts, err := twins.Run(t.Context(), c)
			if all = append(all, counts); errors.Is(err, twin.ErrUnsplittable) {
				t.Log(err)
			} else if err != nil {
				t.Error(err)
			}
		})
	}
	return all
}

// twinCases puts its file's name before each case's.
func twinCases(t *testing.T, inner string) (all []twin.Case) {
	t.Helper()
	folder := "postgres"
	if inner == "sqlite" || inner == "mysql" {
		folder = inner
	}
	files, err := filepath.Glob(filepath.Join("testdata", folder, "*.txt"))
	if err != nil || len(files) == 0 {
		t.Fatalf("no cases for %s: %v", inner, err)
	}
	for _, file := range files {
		script, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		cases, err := twin.Parse(string(script))
		if err != nil {
			t.Fatalf("%s: %v", file, err)
		}
		for _, c := range cases {
			c.Name = strings.TrimSuffix(filepath.Base(file), ".txt") + "/" + c.Name
			all = append(all, c)
		}
	}
	return all
}

// TestOutside runs the twin cases, and generated ones, with their writes sent
// past the cache, which must learn of them from a feed.
func TestOutside(t *testing.T) {
	server := pgtest.Start(t, "wal_level=logical")
	for turn, mode := range []struct {
		inner    string
		feed     sqlcache.Feed
		prepared bool
		// Without -all-modes, one case in so many is run, and perhaps one generated case.
		oneIn     int
		generated bool
	}{
		{"sqlite", sqlcache.FeedTriggers, false, 10, true},
		{"sqlite", sqlcache.FeedTriggers, true, 10, false},
		{"postgres", sqlcache.FeedTriggers, false, 38, true},
		{"pgx", sqlcache.FeedTriggers, true, 38, false},
		{"postgres", sqlcache.FeedLogical, true, 38, false},
		{"pgx", sqlcache.FeedLogical, false, 38, true},
	} {
		newTwins := func(t *testing.T) *twin.Twins {
			if mode.inner == "sqlite" {
				return twin.SQLiteOutside(t)
			}
			return twin.PostgresOutside(t, mode.inner, server, mode.feed)
		}
		name, how := mode.inner+"/"+string(mode.feed), "/direct"
		if mode.prepared {
			how = "/prepared"
		}
		t.Run(name+how, func(t *testing.T) {
			twins := newTwins(t) // two installs at once would both alter the role
			twins.Prepared = mode.prepared
			t.Parallel()
			wantConvergence(t, runTwinCases(t, twins, mode.inner, func(i int) bool { return *allModes || (i+turn*3)%mode.oneIn == 0 }))
		})
		if !*allModes && !mode.generated {
			continue
		}
		t.Run(name+"/random"+strconv.Itoa(turn), func(t *testing.T) {
			twins := newTwins(t)
			t.Parallel()
			ops := 1
			if *allModes {
				ops = *randomOps
			}
			total := runRandom(t, twins, mode.inner, "value", *randomSeed*100_000_000+uint64(50+turn)*1_000_000, ops)
			if t.Logf("%d cached answers changed", total.Converged); total.Converged < total.Calls/200 {
				t.Error("too few cached answers changed, so the run shows little")
			}
		})
	}
}

// wantConvergence checks that enough of the cases put the feed to the test.
func wantConvergence(t *testing.T, cases []twin.Counts) {
	t.Helper()
	var total twin.Counts
	var passedOver, telling int
	for _, c := range cases {
		if total.Add(c); c.Calls == 0 {
			passedOver++
		} else if c.Converged > 0 {
			telling++
		}
	}
	t.Logf("%d cases, %d passed over, %d in which a cached answer changed; %+v", len(cases), passedOver, telling, total)
	// A few that -run has picked prove nothing either way.
	if len(cases) >= 5 && (passedOver > 1+len(cases)/20 || telling < len(cases)/4 || total.Uncovered > 1+len(cases)/10) {
		t.Error("too few cases had a covered, cached result go stale, so the run shows little")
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
