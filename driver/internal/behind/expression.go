package behind

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/driver/internal/journal"
	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/reason"
)

func datum(t dialect.Token) plan.Datum {
	return plan.Datum{Value: t.Value, Argument: t.Kind == dialect.Argument}
}

// increment returns "" unless an expression just adds an int32.
func increment(column, shape string, values []dialect.Token) (base string, delta int64) {
	if len(values) == 0 {
		return "", 0
	}
	base, sign := column, int64(1)
	if rest, ok := strings.CutPrefix(strings.Replace(shape, "ifnull", "coalesce", 1), "coalesce ( column , value )"); ok && values[0].Text == "0" {
		base, shape, values = "COALESCE("+column+", 0)", "column"+rest, values[1:]
	}
	switch shape {
	case "column + value", "value + column", "column - - value":
	case "column - value", "column + - value":
		sign = -1
	default:
		return "", 0
	}
	delta, ok := values[0].Value.(int64)
	if number, isNumber := values[0].Value.(plan.Number); isNumber {
		var err error
		delta, err = strconv.ParseInt(string(number), 10, 64)
		ok = err == nil
	}
	if !ok || delta > math.MaxInt32 || delta < -math.MaxInt32 {
		return "", 0
	}
	return base, sign * delta
}

// expression spells one that uses no column but own. It returns its form, and the values in that.
func (p *parser) expression(own *dialect.Column, to *journal.Text) (form []string, values []dialect.Token) {
	for depth := 0; len(p.tokens) > 0 && p.refusal.Reason == "" && (depth > 0 || !is(p.peek(0), ",", "where", "from")); {
		t := p.peek(0)
		if len(form) > 0 && !is(t, "(", "::") {
			to.AddSQL(" ")
		}
		word := strings.ToLower(t.Text)
		switch {
		case p.clock(to):
			word = "clock"
		case p.value(to):
			word, values = "value", append(values, t)
		case is(t, "::"):
			if p.cast(to) && len(form) > 0 && form[len(form)-1] == "value" {
				continue
			}
		case is(t, "(", ")", ",", "+", "-", "*", "/", "null", "true", "false"), is(t, p.grammar.Functions...) && is(p.peek(1), "("):
			depth += strings.Count(word, "(") - strings.Count(word, ")")
			to.AddSQL(p.next().Text)
		case p.column() == own && !is(p.peek(0), "("):
			word = "column"
			to.AddSQL(own.SQL)
		default:
			p.refuse(reason.Expression, "that of "+own.Name)
		}
		form = append(form, word)
	}
	if len(form) == 0 {
		p.refuse(reason.Expression, "that of "+own.Name)
	}
	return form, values
}

// clock spells a call such as now() as what it gives at this moment.
func (p *parser) clock(to *journal.Text) bool {
	const longest = 6 // tokens, as in strftime('%s', 'now')
	if p.peek(0).Kind != dialect.Word {
		return false
	}
	call, n := strings.ToLower(p.peek(0).Text), 1
	for is(p.peek(1), "(") && n < longest && !strings.HasSuffix(call, ")") {
		call, n = call+p.peek(n).Text, n+1
	}
	spell := p.grammar.Clocks[call]
	if spell != nil {
		p.tokens = p.tokens[n:]
		to.AddSQL(spell(p.now()))
	}
	return spell != nil
}

func (p *parser) value(to *journal.Text) bool {
	switch t := p.peek(0); t.Kind {
	case dialect.Literal:
		to.AddSQL(t.Text)
	case dialect.Argument:
		arg, ok := journal.NewArg(t.Value)
		if p.within[t.Index]++; !ok {
			p.refuse(reason.Argument, fmt.Sprint("argument ", t.Index+1))
		}
		to.AddArg(arg)
		p.argumentBytes += len(arg)
	default:
		return false
	}
	p.next()
	return true
}

// cast reads "::type", and reports whether that keeps an int32 as it is.
func (p *parser) cast(to *journal.Text) (keeps bool) {
	p.next()
	t := p.next()
	keeps, known := p.grammar.Casts[strings.ToLower(t.Text)]
	if !known {
		p.refuse(reason.Expression, "a cast")
	}
	to.AddSQL("::" + t.Text)
	return keeps
}
