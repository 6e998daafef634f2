package pg

import "strings"

// The lexer is ours because it must be cheap, and must cope with any text: it
// runs on every new statement, and guards the parser.

type tokenKind uint8

const (
	word        tokenKind = iota + 1 // a keyword or an unquoted name
	quotedName                       // "name"
	plainString                      // 'text'
	otherString                      // with a prefix, a continuation or dollar quotes
	plainNumber
	otherNumber // with a base or underscores
	parameter
	operator
	punctuation // one character, or :: or ..
)

// A token's zero value lies beyond either end of the text.
type token struct {
	start, end int32
	kind       tokenKind
}

type tokens struct {
	text     string
	list     []token
	comments []string
	// odd is set by what we cannot read: an unclosed quote, or a U&"name".
	odd bool
	// signsEnd is the end of a run of signs, each a token, that has been looked at.
	signsEnd int
}

func isWordStart(c byte) bool { return c|0x20 >= 'a' && c|0x20 <= 'z' || c == '_' || c >= 0x80 }
func isDigit(c byte) bool     { return c >= '0' && c <= '9' }
func isWordPart(c byte) bool  { return isWordStart(c) || isDigit(c) || c == '$' }
func isSpace(c byte) bool     { return c == ' ' || c >= '\t' && c <= '\r' }
func isOperator(c byte) bool  { return strings.IndexByte("+-*/<>=~!@#%^&|`?", c) >= 0 }

func lex(text string) *tokens {
	t := &tokens{text: text, list: make([]token, 0, len(text)/4+1)}
	for i := 0; i < len(text); {
		if isSpace(text[i]) {
			i++
			continue
		}
		if end := t.skipComment(i); end > i {
			t.comments, i = append(t.comments, text[i:end]), end
			continue
		}
		kind, end := t.scan(i)
		t.list, i = append(t.list, token{int32(i), int32(end), kind}), end
	}
	return t
}

// peek returns the byte at i, or 0 past the end.
func (t *tokens) peek(i int) byte {
	if i < len(t.text) {
		return t.text[i]
	}
	return 0
}

func (t *tokens) skip(i int, while func(byte) bool) int {
	for i < len(t.text) && while(t.text[i]) {
		i++
	}
	return i
}

func (t *tokens) skipComment(i int) int {
	if t.text[i] == '-' && t.peek(i+1) == '-' {
		return t.skip(i, func(c byte) bool { return c != '\n' && c != '\r' })
	}
	for depth := 0; i < len(t.text); {
		switch {
		case t.text[i] == '/' && t.peek(i+1) == '*':
			depth, i = depth+1, i+2
		case depth == 0:
			return i
		case t.text[i] == '*' && t.peek(i+1) == '/':
			if depth, i = depth-1, i+2; depth == 0 {
				return i
			}
		default:
			i++
		}
	}
	t.odd = true
	return i
}

func (t *tokens) scan(i int) (kind tokenKind, end int) {
	switch c, next := t.text[i], t.peek(i+1); {
	case c == '\'':
		return t.scanString(i, false)
	case c == '"':
		return quotedName, t.skipQuoted(i, false)
	case next == '\'' && strings.IndexByte("eEbBxX", c) >= 0:
		_, end = t.scanString(i+1, c|0x20 == 'e')
		return otherString, end
	case c|0x20 == 'u' && next == '&' && (t.peek(i+2) == '\'' || t.peek(i+2) == '"'):
		t.odd = t.odd || t.peek(i+2) == '"'
		_, end = t.scan(i + 2)
		return otherString, end
	case isWordStart(c):
		return word, t.skip(i, isWordPart)
	case isDigit(c) || c == '.' && isDigit(next):
		return t.scanNumber(i)
	case c == '$':
		return t.scanDollar(i)
	case c == ':' && next == ':', c == '.' && next == '.':
		return punctuation, i + 2
	case isOperator(c):
		return operator, t.skipOperator(i)
	default:
		return punctuation, i + 1
	}
}

func (t *tokens) skipQuoted(i int, escapes bool) int {
	quote := t.text[i]
	for i++; i < len(t.text); i++ {
		if c := t.text[i]; escapes && c == '\\' || c == quote && t.peek(i+1) == quote {
			i++
		} else if c == quote {
			return i + 1
		}
	}
	t.odd = true
	return len(t.text)
}

