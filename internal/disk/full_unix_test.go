//go:build unix

package disk

import (
	"bytes"
	"math/rand/v2"
	"syscall"
	"testing"
)

// A limit on the size of files fails a write part of the way through, as a full disk does.
func TestAFullDiskLosesOnlyWhatWasBeingWritten(t *testing.T) {
	d, source := openFolder(t, 16<<20), rand.NewChaCha8([32]byte{})
	earlier, want := put(t, d, source, 10<<10)
	var usual syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_FSIZE, &usual); err != nil {
		t.Fatal(err)
	}
	if err := syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 100 << 10, Max: usual.Max}); err != nil {
		t.Fatal(err)
	}
	_, full := d.Append([][]byte{make([]byte, 200<<10)})
	if err := syscall.Setrlimit(syscall.RLIMIT_FSIZE, &usual); err != nil || full == nil {
		t.Fatalf("the write gave %v; %v", full, err)
	}
	later, wantLater := put(t, d, source, 200<<10)
	for r, want := range map[Record][]byte{earlier: want, later: wantLater} {
		if got, err := r.Read(); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%d bytes came back as %d, %v", len(want), len(got), err)
		}
	}
}
