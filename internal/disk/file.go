package disk

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/bbolt"
)

const (
	pageSize = 4096
	// pieceSize puts four pieces of a record on a page. A whole record for a value
	// would be copied again by each later commit to its leaf, and leave holes.
	pieceSize = (pageSize-16)/4 - 16 - keySize
	keySize   = 8
	// newFileSize is the most that an empty file takes, on any system.
	newFileSize = 8 * pageSize
)

// bucket names the format. No release reads another's files, or even its own after a restart.
var bucket = []byte("results-1")

// ErrLost is returned for a record whose file has made way for others, or was found damaged earlier.
var ErrLost = errors.New("the record's file has been given up")

var errAltered = errors.New("a file was altered or removed by another program")

// A file is one bbolt database, to which records are only ever added.
//
// bbolt trusts its file, which it maps into memory. So a file is not touched once
// another program has, a fault in the mapping is caught, and each record is sealed
// with a key that is never written down.
type file struct {
	path string
	seal cipher.AEAD
	live atomic.Int64 // bytes of the records that have not been released
	lost atomic.Bool

	// For the Folder's writer alone:
	size    int64
	records uint32

	mu     sync.Mutex // guards the fields below, and is held through each transaction
	db     *bbolt.DB
	handle *os.File    // db's
	left   fs.FileInfo // as we left it
	wedged bool        // a panic may have left one of db's locks held
}

func createFile(path string) (*file, error) {
	key := make([]byte, 32)
	_, _ = rand.Read(key) // it never fails
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	f := &file{path: path}
	if f.seal, err = cipher.NewGCMWithRandomNonce(block); err != nil {
		return nil, err
	}
	create := func(path string, flag int, mode os.FileMode) (_ *os.File, err error) {
		f.handle, err = os.OpenFile(path, flag|os.O_EXCL, mode)
		return f.handle, err
	}
	err = f.guard(func() (err error) {
		// NoFreelistSync would have a failed commit read the file in a goroutine of bbolt's, unguarded.
		f.db, err = bbolt.Open(path, 0o600, &bbolt.Options{
			OpenFile: create, Timeout: time.Second, PageSize: pageSize, NoSync: true, NoGrowSync: true, NoStatistics: true,
		})
		return err
	})
	if err == nil {
		f.db.AllocSize = 0 // or else MaxSize allows for growing by 16 MB at a time
		err = f.stamp()
	}
	if err != nil {
		f.remove()
		return nil, err
	}
	return f, nil
}

// guard turns a panic, or a fault in the mapping, into an error.
func (f *file) guard(use func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recover() != nil {
			f.lost.Store(true)
			err = errors.New("a file is damaged")
		}
	}()
	return use()
}

// stamp dates the file in the past, so that any later write changes its time,
// however coarse the clock.
func (f *file) stamp() (err error) {
	_ = os.Chtimes(f.path, time.Time{}, time.Now().Add(-time.Minute)) // the seal does not depend on it
	if f.left, err = f.handle.Stat(); err != nil {
		f.lost.Store(true)
		return err
	}
	f.size = f.left.Size()
	return nil
}

// transact requires f.mu.
func (f *file) transact(writes bool, use func(*bbolt.Tx) error) error {
	if f.lost.Load() {
		return ErrLost
	}
	if now, err := os.Stat(f.path); err != nil || !os.SameFile(now, f.left) || now.Size() != f.left.Size() || !now.ModTime().Equal(f.left.ModTime()) {
		f.lost.Store(true)
		return errAltered
	}
	return f.guard(func() error {
		f.wedged = true
		tx, err := f.db.Begin(writes)
		if f.wedged = false; err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }() // it fails only after Commit
		return use(tx)
	})
}

func pieceKey(record uint32, piece int) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(make([]byte, 0, keySize), record), uint32(piece))
}

// append adds all the records or none, and leaves the file no larger than limit.
func (f *file) append(contents [][]byte, limit int64) ([]Record, error) {
	records, sealed := make([]Record, len(contents)), make([][]byte, len(contents))
	var total int64
	for i, content := range contents {
		number := f.records + uint32(i)
		sealed[i] = f.seal.Seal(nil, nil, content, pieceKey(number, 0))
		records[i] = Record{f, number, uint32(len(sealed[i]))}
		total += int64(len(sealed[i]))
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.db.MaxSize = int(min(limit, maxFileSize*4))
	err := f.transact(true, func(tx *bbolt.Tx) error {
		b, err := tx.CreateBucketIfNotExists(bucket)
		if err != nil {
			return err
		}
		b.FillPercent = 1
		for i, r := range records {
			n := 0
			for piece := range slices.Chunk(sealed[i], pieceSize) {
				if err := b.Put(pieceKey(r.number, n), piece); err != nil {
					return err
				}
				n++
			}
		}
		return errors.Join(tx.Commit(), f.stamp())
	})
	if err != nil {
		return nil, err
	}
	f.records += uint32(len(records))
	f.live.Add(total)
	return records, nil
}

func (f *file) read(r Record) ([]byte, error) {
	first, sealed := pieceKey(r.number, 0), make([]byte, r.size)
	f.mu.Lock()
	err := f.transact(false, func(tx *bbolt.Tx) error {
		c := tx.Bucket(bucket).Cursor()
		key, piece := c.Seek(first)
		for rest := sealed; len(piece) > 0 && bytes.HasPrefix(key, first[:keySize/2]); key, piece = c.Next() {
			if rest = rest[copy(rest, piece):]; len(rest) == 0 {
				break
			}
		}
		return nil
	})
	f.mu.Unlock()
	if err != nil {
		return nil, err
	}
	content, err := f.seal.Open(sealed[:0], nil, sealed, first)
	if err != nil {
		f.lost.Store(true)
		return nil, fmt.Errorf("a file is damaged: %w", err)
	}
	return content, nil
}

// remove has no error to return: what it leaves is unreadable, and unlocked for a later sweep.
func (f *file) remove() {
	f.lost.Store(true)
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.handle == nil {
		return // it was never made
	}
	if f.db != nil && !f.wedged {
		_ = f.db.Close()
	} else {
		// Close would wait for ever. The mapping stays, with nothing behind it.
		_ = f.handle.Truncate(0)
		_ = f.handle.Close()
	}
	_ = os.Remove(f.path)
}
