package journal

import (
	"bytes"
	"database/sql/driver"
	"math"
	"os"
	"reflect"
	"slices"
	"sync"
	"testing"
	"time"
)

const goldenID = "00112233445566778899aabbccddeeff"

func golden(tb testing.TB) []byte {
	tb.Helper()
	data, err := os.ReadFile("testdata/" + goldenID + ".journal")
	if err != nil {
		tb.Fatal(err)
	}
	return data
}

func encode(h Header, writes []*Write) []byte {
	data := appendLine(nil, "", &h)
	for _, w := range writes {
		data = appendLine(data, h.ID, w)
	}
	return data
}

func decode(data []byte) (h Header, writes []*Write, damaged bool, err error) {
	if h, data, err = decodeHeader(data); err == nil {
		writes, damaged = decodeWrites(h.ID, data)
	}
	return h, writes, damaged, err
}

// Package behindtest replays the same file.
func TestFormat1IsReadAndWrittenAsItWas(t *testing.T) {
	h, writes, damaged, err := decode(golden(t))
	if err != nil || damaged || h.ID != goldenID || len(writes) != 7 || !bytes.Equal(encode(h, writes), golden(t)) {
		t.Fatalf("%+v, with %d writes: %v", h, len(writes), err)
	}
	h.Version++
	if _, _, _, err := decode(encode(h, writes)); err != errNewer { //nolint:errorlint // it is not wrapped
		t.Errorf("the next format: %v", err)
	}
}

func TestATornTailCostsOnlyItself(t *testing.T) {
	data := golden(t)
	_, all, _, _ := decode(data)
	for cut := range data {
		whole := bytes.Count(data[:cut+1], []byte("\n")) - 1 // a line needs no end
		if _, writes, damaged, _ := decode(data[:cut]); damaged || !slices.EqualFunc(writes, all[:max(0, whole)], sameWrite) {
			t.Fatalf("cut at %d, it has %d writes, want %d", cut, len(writes), whole)
		}
	}
}

func sameWrite(a, b *Write) bool { return bytes.Equal(appendLine(nil, "", a), appendLine(nil, "", b)) }

func TestNoFlippedBitAltersAWrite(t *testing.T) {
	data := golden(t)
	_, all, _, _ := decode(data)
	for i := bytes.IndexByte(data, '\n') + 1; i < len(data); i += 3 {
		flipped := bytes.Clone(data)
		flipped[i] ^= 1 << (i % 8)
		_, writes, damaged, _ := decode(flipped)
		if len(writes) < len(all)-2 || !damaged && writes[len(writes)-1].Seq != uint64(len(writes)) ||
			slices.ContainsFunc(writes, func(w *Write) bool { return !sameWrite(w, all[w.Seq-1]) }) {
			t.Fatalf("flipped at %d, it has %d writes", i, len(writes))
		}
	}
}

func TestArgumentsComeBackAsTheyWent(t *testing.T) {
	for _, value := range []driver.Value{nil, int64(math.MinInt64), 0.1, math.Inf(-1), true, "a\x00\n\"é", "", []byte{}, []byte{0xff}, time.Unix(1, 1).UTC()} {
		arg, ok := NewArg(value)
		var text Text
		text.AddArg(arg)
		_, writes, _, _ := decode(encode(Header{Version: version, ID: goldenID}, []*Write{{Seq: 1, Table: "t", Graph: "t", Set: []Assignment{{Column: "c", To: text}}, Where: text}}))
		if _, args := writes[0].Where.Spell(func(int) string { return "?" }); !ok || !reflect.DeepEqual(args[0].Value, value) {
			t.Errorf("%#v came back as %#v", value, args[0].Value)
		}
	}
	for _, value := range []driver.Value{"\xff", []byte(nil), time.Date(10000, 1, 1, 0, 0, 0, 0, time.UTC), time.Unix(0, 0).In(time.FixedZone("", 61)), 1} {
		if _, ok := NewArg(value); ok {
			t.Errorf("%#v was taken", value)
		}
	}
}

func TestAJournalIsAdoptedOnlyOnceItsOwnerHasGone(t *testing.T) {
	folder := Folder(t.TempDir() + "/a/b")
	j, err := folder.Create(Header{Database: "d"})
	if err != nil {
		t.Fatal(err)
	}
	_, samples, _, _ := decode(golden(t))
	add := func() *Write {
		w := *samples[0]
		if _, err := j.Append(&w); err != nil || j.Sync(w.Seq) != nil {
			t.Error(err, j.Err())
		}
		return &w
	}
	kept := add()
	var wg sync.WaitGroup
	for range 50 {
		wg.Go(func() { add() })
	}
	wg.Wait()
	if err := j.Trim([]*Write{kept}); err != nil {
		t.Fatal(err)
	}
	add()
	if o, err := folder.Adopt(j.ID); o != nil || err != nil {
		t.Fatalf("a live one was adopted: %v", err)
	}
	j.Close()

	if err := os.Chmod(j.path(), 0o666); err != nil {
		t.Fatal(err)
	}
	if o, err := folder.Adopt(j.ID); o != nil || err == nil {
		t.Fatal("one that anybody may write was adopted")
	}
	if err := os.Chmod(j.path(), ownerOnly); err != nil {
		t.Fatal(err)
	}
	o, err := folder.Adopt(j.ID)
	if err != nil || o.Database != "d" || len(o.Writes) != 2 || o.Writes[1].Seq != 52 {
		t.Fatalf("%+v, %v", o, err)
	}
	if err := o.Remove(); err != nil {
		t.Fatal(err)
	}
	if left, _ := os.ReadDir(string(folder)); len(left) > 0 {
		t.Errorf("left: %v", left)
	}
}

// FuzzJournal also gives each line its right checksum, or it would seldom get past that.
func FuzzJournal(f *testing.F) {
	f.Add(golden(f), "1;42;7-9,12;")
	for line := range bytes.Lines(golden(f)) {
		f.Add(line, "1;0;;3")
	}
	f.Fuzz(func(t *testing.T, data []byte, marker string) {
		h := Header{Version: version, ID: goldenID}
		sealed := encode(h, nil)
		for line := range bytes.Lines(data) {
			text := bytes.TrimSuffix(line[min(9, len(line)):], []byte("\n"))
			sealed = seal(sealed, goldenID, text)
			_, _, _, _ = decode(seal(nil, "", text))
		}
		for _, data := range [][]byte{data, sealed} {
			h, writes, _, err := decode(data)
			if err != nil {
				continue
			}
			for i, w := range writes {
				if w.Where.Spell(func(int) string { return "?" }); i > 0 && w.Seq <= writes[i-1].Seq {
					t.Fatal("out of order")
				}
				// Once it is applied, its marker must say so.
				if m, err := ParseMark(Mark{Through: w.Seq}.String()); err != nil || m.Waits(w.Seq) {
					t.Fatalf("%d cannot be marked: %v", w.Seq, err)
				}
			}
			if _, again, damaged, err := decode(encode(h, writes)); err != nil || damaged || !slices.EqualFunc(again, writes, sameWrite) {
				t.Fatalf("written again, %d of %d are left: %v", len(again), len(writes), err)
			}
		}
		if m, err := ParseMark(marker); err == nil {
			if again, err := ParseMark(m.String()); err != nil || !reflect.DeepEqual(again, m) || !slices.IsSorted(m.Held) || !slices.IsSorted(m.Refused) {
				t.Fatalf("%q became %q: %v", marker, m, err)
			}
		}
	})
}
