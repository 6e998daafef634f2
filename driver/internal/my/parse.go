package my

import (
	"slices"
	"strconv"
	"strings"

	"github.com/xwb1989/sqlparser"
)

// Limits on what the parser is given.
const (
	maxTokens = 250_000
	maxDepth  = 100
)

// parse returns nil unless the parser takes the tokens, and can be trusted with
// them. It is given a text of our own making, in which every name is quoted and
// every constant is a placeholder.
func (c *compiler) parse(t *tokens) (parsed sqlparser.Statement) {
	sqlMode := c.id.sqlMode
	if c.printed {
		sqlMode = ""
	}
	if len(t.list) > maxTokens || t.odd != "" || hasMode(sqlMode, "HIGH_NOT_PRECEDENCE") && t.has("not") {
		return nil
	}
	var text strings.Builder
	depth := 0
	for i := range t.list {
		word, ok := t.respell(i)
		if word == "||" && hasMode(sqlMode, "PIPES_AS_CONCAT") {
			word = "^" // which binds about as tightly, and is not evaluated either
		}
		if depth += nesting(word); !ok || depth > maxDepth {
			return nil
		}
		text.WriteString(word)
		text.WriteByte(' ')
	}
	c.nodes += len(t.list)
	defer func() { _ = recover() }()                    // parsed is then nil
	parsed, _ = sqlparser.ParseStrictDDL(text.String()) // likewise
	return parsed
}

var castTypes = set("binary char date datetime decimal json nchar signed time unsigned")

// respell returns a token as the parser is to see it, or false if it would be misread.
func (t *tokens) respell(i int) (string, bool) {
	switch tok := t.list[i]; {
	case tok.kind == literal && t.is(i-1, "separator"):
		return "''", true
	case tok.kind == literal && (t.isSize(i) || t.is(i-1, ",") && t.isSize(i-2)):
		return "1", true
	case tok.kind == literal:
		return ":l" + strconv.Itoa(tok.index), true
	case tok.kind == argument:
		return ":a" + strconv.Itoa(tok.index), true
	case tok.kind == variable || t.is(i, "distinctrow", "unique", "xor", "except", "intersect", "with"):
		return "", false // it would take these for names
	case tok.kind == symbol:
		return tok.key, true
	case !isASCII(tok.text) || tok.text == "" || strings.EqualFold(tok.text, "_rowid"):
		return "", false // it may be a column that we would not match
	case selectOptions[tok.key] && (t.is(i-1, "select", "distinct") || selectOptions[t.at(i-1).key]),
		t.is(i, "low_priority", "high_priority"), tok.key == "all" && t.is(i-1, "select"):
		return "", true
	case tok.key == "value" && t.is(i+1, "("):
		return "values", true
	case keywords[tok.key] || t.isKeywordHere(i):
		return tok.key, true
	case t.is(i-1, "select", "distinct") && t.at(i+1).kind == identifier && !keywords[t.at(i+1).key]:
		return "", false // an option that we do not know would be a column, and the real one its alias
	default:
		return quote(tok.text), true
	}
}

func (t *tokens) isSize(i int) bool {
	return t.is(i-1, "(") && castTypes[t.at(i-2).key] && t.is(i-3, "as")
}

// isKeywordHere is for the words that can also be names.
func (t *tokens) isKeywordHere(i int) bool {
	operand := t.at(i-1).kind != symbol && !keywords[t.at(i-1).key] || t.is(i-1, ")", "null", "true", "false")
	switch key := t.list[i].key; key {
	case "end", "escape", "offset":
		return operand
	case "duplicate":
		return t.is(i+1, "key")
	case "cast", "group_concat":
		return t.is(i+1, "(")
	default:
		return castTypes[key] && t.is(i-1, "as") && t.is(i+1, "(", ")", "integer")
	}
}

// sameTables checks the tables that the parser found against those of the tokens.
func sameTables(parsed []name, t *tokens) bool {
	found, ok := t.references()
	spellings := make([][]string, 2)
	for _, n := range parsed {
		spellings[0] = append(spellings[0], n.quoted())
	}
	for _, r := range found {
		spellings[1] = append(spellings[1], r.quoted())
	}
	slices.Sort(spellings[0])
	slices.Sort(spellings[1])
	return ok && slices.Equal(spellings[0], spellings[1])
}

func nameOf(n sqlparser.TableName) name { return name{n.Qualifier.String(), n.Name.String()} }
