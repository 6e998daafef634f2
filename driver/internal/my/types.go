package my

import (
	"database/sql/driver"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/odg"
)

var _ plan.Type = (*scalar)(nil)

type family uint8

const (
	opaque family = iota // only NULL is known of it
	integers
	decimals
	dates
	datetimes
	timestamps
	texts
	enums
	uuids
	binaries
)

// A scalar is a column's type. A constant is known only if it fits the column
// exactly. Then it does not matter how the server would round, clamp or cut it,
// and it is the same value whether it is stored or compared.
type scalar struct {
	family   family
	unsigned bool
	// size is an integer's bits, a decimal's digits or a string's greatest length.
	size   int
	scale  int
	padded bool // a shorter string is filled out with zeros
	// collation is set for text, with whether it ignores case.
	collation string
	folds     bool
	members   []string // of an ENUM, folded
}

var (
	integerBits = map[string]int{"tinyint": 8, "smallint": 16, "mediumint": 24, "int": 32, "bigint": 64}

	// In these, printable ASCII characters are equal only to themselves or their other case.
	plainCollation = regexp.MustCompile(`^(utf8|utf8mb3|utf8mb4|latin1|ascii)_(general|unicode|unicode_520|0900|uca1400)?_?` +
		`(nopad_)?(ai_|as_)?(ci|cs|bin)$|^latin1_swedish_(nopad_)?ci$`)
)

const (
	maxCompared = 1024
	// floatDigits is how many decimal digits keep their identity and order as a DOUBLE.
	floatDigits = 15
)

// newScalar takes a column's type, collation and greatest length from information_schema.
func newScalar(declared, collation, length string) *scalar {
	t := lex(declared, lexMode{})
	size := func(i int) (n int) {
		if i < len(t.literals) {
			spelling, _ := t.literals[i].(plan.Number)
			n, _ = strconv.Atoi(string(spelling))
		}
		return n
	}
	s := &scalar{unsigned: t.has("unsigned"), collation: collation, folds: strings.HasSuffix(collation, "_ci")}
	s.size, _ = strconv.Atoi(length)
	switch base := t.at(0).key; {
	case t.odd != "":
	case integerBits[base] > 0:
		s.family, s.size = integers, integerBits[base]
	case base == "decimal":
		s.family, s.size, s.scale = decimals, size(0), size(1)
	case base == "date":
		s.family = dates
	case base == "datetime":
		s.family, s.scale = datetimes, size(0)
	case base == "timestamp":
		s.family, s.scale = timestamps, size(0)
	case base == "uuid":
		s.family = uuids
	case strings.HasSuffix(base, "binary") || strings.HasSuffix(base, "blob"):
		s.family, s.padded = binaries, base == "binary"
	case !plainCollation.MatchString(collation):
	case strings.HasSuffix(base, "char") || strings.HasSuffix(base, "text"):
		s.family = texts
	case base == "enum":
		s.family = enums
		for _, member := range t.literals {
			text, _ := member.(string)
			s.members = append(s.members, s.fold(text))
		}
	}
	return s
}

func (s *scalar) Class() string {
	if s.family == decimals {
		return strconv.Itoa(int(integers))
	}
	return strconv.Itoa(int(s.family)) + s.collation
}

func (s *scalar) Ordered() bool { return s.family >= integers && s.family <= timestamps }
func (s *scalar) Textual() bool { return s.family == texts }

func (*scalar) Unchanged(string) bool           { return false }
func (*scalar) Elements(plan.Datum) []odg.Value { return []odg.Value{{}} }

// Rebuild never does: a patch needs the row as it was stored, which no write returns.
func (*scalar) Rebuild(odg.Value, driver.Value) (driver.Value, bool) { return nil, false }

// negated is the Cast of a constant with a minus before it.
const negated = "-"

