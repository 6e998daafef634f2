package pg

import (
	"errors"
	"strings"
	"testing"
)

func nest(n int, before, middle, after string) string {
	return "SELECT " + strings.Repeat(before, n) + middle + strings.Repeat(after, n)
}

// Each of these takes the parser exponential time or a stack as deep as the text is long.
var hostile = map[string]string{
	"subqueries in arithmetic": nest(25, "((SELECT ", "1", ")+1)"),
	"subqueries in lists":      nest(25, "1 IN ((SELECT ", "1", "),2)"),
	"subqueries in joins":      nest(25, "* FROM ((SELECT ", "1", ") a JOIN b ON true)"),
	"substring":                nest(25, "substring(", "1", ", 1)"),
	"overlay":                  nest(25, "overlay(", "1", ", 1, 2)"),
	"parentheses":              nest(100_000, "(", "1", ")"),
	"unclosed parentheses":     nest(100_000, "(", "1", ""),
	"arrays":                   nest(10_000, "ARRAY[", "1", "]"),
	"CASE":                     nest(10_000, "CASE WHEN a THEN ", "1", " END"),
	"NOT":                      nest(100_000, "NOT ", "a", ""),
	"signs":                    nest(100_000, "+-", "1", ""),
	"a sum":                    nest(50_000, "", "1", "+1"),
	"casts":                    nest(50_000, "", "1", "::int"),
	"unions":                   nest(50_000, "", "1", " UNION SELECT 1"),
	"a long list":              nest(200_000, "", "1", ",1"),
}

func TestHostileTextNeverReachesTheParser(t *testing.T) {
	for name, text := range hostile {
		if _, err := parse(lex(text)); !errors.Is(err, errTooComplex) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestOrdinaryTextDoes(t *testing.T) {
	for name, text := range map[string]string{
		"10,000 rows":      "INSERT INTO t VALUES (0, 0, '')" + strings.Repeat(", (-1, 2 + 2, 'a'::text)", 10_000),
		"5,000 in a list":  nest(1, "* FROM t WHERE id IN (0", strings.Repeat(", 1", 5000), ")"),
		"5,000 conditions": nest(1, "* FROM t WHERE id = 0", strings.Repeat(" OR id = 1", 5000), ""),
		"a printed view":   nest(3, "(((SELECT ", "1", ") + 1) * 2)"),
	} {
		if _, err := parse(lex(text)); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestTextsShareAShapeOnlyIfTheyShareAnAnalysis(t *testing.T) {
	for _, c := range []struct {
		a, b string
		same bool
	}{
		{"SELECT v FROM t WHERE id = 1 AND v <> 'a' LIMIT 5", "SELECT v /* c */ FROM t\nWHERE id=2.5 AND v<>'it''s' LIMIT 7", true},
		{"SELECT a, b FROM t ORDER BY 1", "SELECT a, b FROM t ORDER BY 2", false},
		{"SELECT current_setting('app.a')", "SELECT current_setting('app.b')", false},
		{"SELECT 1::float(20)", "SELECT 1::float(30)", false},
		{"SELECT 'a'", "SELECT '", false},
		{"SELECT 'a'", "SELECT '\xff'", false},
		{`SELECT E'a\'b'`, `SELECT E'a\'c'`, false},
	} {
		if same := newSource(c.a).shape == newSource(c.b).shape; same != c.same {
			t.Errorf("%q and %q: same shape = %v", c.a, c.b, same)
		}
	}
}

// BenchmarkHostile is what such a text costs, besides looking its names up.
func BenchmarkHostile(b *testing.B) {
	for name, text := range hostile {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(text)))
			for b.Loop() {
				newSource(text)
				_, _ = parse(lex(text))
			}
		})
	}
}

func FuzzLex(f *testing.F) {
	f.Add("UPDATE t SET v = E'a\\'' || $x$ $$ $x$ /* a /* b */ */ WHERE \"i\"\"d\" = -1.e+2 -- c\n RETURNING *")
	f.Fuzz(func(t *testing.T, text string) {
		tokens, end := lex(text), int32(0)
		for i, tok := range tokens.list {
			if tok.start < end || tok.end <= tok.start || int(tok.end) > len(text) {
				t.Fatalf("token %d is at %d to %d", i, tok.start, tok.end)
			}
			end = tok.end
			tokens.name(i)
		}
		newSource(text).redact()
		newConstants(tokens)
		_, _ = parse(tokens)
	})
}
