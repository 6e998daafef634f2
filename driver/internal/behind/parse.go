package behind

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/journal"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A parser takes the little of SQL that can be written behind, in any dialect:
//
//	UPDATE table [[AS] alias] SET column = expression, … WHERE condition AND …
//
// It may take more than the database does, which is asked once for each shape.
type parser struct {
	grammar *dialect.Grammar
	tokens  []dialect.Token
	target  *dialect.Target
	now     func() time.Time // by the server's clock
	refusal dialect.Refusal
	// within counts each argument's uses, and alone those in which it is a whole expression.
	within, alone map[int]int

	update
}

// An update is a statement that can be written behind.
type update struct {
	write         journal.Write
	graph         odg.Table
	identify      string // as in dialect.Target
	view          *store.View
	writer        dialect.Identity
	changed       []string
	tested        []string
	pinned        odg.Row // the values that WHERE gives; nil unless those of its key are known
	argumentBytes int
	// commutes is set if it only adds to a row that it finds by key alone.
	commutes bool
	// changes is set if it cannot leave the row as it was.
	changes bool
}

// maxTokens keeps a write small.
const maxTokens = 1000

func (p *parser) refuse(why reason.Reason, detail string) {
	if p.refusal.Reason == "" {
		p.refusal = dialect.Refusal{Reason: why, Detail: detail}
	}
}

func (p *parser) peek(ahead int) dialect.Token {
	if ahead < len(p.tokens) {
		return p.tokens[ahead]
	}
	return dialect.Token{}
}

func is(t dialect.Token, spellings ...string) bool {
	return (t.Kind == dialect.Word || t.Kind == dialect.Symbol) && slices.Contains(spellings, strings.ToLower(t.Text))
}

func isName(t dialect.Token) bool { return t.Kind == dialect.Word || t.Kind == dialect.QuotedName }

func (p *parser) next() dialect.Token {
	t := p.peek(0)
	p.tokens = p.tokens[min(1, len(p.tokens)):]
	return t
}

func (p *parser) take(spellings ...string) bool {
	found := is(p.peek(0), spellings...)
	if found {
		p.next()
	}
	return found
}

// name returns the last two parts of a dotted name. Both are empty if there is none.
func (p *parser) name() (qualifier, name string) {
	for isName(p.peek(0)) {
		if qualifier, name = name, p.next().Name; !p.take(".") {
			return qualifier, name
		}
	}
	return "", ""
}

// table reads as far as SET.
func (p *parser) table() (schema, name string) {
	if len(p.tokens) <= maxTokens && p.take("update") && !is(p.peek(0), "only", "or", "ignore", "low_priority") {
		schema, name = p.name()
	}
	if p.take("as"); isName(p.peek(0)) && !is(p.peek(0), "set") {
		p.next()
	}
	if name == "" || !p.take("set") {
		p.refuse(reason.NotKeyed, "it is not a plain UPDATE of one table")
	}
	return schema, name
}

func (p *parser) column() *dialect.Column {
	_, name := p.name()
	return p.target.Columns[name]
}

// rest reads on from SET.
func (p *parser) rest(arguments int) {
	p.within, p.alone, p.commutes = map[int]int{}, map[int]int{}, true
	p.write.Table, p.write.Graph = p.target.SQL, p.target.Name.Name
	for more := true; more && p.refusal.Reason == ""; more = p.take(",") {
		p.assignment()
	}
	if !p.take("where") {
		p.refuse(reason.NotKeyed, "it has FROM, or no WHERE")
	}
	p.where()
	for p.take(";") {
	}
	if is(p.peek(0), "returning") {
		p.refuse(reason.NotKeyed, "it returns rows")
	} else if len(p.tokens) > 0 {
		p.refuse(reason.NotKeyed, "WHERE is more than columns that equal constants, or are NULL")
	}
	for i := range arguments {
		// The database works out one type for all of an argument's uses.
		if uses := p.within[i]; uses == 0 || uses > 1 && p.alone[i] < uses {
			p.refuse(reason.Argument, "an argument is unused, or used twice")
		}
	}
	p.changed = append(p.changed, p.target.Derived...)
	if slices.ContainsFunc(p.tested, func(name string) bool { return slices.Contains(p.changed, name) }) {
		p.refuse(reason.NotKeyed, "WHERE tests a column that is written")
	}
}

