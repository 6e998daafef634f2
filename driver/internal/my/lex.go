package my

import (
	"encoding/hex"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/hint"
)

// A lexMode is the part of sql_mode that decides where a token ends.
type lexMode struct{ ansiQuotes, plainBackslash bool }

func lexModeOf(sqlMode string) lexMode {
	return lexMode{hasMode(sqlMode, "ANSI_QUOTES"), hasMode(sqlMode, "NO_BACKSLASH_ESCAPES")}
}

func hasMode(sqlMode string, names ...string) bool {
	return slices.ContainsFunc(strings.Split(sqlMode, ","), func(mode string) bool { return slices.Contains(names, mode) })
}

type tokenKind uint8

const (
	symbol tokenKind = iota
	identifier
	literal
	argument
	variable
)

type token struct {
	kind tokenKind
	text string // of an identifier, without its quotes
	// key is a symbol, or in lower case a word that may be a keyword.
	key        string
	index      int // of a literal or an argument, among its kind
	start, end int
}

// tokens are a text as the server would split it. The parser's own lexer knows
// nothing of sql_mode, and takes // for a comment.
type tokens struct {
	list      []token
	literals  []any // as plan.Datum.Value
	arguments int
	hints     hint.Hints
	hintErr   error
	// trailed is set if a comment follows the last semicolon. The server answers it as a statement.
	trailed bool
	// odd says why the server may see other tokens than these, if it may.
	odd string
}

func (t *tokens) at(i int) token {
	if i < 0 || i >= len(t.list) {
		return token{}
	}
	return t.list[i]
}

func (t *tokens) is(i int, keys ...string) bool { return slices.Contains(keys, t.at(i).key) }

func (t *tokens) has(keys ...string) bool {
	return slices.ContainsFunc(t.list, func(tok token) bool { return slices.Contains(keys, tok.key) })
}

// closing returns the index of the bracket that matches the one at i.
func (t *tokens) closing(i int) int {
	for depth := 0; i < len(t.list); i++ {
		if depth += nesting(t.list[i].key); depth == 0 {
			break
		}
	}
	return i
}

func nesting(key string) int {
	switch key {
	case "(":
		return 1
	case ")":
		return -1
	default:
		return 0
	}
}

// part returns some of the tokens, which keep their indexes.
func (t *tokens) part(from, to int) *tokens {
	part := *t
	part.list = t.list[from:to]
	return &part
}

func (t *tokens) statements() (all []*tokens) {
	from := 0
	for i := range len(t.list) + 1 {
		if i == len(t.list) || t.list[i].key == ";" {
			all, from = append(all, t.part(from, i)), i+1
		}
	}
	return all
}

type lexer struct {
	tokens
	lexMode
	text string
	pos  int
}

