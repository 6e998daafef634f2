package lab

import (
	"errors"
	"os"
	"sync/atomic"
	"unsafe"

	"github.com/edsrzf/mmap-go"
)

// A board counts the writes to each cell, in memory that all of a trial's
// processes share. It orders reads and writes without any clock: a write that
// is counted as returned when a read begins had returned before it.
type board struct {
	memory mmap.MMap
	cells  []writeCounts
}

type writeCounts struct{ begun, returned atomic.Int64 }

// makeBoard creates the file that openBoard maps.
func makeBoard(path string, cells int) (*board, error) {
	if err := os.WriteFile(path, make([]byte, cells*int(unsafe.Sizeof(writeCounts{}))), 0o600); err != nil {
		return nil, err
	}
	return openBoard(path)
}

func openBoard(path string) (*board, error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	memory, err := mmap.Map(file, mmap.RDWR, 0)
	if err = errors.Join(err, file.Close()); err != nil {
		return nil, err
	}
	first := (*writeCounts)(unsafe.Pointer(&memory[0]))
	return &board{memory, unsafe.Slice(first, len(memory)/int(unsafe.Sizeof(writeCounts{})))}, nil
}

func (b *board) close() { _ = b.memory.Unmap() } // nothing in it need reach the disk

func (b *board) begin(writes []*statement) {
	for _, w := range writes {
		for _, cell := range w.cells {
			b.cells[cell].begun.Add(1)
		}
	}
}

func (b *board) finish(writes []*statement) {
	for _, w := range writes {
		for _, cell := range w.cells {
			b.cells[cell].returned.Add(1)
		}
	}
}

// bounds returns the answers to a read if only the writes that have returned
// have taken effect, and if all that have begun have.
func (b *board) bounds(read *statement) (least, most int64) {
	worth := func(version int64) int64 {
		if read.atLeast > 0 {
			return min(1, version/read.atLeast)
		}
		return version
	}
	for _, cell := range read.cells {
		least += worth(b.cells[cell].returned.Load())
		most += worth(b.cells[cell].begun.Load())
	}
	return least, most
}

// returned gives the versions that the database must hold.
func (b *board) returned() []int64 {
	versions := make([]int64, len(b.cells))
	for i := range versions {
		versions[i] = b.cells[i].returned.Load()
	}
	return versions
}
