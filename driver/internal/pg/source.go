package pg

import (
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/hint"
)

// A source is what the lexer alone can tell of a statement's text.
type source struct {
	*form
	text   string
	lifted []any // the values of its literals; nil if it has taken another text's form
	// datelike is set if some string has a digit in it.
	datelike bool
	clauses  clauses
}

// A form is the part of a source that does not depend on its lifted literals.
type form struct {
	model  string // the text that it was made from
	blanks []blank
	// refillable is set if other texts may take it.
	refillable bool
	// shape is the text without its comments and lifted literals. Texts of one
	// shape share an analysis.
	shape   string
	hints   hint.Hints
	hintErr error
	// nameless is set if analysing it needs no catalog and no identity.
	// startsNameless is set if that holds of its first statement.
	nameless, startsNameless bool
	// selects is set if it is a single statement that starts like a query.
	selects bool
	// copies is set if it starts with COPY.
	copies bool
	// locks is set if it starts with LOCK.
	locks bool
	// escapes is set if it reads differently without standard_conforming_strings.
	escapes bool
	// fixedDatelike is source.datelike, of the strings that are not lifted.
	fixedDatelike bool
	redacted      dialect.Redaction
}

// clauses are the places in a single statement's text that a rewrite needs.
type clauses struct {
	where, returning int   // offsets of the outermost keywords, or 0
	stars            []int // of each bare * after RETURNING
	end              int   // of the last token
}

const (
	liftedString = "'"
	liftedNumber = "0#"
)

func newSource(text string) *source {
	t := lex(text)
	s := &source{text: text, form: &form{model: text, nameless: true, copies: t.is(0, "copy"), locks: t.is(0, "lock")}}
	for _, comment := range t.comments {
		if err := s.hints.AddComment(comment); err != nil {
			s.hintErr = err
		}
	}
	starts := statementStarts(t)
	for _, i := range starts {
		s.nameless = s.nameless && isNameless(t, i)
	}
	s.startsNameless = len(starts) > 0 && isNameless(t, starts[0])
	s.selects = len(starts) == 1 && t.is(starts[0], "select", "with", "values", "table", "(")
	if tooLong(t) {
		s.shape, s.escapes = "\x00"+text, strings.Contains(text, `\`)
		return s
	}

	s.clauses = findClauses(t)
	s.lift(t)
	return s
}

// lift takes the literals out of the text, which leaves its shape.
func (s *source) lift(t *tokens) {
	var shape strings.Builder
	shape.Grow(len(t.text) + len(t.list))
	refillable := !t.odd && utf8.ValidString(t.text)
	if !refillable {
		shape.WriteByte(0) // it will not be parsed, though others of its tokens would
	}
	for i, lifted := range liftable(t) {
		raw, kind := t.raw(i), t.list[i].kind
		s.escapes = s.escapes || kind == plainString && strings.Contains(raw, `\`)
		if (kind == plainString || kind == otherString) && hasDigit(raw) {
			s.datelike, s.fixedDatelike = true, s.fixedDatelike || !lifted
		}
		if lifted {
			b := blank{t.list[i], t.is(i-1, "-")}
			s.blanks, s.lifted, refillable = append(s.blanks, b), append(s.lifted, b.value(raw)), refillable && interchangeable(raw)
			if raw = liftedNumber; kind == plainString {
				raw = liftedString
			}
		}
		shape.WriteString(raw)
		shape.WriteByte(' ')
	}
	s.shape, s.refillable = shape.String(), refillable && len(s.blanks) > 0
}

func (s *source) size() int { return 384 + len(s.text) + 2*len(s.shape) + 80*len(s.blanks) }

// statementStarts returns the first token of each statement, as far as tokens can tell.
func statementStarts(t *tokens) (starts []int) {
	for i := range t.list {
		if !t.is(i, ";") && (i == 0 || t.is(i-1, ";")) {
			starts = append(starts, i)
		}
	}
	return starts
}

// isNameless must hold of every statement that PostgreSQL runs without taking a
// snapshot: a query of ours before one of those would make a later SET
// TRANSACTION ISOLATION LEVEL fail.
func isNameless(t *tokens, i int) bool {
	if t.is(i, "create") {
		return !t.is(i+1, "temp", "temporary", "local", "global")
	}
	return t.is(i, "begin", "start", "commit", "end", "rollback", "abort", "savepoint", "release",
		"set", "reset", "show", "lock", "discard", "listen", "unlisten", "notify", "fetch", "move", "close",
		"checkpoint", "prepare", "deallocate", "vacuum", "analyze", "analyse", "reindex", "cluster",
		"alter", "grant", "revoke", "comment", "do")
}

// liftable says, for each token, whether it is a literal whose value has no
// bearing on the analysis.
func liftable(t *tokens) []bool {
	lifted := make([]bool, len(t.list))
	if t.odd || !t.is(0, "select", "with", "insert", "update", "delete", "(") {
		return lifted
	}
	positional := false // a number here may be an output's position
	for i, tok := range t.list {
		switch tok.kind {
		case word:
			positional = positional || t.is(i, "by")
		case plainString:
			lifted[i] = !t.is(i-1, "(") || t.name(i-2) != "current_setting" && t.name(i-2) != "set_config"
		case plainNumber:
			lifted[i] = (!positional || !t.is(i-1, "by", ",", "(")) && !t.is(i-2, "float")
		default:
		}
	}
	return lifted
}

func findClauses(t *tokens) (c clauses) {
	depth := 0
	for i, tok := range t.list {
		switch {
		case t.is(i, ";"):
			continue
		case t.is(i, "("):
			depth++
		case t.is(i, ")"):
			depth--
		case depth > 0:
		case t.isKeyword(i, "where"):
			c.where = int(tok.start)
		case t.isKeyword(i, "returning"):
			c.returning = int(tok.start)
		case c.returning > 0 && t.is(i, "*") && t.is(i-1, "returning", ","):
			c.stars = append(c.stars, int(tok.start))
		}
		c.end = int(tok.end)
	}
	return c
}

func (s *source) redact() string {
	t := lex(s.text)
	var r dialect.Redactor
	for i, tok := range t.list {
		if r.Add(t.raw(i), int(tok.end), tok.kind >= plainString && tok.kind <= otherNumber); tok.kind == plainString && strings.HasSuffix(t.raw(i), `\'`) {
			return r.String() + " …" // the string may go on
		}
	}
	return r.String()
}