// scanString also takes in the strings that continue this one on later lines.
func (t *tokens) scanString(i int, escapes bool) (kind tokenKind, end int) {
	for kind = plainString; ; kind = otherString {
		end = t.skipQuoted(i, escapes)
		for i = t.skip(end, isSpace); t.peek(i) == '-' && t.peek(i+1) == '-'; {
			i = t.skip(t.skipComment(i), isSpace)
		}
		if t.peek(i) != '\'' || !strings.ContainsAny(t.text[end:i], "\r\n") {
			return kind, end
		}
	}
}

func (t *tokens) scanNumber(i int) (kind tokenKind, end int) {
	if end = t.skip(i, isDigit); t.peek(end) == '.' && t.peek(end+1) != '.' {
		end = t.skip(end+1, isDigit)
	}
	if t.peek(end)|0x20 == 'e' {
		digits := end + 1
		if c := t.peek(digits); c == '+' || c == '-' {
			digits++
		}
		if isDigit(t.peek(digits)) {
			end = t.skip(digits, isDigit)
		}
	}
	if isWordStart(t.peek(end)) {
		return otherNumber, t.skip(end, func(c byte) bool { return isWordPart(c) || c == '.' })
	}
	return plainNumber, end
}

func (t *tokens) scanDollar(i int) (kind tokenKind, end int) {
	if isDigit(t.peek(i + 1)) {
		return parameter, t.skip(i+1, isDigit)
	}
	end = t.skip(i+1, func(c byte) bool { return isWordStart(c) || isDigit(c) })
	if t.peek(end) != '$' {
		return punctuation, i + 1
	}
	tag := t.text[i : end+1]
	n := strings.Index(t.text[end+1:], tag)
	if n < 0 {
		t.odd = true
		return otherString, len(t.text)
	}
	return otherString, end + 1 + n + len(tag)
}

// skipOperator follows PostgreSQL: a comment ends an operator, and a trailing
// sign belongs to the operand unless the operator has an unusual character.
func (t *tokens) skipOperator(i int) int {
	end := i + 1
	if i < t.signsEnd {
		return end
	}
	for isOperator(t.peek(end)) && !strings.HasPrefix(t.text[end:], "--") && !strings.HasPrefix(t.text[end:], "/*") {
		end++
	}
	if op := t.text[i:end]; len(op) > 1 && !strings.ContainsAny(op, "~!@#%^&|`?") {
		t.signsEnd = end
		return i + max(1, len(strings.TrimRight(op, "+-")))
	}
	return end
}

func (t *tokens) at(i int) token {
	if i < 0 || i >= len(t.list) {
		return token{}
	}
	return t.list[i]
}

func (t *tokens) raw(i int) string {
	tok := t.at(i)
	return t.text[tok.start:tok.end]
}

// is reports whether token i is one of the given keywords or symbols.
func (t *tokens) is(i int, spellings ...string) bool {
	if i < 0 || i >= len(t.list) {
		return false
	}
	start, end := int(t.list[i].start), int(t.list[i].end)
	for _, s := range spellings {
		if len(s) == end-start && s[0]|0x20 == t.text[start]|0x20 && strings.EqualFold(s, t.text[start:end]) {
			return true
		}
	}
	return false
}

// isKeyword is like is, but not of a word that is used as a column's name or label.
func (t *tokens) isKeyword(i int, spellings ...string) bool {
	return t.is(i, spellings...) && !t.is(i-1, ".", "as")
}

const maxNameLength = 63

// name returns token i as the catalog would spell it, or "" if it is no name.
func (t *tokens) name(i int) string {
	name := t.raw(i)
	switch t.at(i).kind {
	case word:
		name = strings.Map(func(r rune) rune {
			if r >= 'A' && r <= 'Z' {
				return r | 0x20
			}
			return r
		}, name)
	case quotedName:
		name = unquote(name)
	default:
		return ""
	}
	return strings.ToValidUTF8(name[:min(len(name), maxNameLength)], "")
}

// qualifiedName reads the dotted name that starts at token i.
func (t *tokens) qualifiedName(i int) (q qualifiedName, next int) {
	for q.name = t.name(i); t.is(i+1, ".") && t.name(i+2) != ""; i += 2 {
		q.schema, q.name = q.name, t.name(i+2)
	}
	return q, i + 1
}

func unquote(s string) string {
	quote := s[:1]
	return strings.ReplaceAll(strings.TrimSuffix(s[1:], quote), quote+quote, quote)
}

func quoteName(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }
