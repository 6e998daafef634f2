package option

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A Form is the syntax of an inner driver's DSNs.
type Form uint8

// The forms.
const (
	Postgres Form = iota // a URL, or key=value pairs
	SQLite               // a file's name or URI, then ? and a query
	MySQL                // user:password@net(address)/database, then ? and a query
)

// Split returns dsn without its cache_ options, and otherwise byte for byte,
// and the options with their defaults filled in. Errors quote nothing else of
// the DSN.
func Split(dsn string, form Form) (inner string, opts sqlcache.Options, err error) {
	switch {
	case form == MySQL:
		inner, err = splitMySQL(dsn, &opts)
	case form == Postgres && !strings.HasPrefix(dsn, "postgres://") && !strings.HasPrefix(dsn, "postgresql://"):
		inner, err = splitPairs(dsn, &opts)
	default:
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

var mysqlHead = regexp.MustCompile(`(?s)^(.*@)?[^:/@()]*(\(.*\))?/[^/?]*$`)

// splitMySQL has to find the query first. The inner driver looks after the last
// slash, since a password may hold anything; but so may our values. The query
// starts at the first ? that follows a database, and after which every slash is ours.
func splitMySQL(dsn string, opts *sqlcache.Options) (string, error) {
	foreignSlash := func(pair string) bool { return !isOurs(pair) && strings.Contains(pair, "/") }
	for i, c := range dsn {
		if c == '?' && mysqlHead.MatchString(dsn[:i]) && !slices.ContainsFunc(strings.Split(dsn[i+1:], "&"), foreignSlash) {
			query, err := splitQuery(dsn[i:], opts)
			return dsn[:i] + query, err
		}
	}
	return dsn, nil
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
