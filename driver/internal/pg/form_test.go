package pg

import (
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
)

// checkRefill reports whether text took model's form, which must then be its own.
func checkRefill(t *testing.T, model, text string) bool {
	t.Helper()
	first := newSource(model)
	if !first.refillable {
		return false
	}
	got := first.refill(text)
	if got == nil {
		return false
	}
	facts := func(s *source) []any {
		return []any{
			s.text, s.shape, s.literals(), s.hints, s.hintErr, s.nameless, s.startsNameless,
			s.selects, s.copies, s.locks, s.escapes, s.datelike, s.clauses, s.redact(),
		}
	}
	if got, want := facts(got), facts(newSource(text)); !reflect.DeepEqual(got, want) {
		t.Fatalf("%q in the form of %q:\n got %#v\nwant %#v", text, model, got, want)
	}
	if got, want := lex(text), lex(model); got.odd || len(got.list) != len(want.list) || newSource(text).redact() != first.redact() {
		t.Fatalf("%q has other tokens than %q", text, model)
	}
	return true
}

var refills = []struct {
	model, text string
	fits        bool
}{
	{"SELECT a FROM t WHERE id = 1", "SELECT a FROM t WHERE id = 23456.7", true},
	{"SELECT a FROM t WHERE id = -1 AND b = 'x'", "SELECT a FROM t WHERE id = -20 AND b = 'it''s 2024'", true},
	{"SELECT 'a1' /* sqlcache:ttl=1s */", "SELECT '' /* sqlcache:ttl=1s */", true},
	{"UPDATE t SET a = 'x'WHERE id = 1 RETURNING 2, *, 3", "UPDATE t SET a = 'long'WHERE id = 100 RETURNING 22, *, 333", true},
	{"SELECT 1 /* sqlcache:ttl=1s */", "SELECT 1 /* sqlcache:ttl=2s */", false},
	{"SELECT a FROM t WHERE id = 1", "SELECT a FROM t WHERE id = 1 OR true", false},
	{"SELECT a FROM t WHERE id = 1", "SELECT a FROM t WHERE id = '1'", false},
	{"SELECT a FROM t WHERE id = 1", "SELECT a FROM t WHERE id = 0x1", false},
	{"SELECT a FROM t WHERE id = 1", "SELECT a FROM t WHERE id = ", false},
	{"SELECT a, 5 FROM t ORDER BY 1", "SELECT a, 5 FROM t ORDER BY 2", false},
	{"SELECT current_setting('a.b'), 1", "SELECT current_setting('a.c'), 1", false},
	{"SELECT a.5", "SELECT a5", false},
	{"SELECT 'x'", `SELECT 'x\'`, false},
	{`SELECT 'x\'`, "SELECT 'x'", false},
	{"SELECT 'x'", "SELECT 'x", false},
	{"SELECT 'x'", "SELECT '\xff'", false},
	{"SELECT 'x'", "SELECT 'x'\n'y'", false},
}

func TestRefill(t *testing.T) {
	for _, c := range refills {
		if fits := checkRefill(t, c.model, c.text); fits != c.fits || fits && outline(c.model) != outline(c.text) {
			t.Errorf("%q in the form of %q: fits %t, outlines %x and %x", c.text, c.model, fits, outline(c.text), outline(c.model))
		}
	}
}

// Literals are set right against pieces that might run into them.
func TestRefillAgreesWithTheLexer(t *testing.T) {
	pieces := []string{
		" ", " ", "\n", "a", "e", "E", "u&", "x", "$", "$1", "$a$", ".", "..", "-", "+", "--", "/*", "*/", "*", "(", ")", ",", ";",
		"'", `"`, "::", "1", "1e", " where ", " returning ", " by ", "float(",
	}
	literals := []string{"1", "23", "4.", ".5", "6.7", "8e9", "1e", "0x1", "1_0", "''", "'a'", "'1'", "'a''b'", `'\'`, "'--'", "'\n'", "'$a$'", "'*/'", "'", ""}
	random, fitted := rand.New(rand.NewPCG(1, 1)), 0
	for range 20_000 {
		var model, text strings.Builder
		piece := "select "
		for range 1 + random.IntN(6) {
			model.WriteString(piece)
			text.WriteString(piece)
			if piece = pieces[random.IntN(len(pieces))]; random.IntN(2) == 0 {
				model.WriteString(literals[random.IntN(len(literals))])
				text.WriteString(literals[random.IntN(len(literals))])
			}
		}
		if checkRefill(t, model.String(), text.String()) {
			fitted++
		}
	}
	if fitted < 500 {
		t.Errorf("only %d texts fitted", fitted)
	}
}

func FuzzRefill(f *testing.F) {
	for _, c := range refills {
		f.Add(c.model, c.text)
	}
	f.Fuzz(func(t *testing.T, model, text string) {
		_ = outline(text) // which must not panic
		checkRefill(t, model, text)
	})
}
