package odg

import (
	"cmp"
	"math"
	"strconv"
	"strings"
)

type kind uint8

// Kinds are listed in sort order, except that integers and decimals interleave.
const (
	unknown kind = iota
	null
	integer
	decimal
	text
	blob
)

// A Value is a column's value in canonical form: two known values are equal in
// the database exactly when they are ==. The caller folds in whatever the
// column's type and collation ignore, and maps booleans and times to integers.
//
// The zero Value is unknown: it stands for any value, NULL included.
type Value struct {
	// A decimal is 0.s times 10 to the n. Its digits have no zero at either end.
	s        string
	n        int64
	kind     kind
	negative bool
}

// Null returns SQL's NULL.
func Null() Value { return Value{kind: null} }

// Int returns an integer.
func Int(n int64) Value { return Value{kind: integer, n: n} }

// Text returns a string that sorts by its bytes, after every number.
func Text(s string) Value { return Value{kind: text, s: s} }

// Bytes returns a byte string that sorts after all text.
func Bytes(b []byte) Value { return Value{kind: blob, s: string(b)} }

// Float returns a number that sorts among floats and integers as f does.
// NaN and the infinities are unknown.
func Float(f float64) Value {
	if f == math.Trunc(f) && f >= math.MinInt64 && f < math.MaxInt64 {
		return Int(int64(f))
	}
	return Decimal(strconv.FormatFloat(f, 'e', -1, 64))
}

// Decimal returns the exact number that s spells, such as "-1.50" or "2e30".
// Anything else is unknown.
func Decimal(s string) Value {
	if len(s) < 19 && !strings.Contains(s, ".") { // most are small and whole
		if n, err := strconv.ParseInt(s, 10, 64); err == nil {
			return Int(n)
		}
	}
	var exponent int64
	if i := strings.IndexAny(s, "eE"); i >= 0 {
		var err error
		if exponent, err = strconv.ParseInt(s[i+1:], 10, 32); err != nil {
			return Value{}
		}
		s = s[:i]
	}
	s, negative := strings.CutPrefix(s, "-")
	if !negative {
		s = strings.TrimPrefix(s, "+")
	}
	whole, fraction, _ := strings.Cut(s, ".")
	all := whole + fraction
	if all == "" || strings.Trim(all, "0123456789") != "" {
		return Value{}
	}
	digits := strings.TrimLeft(all, "0")
	v := Value{
		kind:     decimal,
		negative: negative,
		s:        strings.TrimRight(digits, "0"),
		n:        exponent + int64(len(digits)-len(fraction)),
	}
	if v.s == "" {
		return Int(0)
	}
	if v.n >= int64(len(v.s)) && v.n <= 19 {
		spelled := v.sign() + v.s + strings.Repeat("0", int(v.n)-len(v.s))
		if n, err := strconv.ParseInt(spelled, 10, 64); err == nil {
			return Int(n)
		}
	}
	return v
}

// Known reports whether v is one definite value, which may be NULL.
func (v Value) Known() bool { return v.kind != unknown }

// Int returns v, if it is a whole number that an int64 holds.
func (v Value) Int() (n int64, ok bool) { return v.n, v.kind == integer }

// Text returns v, if it is text or bytes.
func (v Value) Text() (s string, ok bool) { return v.s, v.kind >= text }

// Scale returns the number of digits that v needs after the decimal point.
func (v Value) Scale() int {
	if v.kind != decimal {
		return 0
	}
	return max(0, len(v.s)-int(v.n))
}

// String spells v for people. An unknown value is "?".
func (v Value) String() string {
	switch v.kind {
	case null:
		return "NULL"
	case integer:
		return strconv.FormatInt(v.n, 10)
	case decimal:
		if v.n > 0 && int(v.n) < len(v.s) {
			return v.sign() + v.s[:v.n] + "." + v.s[v.n:]
		}
		if v.n == 0 {
			return v.sign() + "0." + v.s
		}
		return v.sign() + "0." + v.s + "e" + strconv.FormatInt(v.n, 10)
	case text, blob:
		return strconv.Quote(v.s)
	default:
		return "?"
	}
}

func (v Value) sign() string {
	if v.negative {
		return "-"
	}
	return ""
}

// compare orders two values that are known and not NULL.
func compare(a, b Value) int {
	switch {
	case a.kind == integer && b.kind == integer:
		return cmp.Compare(a.n, b.n)
	case a.kind <= decimal && b.kind <= decimal:
		return compareDecimals(a.asDecimal(), b.asDecimal())
	case a.kind != b.kind:
		return cmp.Compare(a.kind, b.kind)
	default:
		return strings.Compare(a.s, b.s)
	}
}

func (v Value) asDecimal() Value {
	if v.kind == decimal {
		return v
	}
	if v.n == 0 {
		return Value{kind: decimal, n: math.MinInt64}
	}
	digits, negative := strings.CutPrefix(strconv.FormatInt(v.n, 10), "-")
	return Value{kind: decimal, negative: negative, s: strings.TrimRight(digits, "0"), n: int64(len(digits))}
}

func compareDecimals(a, b Value) int {
	magnitude := cmp.Or(cmp.Compare(a.n, b.n), strings.Compare(a.s, b.s))
	switch {
	case a.negative && b.negative:
		return -magnitude
	case a.negative:
		return -1
	case b.negative:
		return 1
	default:
		return magnitude
	}
}