func lex(text string, mode lexMode) *tokens {
	l := lexer{text: text, lexMode: mode}
	for l.pos < len(text) && l.odd == "" {
		start := l.pos
		l.next()
		if n := len(l.list); n > 0 && l.list[n-1].end == 0 {
			l.list[n-1].start, l.list[n-1].end = start, l.pos
		}
	}
	if n := len(l.list); l.is(n-1, ";") {
		l.list, l.trailed = l.list[:n-1], strings.TrimSpace(text[l.list[n-1].end:]) != ""
	}
	return &l.tokens
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func isWordByte(c byte) bool {
	return 'a' <= c|0x20 && c|0x20 <= 'z' || isDigit(c) || c == '_' || c == '$' || c >= 0x80
}

func isASCII(s string) bool { return !strings.ContainsFunc(s, func(r rune) bool { return r >= 0x80 }) }

func (l *lexer) peek(ahead int) byte {
	if i := l.pos + ahead; i >= 0 && i < len(l.text) {
		return l.text[i]
	}
	return 0
}

func (l *lexer) span(in func(byte) bool) string {
	start := l.pos
	for l.pos < len(l.text) && in(l.text[l.pos]) {
		l.pos++
	}
	return l.text[start:l.pos]
}

var operators = []string{"<=>", "->>", "->", "<=", ">=", "<>", "!=", "<<", ">>", "&&", "||", ":="}

func (l *lexer) next() {
	rest, c := l.text[l.pos:], l.text[l.pos]
	qualified := l.peek(-1) == '.' && l.is(len(l.list)-1, ".")
	switch {
	case c == ' ' || '\t' <= c && c <= '\r':
		l.pos++
	case c == '#' || strings.HasPrefix(rest, "--") && (l.peek(2) <= ' ' || l.peek(2) == 0x7f):
		l.addHints(l.span(func(c byte) bool { return c != '\n' && c != 0 }))
	case strings.HasPrefix(rest, "/*"):
		l.comment(rest)
	case c == '`' || c == '"' && l.ansiQuotes:
		l.list = append(l.list, token{kind: identifier, text: l.quoted(false)})
	case c == '\'' || c == '"':
		l.addLiteral(l.quoted(!l.plainBackslash))
	case !qualified && (isDigit(c) || c == '.' && isDigit(l.peek(1)) && !l.followsName()):
		l.number()
	case isWordByte(c):
		l.word(qualified)
	case c == '?':
		l.list = append(l.list, token{kind: argument, index: l.arguments})
		l.pos, l.arguments = l.pos+1, l.arguments+1
	case c == '@':
		name := l.span(func(c byte) bool { return c == '@' })
		name += l.span(func(c byte) bool { return isWordByte(c) || c == '.' })
		l.list = append(l.list, token{kind: variable, text: strings.ToLower(name)})
	case strings.IndexByte("(),;.*+-/%^~&|<>=!:", c) >= 0:
		key := rest[:1]
		if i := slices.IndexFunc(operators, func(op string) bool { return strings.HasPrefix(rest, op) }); i >= 0 {
			key = operators[i]
		}
		l.list, l.pos = append(l.list, token{key: key}), l.pos+len(key)
	default:
		l.odd = "a character that is out of place"
	}
}

func (l *lexer) followsName() bool {
	return l.at(len(l.list)-1).kind == identifier && (isWordByte(l.peek(-1)) || l.peek(-1) == '`' || l.peek(-1) == '"')
}

func (l *lexer) addHints(comment string) {
	if err := l.hints.AddComment(comment); err != nil {
		l.hintErr = err
	}
}

func (l *lexer) comment(rest string) {
	body, _, closed := strings.Cut(rest[2:], "*/")
	l.pos += len("/**/") + len(body)
	lower := strings.ToLower(body)
	code, executable := strings.CutPrefix(strings.TrimPrefix(lower, "m"), "!")
	switch words := strings.Fields(strings.TrimLeft(code, "0123456789")); {
	case !closed:
		l.odd = "a comment that does not end"
	case executable && slices.ContainsFunc(words, func(w string) bool { return !selectOptions[w] }):
		l.odd = "an executable comment"
	case executable:
		l.hints.Bypass = l.hints.Bypass || slices.Contains(words, "sql_no_cache")
	case strings.HasPrefix(body, "+") && strings.Contains(lower, "set_var"):
		l.odd = "SET_VAR"
	default:
		l.addHints(body)
	}
}

var escapes = map[byte]string{'0': "\x00", 'b': "\b", 'n': "\n", 'r': "\r", 't': "\t", 'Z': "\x1a", '%': `\%`, '_': `\_`}

func (l *lexer) quoted(escaping bool) string {
	var value strings.Builder
	quote := l.text[l.pos]
	for l.pos++; l.pos < len(l.text); l.pos++ {
		c := l.text[l.pos]
		switch {
		case c == quote && l.peek(1) != quote:
			l.pos++
			return value.String()
		case c == quote:
			l.pos++
		case c == '\\' && escaping:
			l.pos++
			if c = l.peek(0); escapes[c] != "" {
				value.WriteString(escapes[c])
				continue
			}
		}
		value.WriteByte(c)
	}
	l.odd = "a quotation that does not end"
	return ""
}

func (l *lexer) addLiteral(value any) {
	// A prefix such as DATE or _binary gives it another type or collation.
	last := len(l.list) - 1
	if _, isText := value.(string); isText && (l.is(last, "date", "time", "timestamp") || introducers[l.at(last).key]) {
		l.list, value = l.list[:last], plan.Unknown{}
	}
	l.list = append(l.list, token{kind: literal, index: len(l.literals)})
	l.literals = append(l.literals, value)
}

func (l *lexer) number() {
	start := l.pos
	l.span(isDigit)
	if l.peek(0) == '.' {
		l.pos++
		l.span(isDigit)
	}
	if signed := l.peek(1) == '+' || l.peek(1) == '-'; l.peek(0)|0x20 == 'e' && (isDigit(l.peek(1)) || signed && isDigit(l.peek(2))) {
		l.pos += 2
		l.span(isDigit)
	}
	switch spelling := l.text[start:l.pos]; {
	case !isWordByte(l.peek(0)):
		l.addLiteral(plan.Number(spelling))
	case strings.Trim(spelling, "0123456789") != "":
		l.odd = "a number that runs into a word"
	default:
		l.pos = start
		l.word(false)
	}
}

// A hexadecimal literal is bytes beside a string, and a number beside a number.
type hexadecimal string

func (l *lexer) word(qualified bool) {
	text := l.span(isWordByte)
	tok := token{kind: identifier, text: text}
	if !qualified && isASCII(text) && (l.peek(0) != '.' || !isWordByte(l.peek(1))) {
		tok.key = strings.ToLower(text)
	}
	switch quoted := l.peek(0) == '\''; {
	case quoted && tok.key == "x":
		bytes, _ := hex.DecodeString(l.quoted(false)) // or else the server rejects it
		l.addLiteral(hexadecimal(bytes))
	case quoted && (tok.key == "b" || tok.key == "n"):
		l.quoted(!l.plainBackslash)
		l.addLiteral(plan.Unknown{})
	case !qualified && len(text) > 2 && (text[:2] == "0x" && strings.Trim(text[2:], "0123456789abcdefABCDEF") == "" ||
		text[:2] == "0b" && strings.Trim(text[2:], "01") == ""):
		l.addLiteral(plan.Unknown{})
	default:
		l.list = append(l.list, tok)
	}
}
