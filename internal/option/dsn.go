package option

import (
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A Form is the syntax of an inner driver's DSNs.
type Form uint8

// The forms.
const (
	Postgres Form = iota // a URL, or key=value pairs
	SQLite               // a file's name or URI, then ? and a query
)

// Split returns dsn without its cache_ options, and otherwise byte for byte,
// and the options with their defaults filled in. Errors quote nothing else of
// the DSN.
func Split(dsn string, form Form) (inner string, opts sqlcache.Options, err error) {
	if form == Postgres && !strings.HasPrefix(dsn, "postgres://") && !strings.HasPrefix(dsn, "postgresql://") {
		inner, err = splitPairs(dsn, &opts)
	} else {
		inner, err = splitQuery(dsn, &opts)
	}
	if err == nil {
		opts, err = Complete(opts)
	}
	return inner, opts, err
}

func isOurs(name string) bool { return strings.HasPrefix(strings.ToLower(name), "cache_") }

func splitQuery(dsn string, opts *sqlcache.Options) (string, error) {
	base, query, found := strings.Cut(dsn, "?")
	if !found {
		return dsn, nil
	}
	var kept []string
	for pair := range strings.SplitSeq(query, "&") {
		rawName, rawValue, _ := strings.Cut(pair, "=")
		name, err := url.QueryUnescape(rawName)
		if err != nil || !isOurs(name) {
			kept = append(kept, pair)
			continue
		}
		value, err := url.QueryUnescape(rawValue)
		if err != nil {
			return "", fmt.Errorf("sqlcache: the value of %q has a %% that is not followed by two hex digits", name)
		}
		if err := set(opts, name, value); err != nil {
			return "", err
		}
	}
	if len(kept) == 0 {
		return base, nil
	}
	return base + "?" + strings.Join(kept, "&"), nil
}

var (
	pairPattern = regexp.MustCompile(`(?s)^\s*([^\s=]+)\s*=\s*(?:'((?:\\.|[^'\\])*)'|((?:\\.|[^\s'\\])(?:\\.|[^\s\\])*)|$)`)
	escaped     = regexp.MustCompile(`(?s)\\(.)`)
	leadingName = regexp.MustCompile(`^\s*(\w+)`)
)

// splitPairs follows libpq's syntax. It leaves what is not a pair for the inner
// driver to judge: pgx also takes the name of a registered configuration.
func splitPairs(dsn string, opts *sqlcache.Options) (string, error) {
	var kept strings.Builder
	for {
		m := pairPattern.FindStringSubmatch(dsn)
		if m == nil {
			break
		}
		dsn = dsn[len(m[0]):]
		if !isOurs(m[1]) {
			kept.WriteString(m[0])
		} else if err := set(opts, m[1], escaped.ReplaceAllString(m[2]+m[3], "$1")); err != nil {
			return "", err
		}
	}
	if m := leadingName.FindStringSubmatch(dsn); m != nil && isOurs(m[1]) {
		return "", fmt.Errorf("sqlcache: %s: want name=value or name='value'", m[1])
	}
	return kept.String() + dsn, nil
}
