package lite

import (
	"database/sql/driver"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/odg"
)

type affinity uint8

const (
	noAffinity affinity = iota
	textAffinity
	numericAffinity // INTEGER's too: they differ only in a CAST
	realAffinity
)

// affinityOf follows "Determination Of Column Affinity" in SQLite's manual.
func affinityOf(declared string, strict bool) affinity {
	declared = fold(declared)
	has := func(parts ...string) bool {
		for _, p := range parts {
			if strings.Contains(declared, p) {
				return true
			}
		}
		return false
	}
	switch {
	case has("int"):
		return numericAffinity
	case has("char", "clob", "text"):
		return textAffinity
	case has("blob") || declared == "" || strict && declared == "any":
		return noAffinity
	case has("real", "floa", "doub"): //nolint:misspell // as SQLite has it
		return realAffinity
	default:
		return numericAffinity
	}
}

// maxValueLength keeps long strings out of predicates and changes.
const maxValueLength = 1024

// A columnType is an affinity and one of the built-in collations. Any column can
// hold values of any class, which odg orders as SQLite does.
type columnType struct {
	affinity  affinity
	collation string
}

var rowidType = columnType{numericAffinity, "binary"}

func (t columnType) Class() string                 { return strconv.Itoa(int(t.affinity)) + t.collation }
func (columnType) Ordered() bool                   { return true }
func (t columnType) Textual() bool                 { return t.affinity == textAffinity }
func (columnType) Unchanged(string) bool           { return false }
func (columnType) Elements(plan.Datum) []odg.Value { return []odg.Value{{}} }

var looksNumeric = regexp.MustCompile(`^[\s\v]*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d*)?[\s\v]*$`)

// Operand applies the column's affinity, as a comparison does.
func (t columnType) Operand(d plan.Datum) odg.Value {
	switch v := d.Value.(type) {
	case plan.Number:
		return t.Operand(plan.Datum{Value: parseNumber(string(v))})
	case bool:
		if v {
			return t.Operand(plan.Datum{Value: int64(1)})
		}
		return t.Operand(plan.Datum{Value: int64(0)})
	case int64:
		if t.affinity == textAffinity {
			return t.Result(strconv.FormatInt(v, 10))
		}
	case string:
		if t.affinity >= numericAffinity && looksNumeric.MatchString(v) {
			return t.Result(parseNumber(v))
		}
	case []byte:
		if len(v) == 0 { // versions of the driver differ on whether it is NULL
			return odg.Value{}
		}
	}
	return t.Result(d.Value)
}

// parseNumber is Unknown unless no rounding is needed: SQLite's may not be Go's.
func parseNumber(text string) any {
	const longest = 20
	if n, err := strconv.ParseInt(text, 10, 64); err == nil {
		return n
	}
	if len(text) < longest && !strings.ContainsAny(text, "eE") && odg.Decimal(text).Known() {
		if r, ok := new(big.Rat).SetString(text); ok {
			if f, exact := r.Float64(); exact {
				return f
			}
		}
	}
	return plan.Unknown{}
}

// Result converts a stored value. One that the column's affinity would have
// converted is unknown, so it does not matter whether the hook saw it too early.
func (t columnType) Result(value driver.Value) odg.Value {
	switch v := value.(type) {
	case nil:
		return odg.Null()
	case int64:
		if t.affinity != textAffinity && (t.affinity != realAffinity || v > -1<<53 && v < 1<<53) {
			return odg.Int(v)
		}
	case float64:
		if t.affinity != textAffinity {
			return odg.Float(v)
		}
	case []byte:
		if len(v) <= maxValueLength {
			return odg.Bytes(v)
		}
	case string:
		if len(v) > maxValueLength || strings.Contains(v, "\x00") || t.affinity >= numericAffinity && looksNumeric.MatchString(v) {
			break
		}
		switch t.collation {
		case "nocase":
			v = fold(v)
		case "rtrim":
			v = strings.TrimRight(v, " ")
		}
		return odg.Text(v)
	}
	return odg.Value{}
}

// Rebuild keeps to the class that old had, on which the scan type depends, and
// to affinities under which the driver returns a value just as it is stored.
func (t columnType) Rebuild(v odg.Value, old driver.Value) (driver.Value, bool) {
	switch old.(type) {
	case int64:
		n, ok := v.Int()
		return n, ok && t.affinity == numericAffinity && n != math.MinInt64 // which a float may be stored as
	case float64:
		f, err := strconv.ParseFloat(v.String(), 64)
		return f, err == nil && f != 0 && t.affinity == realAffinity
	case string:
		text, ok := v.Text()
		return text, ok && v == odg.Text(text) && t.affinity == textAffinity && t.collation == "binary"
	default:
		return nil, false
	}
}
