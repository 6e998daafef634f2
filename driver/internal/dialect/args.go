package dialect

import (
	"database/sql/driver"
	"encoding/binary"
	"math"
	"reflect"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
)

// maxNesting bounds the pointers, slices and Valuers followed in one argument.
const maxNesting = 8

// AppendKey appends an encoding of args that differs whenever the inner driver
// might tell them apart. It reports false if it cannot be sure of that.
func AppendKey(key []byte, args []driver.NamedValue) (_ []byte, ok bool) {
	for i := range args {
		if name := args[i].Name; name != "" {
			key = appendSized(key, ':', name)
		}
		if key, ok = appendValue(key, args[i].Value, maxNesting); !ok {
			return key, false
		}
	}
	return key, true
}

func appendWord(key []byte, tag byte, n uint64) []byte {
	return binary.LittleEndian.AppendUint64(append(key, tag), n)
}

func appendSized[T string | []byte](key []byte, tag byte, s T) []byte {
	return append(binary.AppendUvarint(append(key, tag), uint64(len(s))), s...)
}

func appendValue(key []byte, value any, depth int) ([]byte, bool) {
	switch v := value.(type) {
	case nil:
		return append(key, '0'), true
	case int64:
		return appendWord(key, 'i', uint64(v)), true
	case int:
		return appendWord(key, 'I', uint64(v)), true
	case string:
		return appendSized(key, 's', v), true
	case float64:
		return appendWord(key, 'f', math.Float64bits(v)), true
	case []byte:
		if v == nil {
			return append(key, 'B'), true
		}
		return appendSized(key, 'b', v), true
	case bool:
		if v {
			return append(key, 'T'), true
		}
		return append(key, 'F'), true
	case time.Time:
		if v != v.Round(0) { // it has a monotonic reading, which String prints
			key = append(key, 'm')
		}
		zone, offset := v.Zone()
		key = appendWord(key, 't', uint64(v.Unix()))
		return appendSized(appendWord(key, 'n', uint64(offset)<<32|uint64(v.Nanosecond())), 'z', zone), true
	default:
		return appendReflected(key, reflect.ValueOf(value), depth)
	}
}

// appendReflected handles what pgx takes beyond a driver.Value.
func appendReflected(key []byte, v reflect.Value, depth int) (_ []byte, ok bool) {
	if depth == 0 {
		return key, false
	}
	key = appendSized(appendSized(key, 'p', v.Type().PkgPath()), 'r', v.Type().String())
	if isNil(v) {
		return append(key, '0'), true
	}
	if valuer, isValuer := v.Interface().(driver.Valuer); isValuer {
		inner, err := valuer.Value()
		if err != nil {
			return key, false
		}
		return appendValue(key, inner, depth-1)
	}
	switch kind := v.Kind(); {
	case v.CanUint():
		return appendWord(key, 'u', v.Uint()), true
	case v.CanFloat():
		return appendValue(key, v.Float(), depth)
	case kind == reflect.Pointer:
		return appendValue(key, v.Elem().Interface(), depth-1)
	case kind == reflect.Slice && v.Type().Elem().Kind() == reflect.Uint8:
		return appendSized(key, 'b', v.Bytes()), true
	case kind == reflect.Slice || kind == reflect.Array:
		key, ok = appendWord(key, '[', uint64(v.Len())), true
		for i := 0; i < v.Len() && ok; i++ {
			key, ok = appendValue(key, v.Index(i).Interface(), depth-1)
		}
		return key, ok
	default:
		if basic, isBasic := basicValue(v); isBasic {
			return appendValue(key, basic, depth)
		}
		return key, false
	}
}

func isNil(v reflect.Value) bool {
	return (v.Kind() == reflect.Pointer || v.Kind() == reflect.Slice || v.Kind() == reflect.Map) && v.IsNil()
}

func basicValue(v reflect.Value) (driver.Value, bool) {
	switch {
	case v.CanInt():
		return v.Int(), true
	case v.CanUint() && v.Uint() <= math.MaxInt64:
		return int64(v.Uint()), true
	case v.Kind() == reflect.String:
		return v.String(), true
	case v.Kind() == reflect.Bool:
		return v.Bool(), true
	default:
		return nil, false
	}
}

// Plain returns an argument in the form of a plan.Datum's Value.
func Plain(value any) any { return plain(value, maxNesting) }

func plain(value any, depth int) any {
	switch v := value.(type) {
	case nil, int64, string, float64, bool, time.Time:
		return value
	case []byte:
		if v != nil {
			return value
		}
		return plan.Unknown{} // drivers disagree on whether it is NULL
	}
	v := reflect.ValueOf(value)
	valuer, isValuer := value.(driver.Valuer)
	switch kind := v.Kind(); {
	case depth == 0:
	case isNil(v):
		if !isValuer {
			return nil
		}
	case isValuer:
		// pgx will ask for itself, and one that encrypts, say, answers anew each time.
		inner, err := valuer.Value()
		if again, _ := valuer.Value(); err == nil && reflect.DeepEqual(inner, again) {
			return plain(inner, depth-1)
		}
	case kind == reflect.Pointer && v.Type().NumMethod() == v.Type().Elem().NumMethod(), v.Type() == reflect.TypeFor[*time.Time]():
		return plain(v.Elem().Interface(), depth-1)
	case v.Type().NumMethod() > 0: // pgx may encode it through any of them
	case (kind == reflect.Slice || kind == reflect.Array) && v.Type().Elem().Kind() != reflect.Uint8:
		elements := make([]any, v.Len())
		for i := range elements {
			elements[i] = plain(v.Index(i).Interface(), depth-1)
		}
		return elements
	default:
		if basic, ok := basicValue(v); ok {
			return basic
		}
	}
	return plan.Unknown{}
}
