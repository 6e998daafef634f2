package pg

import (
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
)

// A program that inlines its literals sends a new text every time. Such a text
// is not lexed: it is compared with an earlier one of the same outline, and if
// they differ only in their lifted literals, it takes that one's form.

// A blank is where a lifted literal is, in the text that a form was made from.
type blank struct {
	token
	negative bool // a minus sign comes before it
}

// A sourceKey is a text, or else an outline.
type sourceKey struct {
	text    string
	outline uint64
}

// recent is a session's last short statement. A loop often sends it again, and then finds it without hashing.
type recent struct {
	source   *source // one that was lexed
	key      compiledKey
	compiled *compiled
}

const maxRecent = 1 << 10

func (s *session) source(text string) *source {
	switch last := s.recent.source; {
	case last == nil:
	case last.text == text:
		return last
	case last.refillable:
		if src := last.refill(text); src != nil {
			return src
		}
	}
	src, lexed := s.dialect.findSource(text)
	if len(lexed.text) <= maxRecent {
		s.recent.source = lexed
	}
	return src
}

func (d *Dialect) source(text string) *source {
	s, _ := d.findSource(text)
	return s
}

// findSource also returns the source whose form the text has.
func (d *Dialect) findSource(text string) (s, lexed *source) {
	if s = d.sources.Get(sourceKey{text: text}); s != nil {
		return s, s
	}
	kin := sourceKey{outline: outline(text)}
	lexed = d.sources.Get(kin)
	if s = lexed.refill(text); s != nil {
		return s, lexed
	}
	s = newSource(text)
	d.sources.Put(sourceKey{text: text}, s, s.size())
	if s.refillable {
		d.sources.Put(kin, s, s.size())
	}
	return s, s
}

// outline hashes a text without what look like its literals. It is only a
// guess at which text to compare it with, and is never 0.
func outline(text string) (hash uint64) {
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\'':
			for i++; i < len(text) && (text[i] != '\'' || strings.HasPrefix(text[i:], "''")); i++ {
				if text[i] == '\'' {
					i++
				}
			}
		case isDigit(c) && (i == 0 || !isWordPart(text[i-1])):
			for i+1 < len(text) && (isDigit(text[i+1]) || text[i+1] == '.') {
				i++
			}
		default:
			hash = hash*31 + uint64(c)
		}
	}
	return hash<<1 | 1
}

// interchangeable reports whether a plain literal can take the place of another
// of its kind, and leave all else that is known of the text as it is. The lexer
// looks no further than the first byte of the next token, and there tells only a
// digit or a quote from other bytes.
func interchangeable(literal string) bool {
	return isDigit(literal[0]) || literal[0] == '\'' && !strings.Contains(literal, `\`) && utf8.ValidString(literal)
}

// fit calls each with the literal that text has in each blank, and reports
// whether text is otherwise the same as the model.
func (f *form) fit(text string, each func(b blank, literal string)) bool {
	t := tokens{text: text}
	at, from := 0, int32(0)
	for _, b := range f.blanks {
		between := f.model[from:b.start]
		if at += len(between); at >= len(text) || text[at-len(between):at] != between {
			return false
		}
		kind, end := t.scan(at)
		if kind != b.kind || t.odd || !interchangeable(text[at:end]) {
			return false
		}
		each(b, text[at:end])
		at, from = end, b.end
	}
	return text[at:] == f.model[from:]
}

// refill returns what newSource would, or nil if text does not fit the form of s, which may be nil.
func (s *source) refill(text string) *source {
	if s == nil || len(text) > maxParsedBytes {
		return nil
	}
	filled := &source{form: s.form, text: text, datelike: s.fixedDatelike, clauses: s.clauses}
	filled.clauses.stars = slices.Clone(s.clauses.stars)
	fits := s.fit(text, func(b blank, literal string) {
		filled.datelike = filled.datelike || b.kind == plainString && hasDigit(literal)
		filled.clauses.shift(&s.clauses, int(b.end), len(literal)-int(b.end-b.start))
	})
	if !fits {
		return nil
	}
	return filled
}

// shift moves the places that were at or after an offset in model.
func (c *clauses) shift(model *clauses, offset, by int) {
	move := func(place *int, was int) {
		if was >= offset {
			*place += by
		}
	}
	move(&c.where, model.where)
	move(&c.returning, model.returning)
	move(&c.end, model.end)
	for i, was := range model.stars {
		move(&c.stars[i], was)
	}
}

// literals returns the lifted ones, as plan.Datum values.
func (s *source) literals() []any {
	if s.lifted != nil || len(s.blanks) == 0 {
		return s.lifted
	}
	values := make([]any, 0, len(s.blanks))
	s.fit(s.text, func(b blank, literal string) { values = append(values, b.value(literal)) })
	return values
}

func (b blank) value(literal string) any {
	switch {
	case b.kind == plainString:
		return unquote(literal)
	case b.negative:
		// The sign is kept with the number; compiler.constant uses it only if the
		// parser took it as one.
		return plan.Number("-" + literal)
	default:
		return plan.Number(literal)
	}
}

func hasDigit(s string) bool {
	for i := range len(s) {
		if isDigit(s[i]) {
			return true
		}
	}
	return false
}