// constants finds the literals and parameters of a text by their offsets, which
// is how the parser's tree refers to them.
type constants struct {
	tokens *tokens
	index  map[int32]int // of the token at an offset
	slots  map[int]int   // of each lifted token among source.literals
	uses   map[int]int   // of each parameter
}

func newConstants(t *tokens) *constants {
	c := &constants{tokens: t, index: map[int32]int{}, slots: map[int]int{}, uses: map[int]int{}}
	for i, lifted := range liftable(t) {
		switch tok := t.list[i]; {
		case tok.kind == parameter:
			n, _ := strconv.Atoi(t.raw(i)[1:])
			c.uses[n]++
		case tok.kind >= plainString && tok.kind <= otherNumber, t.is(i, "-"):
			c.index[tok.start] = i
		}
		if lifted {
			c.slots[i] = len(c.slots)
		}
	}
	return c
}

// literal says where the value of the string or number at an offset is to be
// found: in a slot, or else in the tree. ok is false if in neither.
func (c *constants) literal(offset int32) (slot *plan.Slot, ok bool) {
	i, found := c.index[offset]
	signed := c.tokens.is(i, "-")
	if signed {
		i++
	}
	if kind := c.tokens.at(i).kind; !found || signed && kind != plainNumber {
		return nil, false
	}
	n, lifted := c.slots[i]
	if !lifted {
		return nil, true
	}
	// In "a - 1" the slot holds -1, but the tree has the constant 1.
	return &plan.Slot{Index: n}, signed || c.tokens.at(i).kind == plainString || !c.tokens.is(i-1, "-")
}