func (s *scalar) Operand(d plan.Datum) odg.Value {
	switch v := d.Value.(type) {
	case nil:
		return odg.Null()
	case plan.Number:
		return s.number(d.Cast+string(v), false)
	case int64:
		return s.number(d.Cast+strconv.FormatInt(v, 10), false)
	case float64:
		return s.number(d.Cast+strconv.FormatFloat(v, 'f', -1, 64), true)
	case string:
		if d.Cast == "" {
			return s.fromText(v, true)
		}
	case []byte:
		if d.Cast == "" && s.family == binaries {
			return s.fromText(string(v), true)
		}
	case hexadecimal:
		if d.Cast == "" && s.family == binaries {
			return s.fromText(string(v), true)
		}
	}
	return odg.Value{}
}

func (s *scalar) Result(value driver.Value) odg.Value {
	switch v := value.(type) {
	case nil, int64:
		return s.Operand(plan.Datum{Value: v})
	case []byte:
		if s.collation == "" || !slices.Contains(v, '?') { // which stands for what the session's character set lacks
			return s.fromText(string(v), false)
		}
	}
	// A time.Time may not be what is stored: the driver moves a zero day, or an hour that the clocks skipped.
	return odg.Value{}
}

// fromText converts a string. Beside a number, a constant one is taken as a DOUBLE.
func (s *scalar) fromText(text string, constant bool) odg.Value {
	switch {
	case len(text) > maxCompared:
	case s.family == integers || s.family == decimals:
		return s.number(text, constant)
	case s.family == dates || s.family == datetimes || s.family == timestamps:
		return s.instant(text)
	case s.family == binaries && (len(text) == s.size || len(text) < s.size && !s.padded):
		return odg.Bytes([]byte(text))
	case s.family == uuids && uuidText.MatchString(text):
		return odg.Text(strings.ToLower(text))
	case strings.HasSuffix(text, " ") || strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }):
		// What these equal depends on padding, and on the collation's tables.
	case s.family == texts && len(text) <= s.size,
		s.family == enums && slices.Contains(s.members, s.fold(text)) && strings.Trim(text, "0123456789+- ") != "":
		return odg.Text(s.fold(text))
	}
	return odg.Value{}
}

func (s *scalar) fold(text string) string {
	if s.folds {
		return strings.ToLower(text)
	}
	return text
}

var (
	uuidText = regexp.MustCompile(`^(?i)[0-9a-f]{8}-[0-9a-f]{4}-[0-7][0-9a-f]{3}-[0-9a-f]{4}-[0-9a-f]{12}$`)
	timeText = regexp.MustCompile(`^[1-9]\d{3}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d{1,6})?)?$`)
)

const timeLayout = "2006-01-02 15:04:05.999999999"

func (s *scalar) number(spelling string, approximate bool) odg.Value {
	const mostDigits = 65 // a longer literal is a DOUBLE
	digits, negative := strings.CutPrefix(spelling, "-")
	whole, fraction, _ := strings.Cut(digits, ".")
	if whole+fraction == "" || strings.Trim(whole+fraction, "0123456789") != "" || len(digits) > mostDigits || negative && s.unsigned {
		return odg.Value{}
	}
	whole, fraction = strings.TrimLeft(whole, "0"), strings.TrimRight(fraction, "0")
	var fits bool
	switch {
	case len(fraction) > s.scale || approximate && len(whole)+len(fraction) > floatDigits:
	case s.family == decimals:
		fits = len(whole) <= s.size-s.scale && (!approximate || s.size <= floatDigits)
	case s.family == integers:
		n, err := strconv.ParseUint("0"+whole, 10, s.size)
		half := uint64(1) << (s.size - 1)
		fits = err == nil && (s.unsigned || n < half || negative && n == half)
	}
	if !fits {
		return odg.Value{}
	}
	return odg.Decimal(spelling)
}

func (s *scalar) instant(text string) odg.Value {
	if !timeText.MatchString(text) {
		return odg.Value{}
	}
	_, fraction, _ := strings.Cut(text, ".")
	t, err := time.Parse(timeLayout[:min(len(text), len(time.DateTime))], text)
	if err != nil || len(strings.TrimRight(fraction, "0")) > s.scale ||
		s.family == dates && !t.Equal(t.Truncate(24*time.Hour)) || s.family == timestamps && (t.Year() <= 1970 || t.Year() >= 2038) {
		return odg.Value{}
	}
	return odg.Int(t.UnixMicro())
}
