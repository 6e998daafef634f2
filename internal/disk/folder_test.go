package disk

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"go.etcd.io/bbolt"
)

func openFolder(t *testing.T, limit int64) *Folder {
	t.Helper()
	d, err := Open(t.TempDir(), limit)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(d.Close)
	return d
}

func put(t *testing.T, d *Folder, random *rand.ChaCha8, size int) (Record, []byte) {
	t.Helper()
	content := make([]byte, size)
	_, _ = random.Read(content)
	records, err := d.Append([][]byte{content})
	if err != nil {
		t.Fatal(err)
	}
	return records[0], content
}

func TestTheFilesNeverExceedTheLimit(t *testing.T) {
	const limit = 1 << 20
	d, source := openFolder(t, limit), rand.NewChaCha8([32]byte{})
	random := rand.New(source)
	var most int64
	for range 150 {
		r, want := put(t, d, source, random.IntN(1<<random.IntN(20)))
		if got, err := r.Read(); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("%d bytes came back as %d, %v", len(want), len(got), err)
		}
		var total int64
		entries, _ := os.ReadDir(d.path)
		for _, entry := range entries {
			info, _ := entry.Info()
			total += info.Size()
		}
		if most = max(most, total); total > limit || total != d.Bytes() {
			t.Fatalf("the files take %d bytes, and are said to take %d", total, d.Bytes())
		}
	}
	if _, err := d.Append([][]byte{make([]byte, limit)}); most < limit*3/4 || !errors.Is(err, ErrTooLarge) {
		t.Errorf("they took %d bytes at most; a record as large as the folder gave %v", most, err)
	}
}

func TestWasteMakesWayBeforeOldRecords(t *testing.T) {
	d, source := openFolder(t, 2<<20), rand.NewChaCha8([32]byte{})
	old, _ := put(t, d, source, 300<<10)
	for i := range 200 {
		if r, _ := put(t, d, source, 30<<10); i%8 > 0 {
			r.Release()
		}
	}
	if _, err := old.Read(); err != nil {
		t.Error(err)
	}
}

// Here the damage leaves the file's size and time as they were, as a failing disk would.
func TestDamageThatIsNotSeenIsNeverRead(t *testing.T) {
	source := rand.NewChaCha8([32]byte{})
	random, failures := rand.New(source), 0
	for round := range 60 {
		d, contents := openFolder(t, 4<<20), map[Record][]byte{}
		for range 8 {
			r, content := put(t, d, source, random.IntN(8000))
			contents[r] = content
		}
		f := d.files[0]
		noise := make([]byte, 1+random.IntN(64))
		for range 1 + round {
			_, _ = source.Read(noise)
			// Most of all at the heads of pages, which are bbolt's own.
			_, _ = f.handle.WriteAt(noise, random.Int64N(f.size/pageSize)*pageSize+random.Int64N(1<<random.IntN(12)))
		}
		if round%10 == 9 {
			_ = f.handle.Truncate(int64(round / 20 * pageSize))
		}
		_ = f.stamp()
		_, _ = d.Append([][]byte{noise})
		for r, want := range contents {
			if got, err := r.Read(); err != nil {
				failures++
			} else if !bytes.Equal(got, want) {
				t.Fatal("a record came back wrong")
			}
		}
		d.Close()
	}
	if failures == 0 {
		t.Error("no damage was found")
	}
}

func TestAFaultInTheMappingIsAnError(t *testing.T) {
	d := openFolder(t, 4<<20)
	r, _ := put(t, d, rand.NewChaCha8([32]byte{}), 100<<10)
	f := d.files[0]
	err := f.transact(false, func(tx *bbolt.Tx) error {
		if err := f.handle.Truncate(0); err != nil {
			t.Skip("this system does not truncate a mapped file")
		}
		tx.Bucket(bucket).Cursor().Last()
		return nil
	})
	if err == nil || !r.Lost() || !d.Tidy() || d.Bytes() != 0 {
		t.Errorf("got %v, and %d bytes are left", err, d.Bytes())
	}
}

func TestOnlyDeadHandlesFilesAreSweptAway(t *testing.T) {
	live := openFolder(t, 4<<20)
	r, _ := put(t, live, rand.NewChaCha8([32]byte{}), 10)
	content, _ := os.ReadFile(live.files[0].path)
	name := func(letter string) string {
		return filepath.Join(live.path, filePrefix+string(bytes.Repeat([]byte(letter), 26))+fileSuffix)
	}
	stays := map[string]bool{name("A"): false, name("B"): false, name("C"): false, name("D"): true, name("a"): true, name("E") + ".bak": true}
	for path, content := range map[string][]byte{name("A"): content, name("B"): []byte("torn"), name("C"): nil, name("D"): nil, name("a"): content, name("E") + ".bak": content} {
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	_ = os.Chtimes(name("C"), time.Time{}, time.Now().Add(-time.Hour))
	stays[name("F")] = os.Mkdir(name("F"), 0o700) == nil
	stays[name("G")] = os.Symlink(name("a"), name("G")) == nil

	other, _ := Open(live.path, 4<<20)
	if err := other.Prepare(); err != nil {
		t.Fatal(err)
	}
	for path, want := range stays {
		if _, err := os.Lstat(path); (err == nil) != want {
			t.Errorf("%s should stay: %t; %v", filepath.Base(path), want, err)
		}
	}
	if _, err := r.Read(); err != nil {
		t.Errorf("a live handle's record: %v", err)
	}
}