func (p *parser) assignment() {
	col := p.column()
	switch {
	case col == nil || !p.take("=") || slices.Contains(p.changed, col.Name):
		p.refuse(reason.Expression, "SET does not name each column once")
		return
	case col.Tied:
		p.refuse(reason.KeyColumn, col.Name)
	}
	a := journal.Assignment{Column: col.SQL}
	form, values := p.expression(col, &a.To)
	a.Constant = !slices.Contains(form, "column")
	shape := strings.Join(form, " ")
	if shape == "value" {
		p.checkStored(col, values[0])
	}
	if slices.ContainsFunc(values, func(t dialect.Token) bool { return t.Clock }) && (col.Type == nil || !col.Type.Textual()) {
		p.refuse(reason.Expression, "a value such as 'now' or 'today'")
	}
	if col.Exact {
		a.Base, a.Delta = increment(col.SQL, shape, values)
	}
	p.commutes = p.commutes && a.Base == col.SQL
	p.changes = p.changes || a.Delta != 0 && (col.NotNull || a.Base != col.SQL)
	p.write.Set, p.changed = append(p.write.Set, a), append(p.changed, col.Name)
}

// checkStored has a string that may be malformed meet its error at once.
func (p *parser) checkStored(col *dialect.Column, t dialect.Token) {
	const longest = 64 // of any but text
	if t.Kind == dialect.Argument {
		p.alone[t.Index]++
	}
	if text, ok := t.Value.(string); ok && len(text) <= longest && col.Type != nil && !col.Type.Textual() && !col.Type.Operand(datum(t)).Known() {
		p.refuse(reason.Argument, "a string that may not suit "+col.Name)
	}
}

func (p *parser) skip(token string) {
	for more := true; more; {
		more = p.take(token)
	}
}

// where drops brackets, which mean nothing among ANDs.
func (p *parser) where() {
	var equal []string
	for more := true; more && p.refusal.Reason == ""; more = p.take("and") {
		p.skip("(")
		col := p.column()
		if col == nil {
			p.refuse(reason.NotKeyed, "a condition does not start with a column")
			return
		}
		if len(p.tested) > 0 {
			p.write.Where.AddSQL(" AND ")
		}
		if p.write.Where.AddSQL(col.SQL); p.condition(col) {
			equal = append(equal, col.Name)
		}
		p.tested = append(p.tested, col.Name)
		p.skip(")")
	}
	i := slices.IndexFunc(p.target.Keys, func(key []string) bool {
		return !slices.ContainsFunc(key, func(name string) bool { return !slices.Contains(equal, name) })
	})
	if i < 0 {
		p.refuse(reason.NotKeyed, "WHERE does not fix a unique key")
		return
	}
	key := p.target.Keys[i]
	if p.commutes = p.commutes && len(key) == len(p.tested); slices.ContainsFunc(key, func(name string) bool { return !p.pinned.Get(name).Known() }) {
		p.pinned = nil
	}
}

// condition reads what follows its column, and reports whether it is an equality.
func (p *parser) condition(col *dialect.Column) (equal bool) {
	to := &p.write.Where
	if p.take("is") {
		if to.AddSQL(" IS "); p.take("not") {
			to.AddSQL("NOT ")
		}
		if to.AddSQL("NULL"); p.take("null") {
			return false
		}
	} else if p.take("=") {
		if to.AddSQL(" = "); is(p.peek(0), "true", "false") {
			to.AddSQL(p.next().Text)
			return true
		}
		negative := p.take("-")
		if negative {
			to.AddSQL("- ")
		}
		if t := p.peek(0); p.value(to) && (!t.Clock || col.Type != nil && col.Type.Textual()) {
			_, isInteger := t.Value.(int64)
			if plain := !is(p.peek(0), "::") || p.cast(to) && isInteger; plain && !negative && col.Type != nil {
				if v := col.Type.Operand(datum(t)); v.Known() {
					p.pinned = append(p.pinned, odg.Cell{Column: col.Name, Value: v})
				}
			}
			return true
		}
	}
	p.refuse(reason.NotKeyed, "WHERE is more than columns that equal constants, or are NULL")
	return false
}

// shapeOf is alike for statements that differ only in their values.
func shapeOf(tokens []dialect.Token) string {
	var b strings.Builder
	for _, t := range tokens {
		if t.Kind == dialect.Literal || t.Kind == dialect.Argument {
			fmt.Fprintf(&b, "\x00%d%T", t.Kind, t.Value)
		} else {
			b.WriteString("\x00" + t.Text)
		}
	}
	return b.String()
}
