package store

import (
	"database/sql"
	"database/sql/driver"
	"encoding/binary"
	"errors"
	"math"
	"reflect"
	"sync"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/wire"
)

// resultVersion is the first byte of a result, on disk or on its way to a peer.
const resultVersion = 1

// The first byte of a value.
const (
	nullValue = iota
	falseValue
	trueValue
	intValue
	uintValue
	float64Value
	float32Value
	stringValue
	bytesValue
	nilBytesValue
	timeValue
)

var errMalformedResult = errors.New("a malformed result, or one with a type or time zone that is unknown here")

// Encode returns r's bytes, or false if DecodeResult would not give exactly r.
func (r *Result) Encode() (b []byte, ok bool) {
	b = append(make([]byte, 0, r.bytes+64*int64(1+len(r.Names))), resultVersion)
	b, ok = binary.AppendUvarint(b, uint64(len(r.Names))), true
	appendType := func(t reflect.Type) {
		name, named := nameScanType(t)
		b, ok = wire.AppendBytes(b, name), ok && named
	}
	for i, c := range r.Columns {
		b = wire.AppendBytes(wire.AppendBytes(b, r.Names[i]), c.DatabaseType)
		b = binary.AppendVarint(binary.AppendVarint(binary.AppendVarint(b, c.Length), c.Precision), c.Scale)
		b = wire.AppendFlags(b, c.HasLength, c.HasPrecision, c.Nullable, c.HasNullable)
		appendType(c.ScanType)
	}
	b = binary.AppendUvarint(b, uint64(len(r.ScanTypes)))
	for _, change := range r.ScanTypes {
		b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(change.Row)), uint64(change.Column))
		appendType(change.Type)
	}
	b = binary.AppendUvarint(b, uint64(r.Rows))
	var zones zoneList
	for i := 0; i < len(r.values) && ok; i++ {
		b, ok = appendValue(b, r.values[i], &zones)
	}
	return b, ok
}

func appendValue(b []byte, value driver.Value, zones *zoneList) ([]byte, bool) {
	switch v := value.(type) {
	case nil:
		return append(b, nullValue), true
	case bool:
		if v {
			return append(b, trueValue), true
		}
		return append(b, falseValue), true
	case int64:
		return binary.AppendVarint(append(b, intValue), v), true
	case uint64:
		return binary.AppendUvarint(append(b, uintValue), v), true
	case float64:
		return binary.AppendUvarint(append(b, float64Value), math.Float64bits(v)), true
	case float32:
		return binary.AppendUvarint(append(b, float32Value), uint64(math.Float32bits(v))), true
	case string:
		return wire.AppendBytes(append(b, stringValue), v), true
	case []byte:
		if v == nil {
			return append(b, nilBytesValue), true
		}
		return wire.AppendBytes(append(b, bytesValue), v), true
	case time.Time:
		return zones.appendTime(append(b, timeValue), v)
	default:
		return b, false
	}
}

// DecodeResult reads what Encode wrote. The result shares no memory with b.
func DecodeResult(b []byte) (*Result, error) {
	const leastColumn, leastChange = 7, 3
	in := wire.NewReader(b)
	if in.Byte() != resultVersion {
		in.Fail()
	}
	width := in.Count(leastColumn)
	r := &Result{Names: make([]string, width), Columns: make([]Column, width)}
	for i := range r.Columns {
		c := &r.Columns[i]
		r.Names[i], c.DatabaseType, c.Length, c.Precision, c.Scale = in.Text(), in.Text(), in.Int(), in.Int(), in.Int()
		in.Flags(&c.HasLength, &c.HasPrecision, &c.Nullable, &c.HasNullable)
		c.ScanType = readScanType(in)
	}
	for range in.Count(leastChange) {
		r.ScanTypes = append(r.ScanTypes, ScanType{Row: int(in.Uint()), Column: int(in.Uint()), Type: readScanType(in)})
	}
	if width == 0 { // as in PostgreSQL's SELECT FROM t
		r.Rows = int(min(in.Uint(), math.MaxInt))
	} else {
		r.Rows = in.Count(width)
	}
	r.values = make([]driver.Value, r.Rows*width)
	var zones zoneList
	for i := range r.values {
		r.values[i] = readValue(in, &zones)
		size, _ := valueSize(r.values[i])
		r.bytes += size
	}
	if !in.Done() {
		return nil, errMalformedResult
	}
	return r, nil
}

func readValue(in *wire.Reader, zones *zoneList) driver.Value {
	switch tag := in.Byte(); tag {
	case nullValue:
	case falseValue, trueValue:
		return tag == trueValue
	case intValue:
		return in.Int()
	case uintValue:
		return in.Uint()
	case float64Value:
		return math.Float64frombits(in.Uint())
	case float32Value:
		return math.Float32frombits(uint32(in.Uint()))
	case stringValue:
		return in.Text()
	case bytesValue:
		return append([]byte{}, in.Bytes()...)
	case nilBytesValue:
		return []byte(nil)
	case timeValue:
		return zones.readTime(in)
	default:
		in.Fail()
	}
	return nil
}

// scanTypes maps a name to its reflect.Type. It starts with those that the inner
// drivers use, which a peer may send before this process has met them, and learns
// any other that a wrapped connector gives.
var scanTypes = sync.OnceValue(func() *sync.Map {
	types := new(sync.Map)
	for _, v := range []any{
		false, "", []byte{}, time.Time{}, new(any), float32(0), float64(0),
		int8(0), int16(0), int32(0), int64(0), uint8(0), uint16(0), uint32(0), uint64(0),
		sql.NullFloat64{}, sql.NullInt64{}, sql.NullString{}, sql.NullTime{}, sql.Null[uint64]{}, sql.RawBytes{},
	} {
		types.Store(typeName(reflect.TypeOf(v)), reflect.TypeOf(v))
	}
	types.Store(typeName(reflect.TypeFor[any]()), reflect.TypeFor[any]())
	return types
})

func typeName(t reflect.Type) string { return t.PkgPath() + t.String() }

// nameScanType reports false if another type has taken the name.
func nameScanType(t reflect.Type) (name string, ok bool) {
	if t == nil { // as SQLite says of NULL
		return "", true
	}
	name = typeName(t)
	known, _ := scanTypes().LoadOrStore(name, t)
	return name, known == t
}

func readScanType(in *wire.Reader) reflect.Type {
	name := in.Text()
	known, _ := scanTypes().Load(name)
	t, _ := known.(reflect.Type)
	if t == nil && name != "" {
		in.Fail()
	}
	return t
}
