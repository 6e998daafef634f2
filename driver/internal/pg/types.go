package pg

import (
	"database/sql/driver"
	"encoding/hex"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A family is the types whose values are read and compared alike.
type family uint8

const (
	integers family = iota + 1
	numerics
	floats
	booleans
	texts
	paddedTexts
	enums
	uuids
	byteas
	dates
	timestamps
	instants
)

// families is keyed by the names of built-in types.
var families = map[string]family{
	"int2": integers, "int4": integers, "int8": integers, "numeric": numerics, "float8": floats,
	"bool": booleans, "text": texts, "varchar": texts, "bpchar": paddedTexts, "uuid": uuids, "bytea": byteas,
	"date": dates, "timestamp": timestamps, "timestamptz": instants,
}

// maxValueLength keeps long strings out of predicates and changes.
const maxValueLength = 1024

// A scalar is a column's type, as one session reads and writes it.
type scalar struct {
	*column
	family   family
	encoding *encoding
}

// encoding is what a session's settings and driver do to values on their way.
type encoding struct {
	utc         bool // the session's time zone
	exactFloats bool
	times       TimeEncoding
}

// newScalar returns nil if the column's values cannot be compared here.
func newScalar(col *column, enc *encoding) *scalar {
	f := families[col.Type]
	if col.Enum {
		f = enums
	} else if !col.Builtin || !col.Deterministic || f == 0 || f == floats && !enc.exactFloats {
		return nil
	}
	return &scalar{col, f, enc}
}

func (s *scalar) Class() string {
	if s.family == enums {
		return "enum " + s.Type
	}
	return strconv.Itoa(int(s.family)) + " " + s.Collation
}

func (s *scalar) Ordered() bool { return s.family != enums && (!s.Textual() || s.Bytewise) }

func (s *scalar) Textual() bool {
	return s.family == texts || s.family == paddedTexts || s.family == enums
}

func (s *scalar) Unchanged(cast string) bool {
	switch s.family {
	case texts:
		return families[cast] == texts
	case integers:
		return cast == "int8" || cast == s.Type
	default:
		return cast == s.Type && s.family != paddedTexts
	}
}

func (s *scalar) Operand(d plan.Datum) odg.Value {
	if d.Value == nil {
		return odg.Null()
	}
	v := s.convert(d)
	cast := families[d.Cast]
	switch number := s.family <= floats; {
	case d.Shared && !s.survivesSharing(d, v):
	case d.Cast == "" || d.Cast == s.Type || cast == s.family:
		if cast != integers || v.Scale() == 0 {
			return v
		}
	case number && (cast == numerics || cast == integers && v.Scale() == 0):
		return v
	}
	return odg.Value{}
}

// survivesSharing reports whether an argument keeps its value whichever of the
// types that can be compared with s is inferred for it, float4 and char(n) included.
func (s *scalar) survivesSharing(d plan.Datum, v odg.Value) bool {
	switch s.family {
	case integers, numerics, floats:
		n, err := strconv.Atoi(v.String())
		return err == nil && n > -1<<24 && n < 1<<24
	case texts, paddedTexts:
		text, ok := d.Value.(string)
		return ok && d.Cast == "" && len(text) <= maxNameLength && !strings.HasSuffix(text, " ")
	default:
		return s.family < dates
	}
}

func (s *scalar) convert(d plan.Datum) odg.Value {
	number := s.family <= floats
	switch v := d.Value.(type) {
	case string:
		if s.family != byteas && (s.family != paddedTexts || !strings.HasSuffix(v, " ")) {
			return s.parse(v)
		}
	case plan.Number:
		if number {
			return s.parse(string(v))
		}
	case int64:
		if s.family == floats {
			return odg.Float(float64(v))
		} else if number {
			return odg.Int(v)
		}
	case float64:
		// Drivers send a float's shortest spelling, or for an integer, truncate it.
		n := odg.Decimal(strconv.FormatFloat(v, 'e', -1, 64))
		if s.family == floats {
			return odg.Float(v)
		} else if s.family == numerics || s.family == integers && n == odg.Float(v) && n.Scale() == 0 {
			return n
		}
	case bool:
		if s.family == booleans {
			return s.parse(strconv.FormatBool(v))
		}
	case []byte:
		if s.family == byteas && len(v) <= maxValueLength {
			return odg.Bytes(v)
		} else if (s.family == texts || s.family == uuids) && s.encoding.times.Typed {
			return s.parse(string(v))
		}
	case time.Time:
		if s.family >= dates {
			return s.sentTime(v)
		}
	}
	return odg.Value{}
}

// parse reads a value in the usual spellings of its type's text form.
func (s *scalar) parse(text string) odg.Value {
	if len(text) > maxValueLength {
		return odg.Value{}
	}
	switch s.family {
	case integers, numerics:
		return odg.Decimal(text)
	case floats:
		if f, err := strconv.ParseFloat(text, 64); err == nil && odg.Decimal(text).Known() {
			return odg.Float(f)
		}
	case booleans:
		if i := slices.Index([]string{"f", "t", "false", "true", "0", "1"}, strings.ToLower(text)); i >= 0 {
			return odg.Int(int64(i % 2))
		}
	case texts, enums:
		return odg.Text(text)
	case paddedTexts:
		return odg.Text(strings.TrimRight(text, " "))
	case uuids, byteas:
		b, err := hex.DecodeString(strings.ReplaceAll(text, "-", ""))
		if err == nil && (len(b) == 16 || s.family == byteas) {
			return odg.Bytes(b)
		}
	default:
		return s.parseTime(text)
	}
	return odg.Value{}
}

func (s *scalar) Result(v driver.Value) odg.Value {
	switch v := v.(type) {
	case nil:
		return odg.Null()
	case time.Time:
		return s.timeValue(v)
	case string:
		if s.family != byteas {
			return s.parse(v)
		}
	case []byte:
		if s.family != byteas {
			return s.parse(string(v))
		}
	}
	return s.convert(plan.Datum{Value: v})
}

func (s *scalar) Rebuild(v odg.Value, old driver.Value) (driver.Value, bool) {
	if v == odg.Null() {
		return nil, true
	}
	n, isInt := v.Int()
	text, isText := v.Text()
	switch s.family {
	case integers:
		return n, isInt
	case booleans:
		return n == 1, isInt
	case texts:
		return text, isText
	case floats:
		f, err := strconv.ParseFloat(v.String(), 64)
		return f, err == nil && f != 0 // which may be -0
	case numerics:
		// Only a declared scale says how many zeros it is printed with.
		exact, ok := new(big.Rat).SetString(v.String())
		if scale := (s.Modifier - modifierHeader) & 0xffff; ok && s.Modifier >= 0 && scale <= maxScale {
			return asText(exact.FloatString(scale), old)
		}
	case enums:
		if isText {
			return asText(text, old)
		}
	case dates, timestamps, instants:
		if was, ok := old.(time.Time); ok && isInt {
			return s.rebuildTime(n, was)
		}
	default:
	}
	return nil, false
}

// asText returns text as the Go type that the driver used for old.
func asText(text string, old driver.Value) (driver.Value, bool) {
	if _, ok := old.([]byte); ok {
		return []byte(text), true
	}
	_, ok := old.(string)
	return text, ok
}

const (
	modifierHeader = 4    // that PostgreSQL adds to most modifiers
	maxScale       = 1000 // a greater one is negative
)

// stored converts a constant that is assigned to the column. It is unknown
// wherever the column's modifier would round or cut it.
func (s *scalar) stored(d plan.Datum) odg.Value {
	v := s.Operand(d)
	fits := true
	switch text, isText := d.Value.(string); {
	case v == odg.Null():
	case s.family == integers:
		fits = v.Scale() == 0
	case s.family == texts || s.family == paddedTexts:
		// Assignment turns any type to text: an argument read as the integer "01" stores "1".
		fits = !d.Shared && (s.Modifier < 0 || isText && utf8.RuneCountInString(text) <= s.Modifier-modifierHeader)
	case s.Modifier < 0:
	case s.family == numerics:
		scale := (s.Modifier - modifierHeader) & 0xffff
		fits = scale <= maxScale && v.Scale() <= scale
	case s.family >= timestamps:
		fits = s.Modifier == 6
	}
	if !fits {
		return odg.Value{}
	}
	return v
}

// image returns an expression for the column's value, as text that parse reads
// under any settings.
func (s *scalar) image(column string) string {
	switch {
	case s.family >= dates:
		return `pg_catalog.btrim(pg_catalog.to_json(` + column + `)::pg_catalog.text, '"')`
	case s.family == byteas:
		return `pg_catalog.encode(` + column + `, 'hex')`
	default:
		return column + "::pg_catalog.text"
	}
}
