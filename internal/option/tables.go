package option

import (
	"path"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// Listed reports whether cache_tables admits a table.
func Listed(o *sqlcache.Options, schema, name string) bool {
	return len(o.Tables) == 0 || matches(o.Tables, schema, name)
}

// Excluded reports whether cache_exclude names a table or view.
func Excluded(o *sqlcache.Options, schema, name string) bool { return matches(o.Exclude, schema, name) }

// matches ignores case and quotes, so that an exclusion is hard to misspell.
func matches(patterns []string, schema, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		pattern = strings.ToLower(strings.ReplaceAll(pattern, `"`, ""))
		subject := name
		if strings.Contains(pattern, ".") {
			subject = schema + "." + name
		}
		ok, _ := path.Match(pattern, strings.ToLower(subject))
		return ok
	})
}
