package pg

import (
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/odg"
)

func (s *scalar) Elements(d plan.Datum) []odg.Value {
	elements, ok := d.Value.([]any)
	if text, isText := d.Value.(string); isText {
		elements, ok = splitArray(text)
	}
	if d.Value == nil {
		return []odg.Value{odg.Null()}
	} else if !ok {
		return []odg.Value{{}}
	}
	d.Cast = strings.TrimSuffix(d.Cast, "[]")
	values := make([]odg.Value, len(elements))
	for i, e := range elements {
		d.Value = e
		values[i] = s.Operand(d)
	}
	return values
}

// splitArray reads the text form of an array of one dimension.
func splitArray(text string) (elements []any, ok bool) {
	rest, ok := strings.CutPrefix(text, "{")
	if rest == "}" {
		return nil, ok
	}
	for ok && rest != "" {
		var element string
		if rest = strings.TrimLeft(rest, " "); strings.HasPrefix(rest, `"`) {
			element, rest, ok = cutQuotedElement(rest[1:])
		} else {
			end := max(0, strings.IndexAny(rest, ",}"))
			element, rest = strings.TrimRight(rest[:end], " "), rest[end:]
			// Whether NULL is a null depends on a setting.
			ok = element != "" && !strings.ContainsAny(element, "{\"\\\t\n\v\f\r") && !strings.EqualFold(element, "null")
		}
		if elements = append(elements, element); rest == "}" {
			return elements, ok
		}
		ok = ok && strings.HasPrefix(rest, ",")
		rest = strings.TrimPrefix(rest, ",")
	}
	return nil, false
}

func cutQuotedElement(s string) (element, rest string, ok bool) {
	var b []byte
	for i := 0; i < len(s); i++ {
		if s[i] == '"' {
			return string(b), s[i+1:], true
		}
		if s[i] == '\\' && i+1 < len(s) {
			i++
		}
		b = append(b, s[i])
	}
	return "", "", false
}
