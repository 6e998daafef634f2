package driver

import (
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/internal/store"
)

// untraced returns a query's text and encoded arguments as they are keyed. A
// tracer such as otelsql may end each query with a comment in sqlcommenter's form,
//
//	SELECT … /*route='%2Fhome',traceparent='00-4bf9…-01'*/
//
// whose span is new every time. The other fields stay in the key, since a proxy
// may choose a server by them.
func untraced(text string, args []byte) (string, []byte) {
	body, closed := strings.CutSuffix(strings.TrimSuffix(text, ";"), "'*/")
	if !closed {
		return text, args
	}
	open := strings.LastIndex(body, "/*")
	if open < 0 {
		return text, args
	}
	key, traced := args, false
	key = append(key, '#')
	for field := range strings.SplitSeq(body[open+len("/*"):], "',") {
		switch name, value, ok := strings.Cut(field, "='"); {
		case !ok || !isInert(name) || !isInert(value):
			return text, args
		case name == "traceparent" || name == "tracestate":
			traced = true
		default:
			key = append(append(key, field...), ',')
		}
	}
	if !traced {
		return text, args
	}
	return text[:open], append(key, '#')
}

// isInert reports whether s is URL-encoded, and so can end no quotation and be no
// hint. If what looked like a comment began inside a string, that string is thus
// still open at the end, and the query fails whatever its span.
func isInert(s string) bool {
	return !strings.Contains(s, "--") && !strings.ContainsFunc(s, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && !strings.ContainsRune("%+-._~", r)
	})
}

// namesTrace reports whether a column's name holds what the key leaves out.
// SQLite names a column by its text, up to the next token.
func (l *lookup) namesTrace(result *store.Result) bool {
	return len(l.key.Text) < len(l.text) && slices.ContainsFunc(result.Names, func(name string) bool { return strings.Contains(name, "/*") })
}
