package store

import (
	"database/sql"
	"database/sql/driver"
	"fmt"
	"math"
	"reflect"
	"testing"
	"time"
)

func resultOf(values ...driver.Value) *Result {
	r := &Result{
		Names:     []string{"v\x00é"},
		Columns:   []Column{{ScanType: reflect.TypeFor[sql.Null[uint64]](), DatabaseType: "X", Length: math.MaxInt64, Scale: -1, HasLength: true, HasNullable: true}},
		ScanTypes: []ScanType{{Row: 1, Type: reflect.TypeFor[any]()}, {Row: 2}},
	}
	for _, v := range values {
		r.Append([]driver.Value{v})
	}
	return r
}

func samples(tb testing.TB) []*Result {
	paris, err := time.LoadLocation("Europe/Paris")
	if err != nil {
		tb.Fatal(err)
	}
	summer := time.Date(2020, 7, 1, 12, 0, 0, 999_999_999, time.UTC)
	times := []driver.Value{time.Time{}, summer, summer.Local(), summer.In(paris), summer.AddDate(0, 6, 0).In(paris), summer.AddDate(-7000, 0, 0), summer.AddDate(290_000, 0, 0)}
	for i := range 20 {
		times = append(times, summer.In(time.FixedZone("", 561*i)), summer.In(time.FixedZone("UTC", 0)), summer.In(paris))
	}
	return []*Result{
		resultOf(), {Names: []string{}, Columns: []Column{}, Rows: 3}, resultOf(times...),
		resultOf(nil, true, false, "", "\xff", []byte(nil), []byte{}, []byte{0}),
		resultOf(int64(math.MinInt64), uint64(math.MaxUint64), float32(0.1), math.Inf(-1), math.Copysign(0, -1), math.NaN()),
	}
}

// spell shows all that a caller could learn of r.
func spell(r *Result) string {
	s := fmt.Sprintf("%q %v %v %d", r.Names, r.Columns, r.ScanTypes, r.Rows)
	for _, v := range r.values {
		if t, ok := v.(time.Time); ok {
			v = fmt.Sprint(t, t.Location(), t.Location() == time.UTC, t.Location() == time.Local, t.AddDate(0, 6, 0))
		}
		s += fmt.Sprintf("\n%T %#v", v, v)
	}
	return s
}

func TestAResultComesBackExactly(t *testing.T) {
	for _, want := range samples(t) {
		encoded, ok := want.Encode()
		got, err := DecodeResult(encoded)
		if !ok || err != nil || spell(got) != spell(want) || got.bytes != want.bytes {
			t.Fatalf("%t, %v; got %+v\nwant %s", ok, err, got, spell(want))
		}
		for n := range encoded {
			if _, err := DecodeResult(encoded[:n]); err == nil {
				t.Fatalf("the first %d of %d bytes were taken for a result", n, len(encoded))
			}
		}
	}
}

func TestAZoneThatCannotBeMadeAgainIsRefused(t *testing.T) {
	// One transition, at time 0, to a zone that no database has.
	const data = "TZif\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00" +
		"\x00\x00\x00\x01\x00\x00\x00\x01\x00\x00\x00\x04" + "\x00\x00\x00\x00\x00" + "\x00\x00\x00\x3c\x00\x00" + "ODD\x00"
	for _, name := range []string{"Nowhere/Odd", "Europe/Paris"} {
		odd, err := time.LoadLocationFromTZData(name, []byte(data))
		if err != nil {
			t.Fatal(err)
		}
		if _, ok := resultOf(time.Unix(1e9, 0).In(odd)).Encode(); ok {
			t.Errorf("a zone of the program's own, named %s, was encoded", name)
		}
	}
}

func FuzzDecodeResult(f *testing.F) {
	for _, r := range samples(f) {
		encoded, _ := r.Encode()
		f.Add(encoded)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		r, err := DecodeResult(b)
		if err != nil {
			return
		}
		if len(r.values) != r.Rows*len(r.Names) || r.Rows < 0 || r.Size() > 1024+64*int64(len(b)) {
			t.Fatalf("%d bytes gave %d rows, %d values and a size of %d", len(b), r.Rows, len(r.values), r.Size())
		}
		encoded, ok := r.Encode()
		if again, err := DecodeResult(encoded); !ok || err != nil || spell(again) != spell(r) {
			t.Fatalf("%t, %v: it does not come back as %s", ok, err, spell(r))
		}
	})
}
