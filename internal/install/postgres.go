package install

import (
	"embed"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"text/template"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

//go:embed sql/*.sql
var scripts embed.FS

var templates = sync.OnceValue(func() *template.Template { return template.Must(template.ParseFS(scripts, "sql/*.sql")) })

// blanks are what the scripts leave open.
type blanks struct {
	Feed             sqlcache.Feed
	Logical, Markers bool
	// These are the constants of the same names.
	Marked, Unmarked, StillInUse string
	Version                      int
	Grant, Exclude               string // arrays, in SQL, or empty
	Only                         string // the same
	// Privileged says what to do about a missing privilege.
	Privileged string
}

// Postgres returns one statement that does all of an install or none of it. Its
// errors have a hint that says what to run, and its notices say what it did.
func Postgres(r Request) string {
	if r.onlyMarks() {
		return script("install_markers.sql", blanks{})
	}
	patterns := make([]string, len(r.Exclude))
	for i, pattern := range r.Exclude {
		patterns[i] = tableRegexp(pattern)
	}
	b := blanks{
		Feed: sqlcache.FeedTriggers, Markers: r.Markers, Grant: textArray(r.Grant),
		Privileged: "Run this as a superuser, or as the owner of the database and of each table that --exclude does not name.",
	}
	if r.Exclude != nil {
		b.Exclude = textArray(patterns)
	}
	if r.Only != nil {
		b.Only = textArray(r.Only)
	}
	if r.Feed == sqlcache.FeedLogical {
		b.Feed, b.Logical, b.Privileged = r.Feed, true, "Run this as a superuser."
	}
	return script("install.sql", b)
}

// PostgresUninstall is like Postgres. With no feed, it removes both, and the markers.
func PostgresUninstall(feed sqlcache.Feed) string {
	if feed != sqlcache.FeedTriggers && feed != sqlcache.FeedLogical {
		feed = ""
	}
	return script("uninstall.sql", blanks{Feed: feed, Privileged: "Run this as the role that installed the feed, or as a superuser."})
}

func script(name string, b blanks) string {
	b.Version, b.Marked, b.Unmarked, b.StillInUse = Version, Marked, Unmarked, StillInUse
	var text strings.Builder
	if err := templates().ExecuteTemplate(&text, name, b); err != nil {
		panic(err) // the templates are fixed
	}
	return strings.TrimSpace(text.String()) + "\n"
}

// tableRegexp matches "schema.name" as cache_exclude's pattern would.
func tableRegexp(pattern string) string {
	pattern = strings.ReplaceAll(pattern, `"`, "")
	if !strings.Contains(pattern, ".") {
		pattern = "*." + pattern
	}
	return "^" + strings.NewReplacer(`\*`, ".*", `\?`, ".", `\[`, "[", `\]`, "]").Replace(regexp.QuoteMeta(pattern)) + "$"
}

// textArray spells out anything that could end the string, or the quoting around it.
func textArray(items []string) string {
	quoted := make([]string, len(items))
	for i, item := range items {
		var b strings.Builder
		for _, r := range item {
			if r < ' ' || r == 0x7f || strings.ContainsRune(`'\$`, r) {
				fmt.Fprintf(&b, `\x%02x`, r)
			} else {
				b.WriteRune(r)
			}
		}
		quoted[i] = "E'" + b.String() + "'"
	}
	return "ARRAY[" + strings.Join(quoted, ", ") + "]::pg_catalog.text[]"
}
