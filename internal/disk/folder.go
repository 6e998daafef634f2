// Package disk keeps records in a folder, within a size, for as long as the
// process runs. Any record may be lost at any time, but none is ever read wrong.
//
// A bbolt file never shrinks, so the records go in a series of files, and room is
// made by removing a whole one.
package disk

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"

	bolterrors "go.etcd.io/bbolt/errors"
)

const (
	// filesPerFolder is about how many there are when it is full, unless that
	// would take a file's size beyond these bounds.
	filesPerFolder           = 16
	minFileSize, maxFileSize = 256 << 10, 256 << 20
)

// ErrTooLarge is returned for records that the folder could not hold if it were empty.
var ErrTooLarge = errors.New("the records are too large for the folder")

// A Folder is one handle's files. Only one goroutine at a time may call Append,
// Tidy or Close.
type Folder struct {
	path  string
	limit int64
	bytes atomic.Int64
	files []*file // oldest first
	lost  bool    // records have been, since Tidy last said so
}

// A Record is where some bytes were put. It is safe for concurrent use.
type Record struct {
	file         *file
	number, size uint32
}

// Read returns what was appended.
func (r Record) Read() ([]byte, error) { return r.file.read(r) }

// Lost reports whether Read is sure to fail. The zero Record is lost.
func (r Record) Lost() bool { return r.file == nil || r.file.lost.Load() }

// Release says that r will not be read again. It does not block.
func (r Record) Release() {
	if r.file != nil {
		r.file.live.Add(-int64(r.size))
	}
}

// Open fails only if path is no name for a folder. Any other fault may pass, and
// is for Prepare and Append to report.
func Open(path string, limit int64) (*Folder, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if info, err := os.Stat(path); err == nil && !info.IsDir() {
		return nil, fmt.Errorf("%q is not a folder", path)
	}
	return &Folder{path: path, limit: limit}, nil
}

// Prepare makes the folder if it is missing, and clears away dead processes' files.
func (d *Folder) Prepare() error {
	if err := os.MkdirAll(d.path, 0o700); err != nil {
		return err
	}
	return d.sweep()
}

// Bytes returns the size of the files. It is safe for concurrent use.
func (d *Folder) Bytes() int64 { return d.bytes.Load() }

// Append stores all the contents or none, and loses older records to make room.
func (d *Folder) Append(contents [][]byte) ([]Record, error) {
	var total int64
	for _, content := range contents {
		total += int64(len(content))
	}
	if total > min(d.limit-d.limit/8-2*newFileSize, 2*maxFileSize) {
		return nil, ErrTooLarge
	}
	d.remove(d.useless)
	defer d.measure()
	for {
		f, err := d.current()
		if err != nil {
			return nil, err
		}
		records, err := f.append(contents, f.size+d.limit-d.measure())
		switch {
		case !errors.Is(err, bolterrors.ErrMaxSizeReached):
			return records, err
		case len(d.files) == 1 && f.records == 0:
			return nil, ErrTooLarge
		}
		d.evict()
	}
}

// current returns the file to append to.
func (d *Folder) current() (*file, error) {
	if n := len(d.files); n > 0 && d.files[n-1].size < min(max(d.limit/filesPerFolder, minFileSize), maxFileSize) {
		return d.files[n-1], nil
	}
	if err := d.Prepare(); err != nil {
		return nil, err
	}
	for d.measure()+newFileSize > d.limit {
		d.evict()
	}
	f, err := createFile(filepath.Join(d.path, filePrefix+rand.Text()+fileSuffix))
	if err == nil {
		d.files = append(d.files, f)
	}
	return f, err
}

// evict removes the oldest file, unless another is mostly waste. The newest goes last.
func (d *Folder) evict() {
	const waste = 4
	victim := slices.MinFunc(d.files[:max(1, len(d.files)-1)], func(a, b *file) int { return cmp.Compare(a.live.Load(), b.live.Load()) })
	if victim.live.Load() > victim.size/waste {
		victim = d.files[0]
	}
	d.remove(func(f *file) bool { return f == victim })
}

// Tidy removes the files that are damaged, or hold nothing that will be read. It
// reports whether any record has been lost since the last call.
func (d *Folder) Tidy() (lost bool) {
	d.remove(d.useless)
	lost, d.lost = d.lost, false
	return lost
}

func (d *Folder) useless(f *file) bool {
	return f.lost.Load() || f.live.Load() == 0 && f != d.files[len(d.files)-1]
}

// Close removes all the files, and leaves the folder.
func (d *Folder) Close() { d.remove(func(*file) bool { return true }) }

func (d *Folder) remove(unwanted func(*file) bool) {
	var kept []*file
	for _, f := range d.files {
		if unwanted(f) {
			f.remove()
			d.lost = d.lost || f.live.Load() > 0
		} else {
			kept = append(kept, f)
		}
	}
	d.files = kept
	d.measure()
}

func (d *Folder) measure() (bytes int64) {
	for _, f := range d.files {
		bytes += f.size
	}
	d.bytes.Store(bytes)
	return bytes
}
