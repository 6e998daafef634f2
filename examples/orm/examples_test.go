package orm

import (
	"context"
	"os"
	"strings"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

func TestExamples(t *testing.T) {
	for name, example := range map[string]func(context.Context, string) (string, error){
		"GORM": GORM, "sqlx": Sqlx, "bun": Bun, "sqlc": Sqlc, "goose": Goose, "otelsql": Otelsql,
	} {
		t.Run(name, func(t *testing.T) {
			want := "found Ann; hits: 2"
			if name == "goose" {
				want = "found ANN; hits: 4"
			}
			if got, err := example(t.Context(), pgtest.New(t).DSN()); err != nil || got != want {
				t.Errorf("got %q, %v; want %q", got, err, want)
			}
		})
	}
}

// At any other version, sqlcache would be compiled again, and tested on code that it is not built with.
func TestSharedDependenciesHaveSqlcachesVersions(t *testing.T) {
	ours := requirements(t, "go.mod")
	for module, want := range requirements(t, "../../go.mod") {
		if got, ok := ours[module]; ok && got != want {
			t.Errorf("%s is at %s here, and %s in sqlcache", module, got, want)
		}
	}
}

func requirements(t *testing.T, path string) map[string]string {
	text, err := os.ReadFile(path)
	check(t, err)
	versions := map[string]string{}
	for line := range strings.Lines(string(text)) {
		if words := strings.Fields(line); line[0] == '\t' && len(words) > 1 {
			versions[words[0]] = words[1]
		}
	}
	return versions
}
