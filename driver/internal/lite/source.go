package lite

import (
	"slices"
	"strings"

	"github.com/sqlc-dev/meyer/lexer"
	"github.com/sqlc-dev/meyer/token"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/hint"
)

// A source is what the tokens of a text tell.
type source struct {
	text     string
	hints    hint.Hints
	hintErr  error
	redacted dialect.Redaction

	script   bool // it has several statements
	selects  bool // it is one statement that starts like a query
	tokens   int
	defines  bool     // it may change a schema other than temp's
	alters   bool     // it may change the session's identity
	attaches bool     // or detaches
	targets  []string // of ATTACH, where they are strings
	excludes bool     // it may want the file to itself
	controls bool     // it may begin or end a transaction or a savepoint

	// Of a single statement:
	verb      string
	savepoint *string // named by SAVEPOINT, RELEASE or ROLLBACK TO
}

const sourceSize = 192

type tokens struct {
	text string
	list []token.Token
}

func (t tokens) raw(i int) string {
	if i < 0 || i >= len(t.list) {
		return ""
	}
	return t.text[t.list[i].Pos:t.list[i].End]
}

// word returns token i without quotes, in the case that SQLite compares names in.
func (t tokens) word(i int) string { return fold(unquote(t.raw(i))) }

func unquote(s string) string {
	switch {
	case len(s) < 2:
		return s
	case s[0] == '[':
		return s[1 : len(s)-1]
	case strings.IndexByte("'\"`", s[0]) >= 0:
		return strings.ReplaceAll(s[1:len(s)-1], s[:1]+s[:1], s[:1])
	default:
		return s
	}
}

// fold lowers ASCII letters, and only those.
func fold(s string) string {
	if !strings.ContainsFunc(s, func(r rune) bool { return r >= 'A' && r <= 'Z' }) {
		return s
	}
	b := []byte(s)
	for i, c := range b {
		if c >= 'A' && c <= 'Z' {
			b[i] = c | 0x20
		}
	}
	return string(b)
}

func quoteName(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

func lex(text string) (t tokens, trivia []token.Token) {
	t.text = text
	t.list, trivia = lexer.LexFile(text)
	for n := len(t.list); n > 0 && (t.list[n-1].Kind == token.EOF || t.list[n-1].Kind == token.SEMI); n-- {
		t.list = t.list[:n-1]
	}
	return t, trivia
}

func newSource(text string) *source {
	t, trivia := lex(text)
	s := &source{text: text, tokens: len(t.list), verb: t.word(0)}
	for _, tok := range trivia {
		if err := s.hints.AddComment(text[tok.Pos:tok.End]); err != nil {
			s.hintErr = err
		}
	}
	for i, tok := range t.list {
		if tok.Kind == token.SEMI {
			s.script = true
		} else if i == 0 || t.list[i-1].Kind == token.SEMI {
			s.note(t, i)
		}
	}
	last := len(t.list) - 1
	switch {
	case s.script:
		s.verb = ""
	case s.verb == "select" || s.verb == "with" || s.verb == "values":
		s.selects = true
	case s.verb == "savepoint" || s.verb == "release" || s.verb == "rollback" && (t.word(last-1) == "to" || t.word(last-2) == "to"):
		s.savepoint = new(t.word(last))
	}
	return s
}

// note takes in the statement that starts at token i.
func (s *source) note(t tokens, i int) {
	switch t.word(i) {
	case "select", "with", "values", "insert", "replace", "update", "delete":
	case "begin", "commit", "end", "rollback", "savepoint", "release":
		s.controls = true
	case "attach", "detach":
		if t.word(i+1) == "database" {
			i++
		}
		if strings.HasPrefix(t.raw(i+1), "'") && t.word(i+2) == "as" {
			s.targets = append(s.targets, unquote(t.raw(i+1)))
		}
		s.attaches, s.alters = true, true
	case "explain": // of a pragma, it may take effect all the same
		s.alters = true
	case "pragma":
		s.alters = true
		for _, name := range []string{t.word(i + 1), t.word(i + 3)} {
			s.excludes = s.excludes || name == "journal_mode" || name == "locking_mode"
			s.defines = s.defines || name == "writable_schema" || name == "schema_version" && len(t.list) > i+2
		}
	default:
		temporary := t.word(i) == "create" && (t.word(i+1) == "temp" || t.word(i+1) == "temporary")
		s.defines, s.alters = s.defines || !temporary, true
	}
}

func (s *source) redact() string {
	t, _ := lex(s.text)
	var r dialect.Redactor
	for i, tok := range t.list {
		// In double quotes, what names no column is a string.
		operand := strings.HasPrefix(t.raw(i), `"`) && t.raw(i+1) != "." && slices.Contains([]string{"=", "==", "<>", "!=", "<", "<=", ">", ">=", "like"}, fold(t.raw(i-1)))
		r.Add(t.raw(i), tok.End, operand || slices.Contains([]token.Kind{token.STRING, token.INTEGER, token.FLOAT, token.BLOB, token.QNUMBER, token.ILLEGAL}, tok.Kind))
	}
	return r.String()
}
