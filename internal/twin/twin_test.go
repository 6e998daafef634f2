package twin

import (
	"errors"
	"strings"
	"testing"
	"time"

	_ "modernc.org/sqlite"
)

// bareTwins are alike but for $DIR, which ends in 1 on one side and 2 on the other.
func bareTwins(t *testing.T) *Twins {
	tw := SQLite(t)
	tw.cachedDriver = tw.bareDriver
	return tw
}

func parseOne(t *testing.T, steps string) Case {
	t.Helper()
	cases, err := Parse("== case\n" + steps)
	if err != nil {
		t.Fatal(err)
	}
	return cases[0]
}

func TestRunSeesEachKindOfDifference(t *testing.T) {
	const side = "substr('$DIR', -1) + 0"
	for _, c := range []struct {
		name, steps string
		differs     bool
	}{
		{"value", "query: SELECT " + side + " AS n", true},
		{"Go type", "query: SELECT 0 AS n UNION ALL SELECT iif(" + side + " = 1, 1, 1.0)", true},
		{"column name", `query: SELECT 1 AS "$DIR"`, true},
		{"order", "query: SELECT id FROM t ORDER BY id = " + side, true},
		{"count", "exec: DELETE FROM t WHERE id <= " + side, true},
		{"error", "query: SELECT abs(-9223372036854775806 - (" + side + ")) > 0 AS n", true},
		{"no hit", "warm: SELECT v FROM t", true},
		{"no change", "differs: SELECT v FROM t", true},
		{"order that was not asked for", "query: SELECT id FROM (SELECT id FROM t ORDER BY id = " + side + " LIMIT 9)", false},
		{"the same error", "query: SELECT missing FROM t", false},
	} {
		t.Run(c.name, func(t *testing.T) {
			_, err := bareTwins(t).Run(t.Context(), parseOne(t, c.steps))
			if _, differs := errors.AsType[*Difference](err); differs != c.differs || !differs && err != nil {
				t.Errorf("got %v; want a difference: %t", err, c.differs)
			}
		})
	}
}

func TestShrinkKeepsOnlyWhatMatters(t *testing.T) {
	const (
		noise = "exec: UPDATE t SET grp = grp + 1\nb query: SELECT grp FROM t\n"
		cause = "exec: UPDATE t SET v = '$DIR' WHERE id = ? <- [2]\n"
		read  = "b query: SELECT v FROM t\n"
	)
	tw := bareTwins(t)
	c := parseOne(t, strings.Repeat(noise, 5)+cause+strings.Repeat(noise, 5)+read+noise)
	_, err := tw.Run(t.Context(), c)
	d, ok := errors.AsType[*Difference](err)
	if !ok {
		t.Fatalf("got %v; want a difference", err)
	}
	if shrunk, _ := tw.Shrink(t.Context(), c, d, time.Minute); shrunk.String() != "== case\n"+cause+read {
		t.Errorf("shrunk to:\n%v", shrunk)
	}
}

func TestParseNamesTheBadLine(t *testing.T) {
	for _, script := range []string{
		"\nread: SELECT 1",
		"== case\nraed: SELECT 1",
		"== case\nz read: SELECT 1",
		"== case\nread: SELECT ? <- [1",
		"== case\n" + `read: SELECT ? <- [{"colour": 1}]`,
	} {
		if _, err := Parse(script); err == nil || !strings.HasPrefix(err.Error(), "line 2:") {
			t.Errorf("Parse(%q) = %v; want an error at line 2", script, err)
		}
	}
}
