package my

import (
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/hint"
)

// A source is what a text says by itself. It is immutable.
type source struct {
	text string
	mode lexMode
	// shape is the tokens without the literals' values. Texts of one shape share an analysis.
	shape     string
	literals  []any
	arguments int
	hints     hint.Hints
	hintErr   error
	redaction dialect.Redaction

	trailed bool // as in tokens
	// nameless is set if what it does depends on no table or function.
	nameless bool
	// modal is set if its tokens depend on sql_mode or the character set.
	modal bool
	// diagnoses is set if it asks about the statement before it, so that nothing of ours may come between.
	diagnoses bool
	ends      bool // it is COMMIT or ROLLBACK
}

type sourceKey struct {
	mode lexMode
	text string
}

func newSource(text string, mode lexMode) *source {
	t := lex(text, mode)
	s := &source{text: text, mode: mode, literals: t.literals, arguments: t.arguments, hints: t.hints, hintErr: t.hintErr, trailed: t.trailed}
	s.hints.Bypass = s.hints.Bypass || t.has("sql_no_cache")
	s.modal = strings.ContainsAny(text, `"\`) || !isASCII(text)
	s.shape = t.odd + "\x00" + t.spell()
	s.diagnoses = t.has("found_rows", "row_count") || t.is(0, "get") || t.is(0, "show") && t.has("warnings", "errors") ||
		slices.ContainsFunc(t.list, func(tok token) bool {
			return tok.kind == variable && (strings.HasSuffix(tok.text, "warning_count") || strings.HasSuffix(tok.text, "error_count"))
		})
	if t.odd == "" && !t.has(";") {
		s.nameless = !t.has("(", "select") && t.is(0, "begin", "start", "commit", "rollback", "savepoint", "release", "set", "use", "show", "xa") ||
			t.is(0, "alter", "drop", "rename", "grant", "revoke") || t.is(0, "create") && !t.has("temporary")
		s.ends = t.is(0, "commit", "rollback") && !t.has("to")
	}
	return s
}

// spell returns the tokens with a mark in place of each constant.
func (t *tokens) spell() string {
	var b strings.Builder
	for i, tok := range t.list {
		if i > 0 {
			b.WriteByte(' ')
		}
		switch {
		case tok.kind == symbol:
			b.WriteString(tok.key)
		case tok.kind == literal:
			b.WriteString("'?'")
		case tok.kind == argument:
			b.WriteString("?")
		case tok.kind == identifier && tok.key == "":
			b.WriteString(quote(tok.text))
		default:
			b.WriteString(tok.text)
		}
	}
	return b.String()
}

func quote(name string) string { return "`" + strings.ReplaceAll(name, "`", "``") + "`" }

func (s *source) redact() string {
	var r dialect.Redactor
	for _, tok := range lex(s.text, s.mode).list {
		r.Add(s.text[tok.start:min(tok.end, len(s.text))], tok.end, tok.kind == literal)
	}
	return r.String()
}

func (s *source) size() int {
	const sourceSize, literalSize = 192, 48
	return sourceSize + 3*len(s.text) + len(s.shape) + literalSize*len(s.literals)
}
