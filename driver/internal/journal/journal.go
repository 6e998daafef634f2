package journal

import (
	"errors"
	"io/fs"
	"os"
	"sync"

	"github.com/gofrs/flock"
)

// A Journal is one that this process has locked. It is safe for concurrent use.
type Journal struct {
	Header
	folder Folder
	lock   *flock.Flock

	mu       sync.Mutex // guards the fields below; not held while syncing
	idle     sync.Cond  // syncing has ended
	file     *os.File   // nil if it was adopted, or could not be opened again
	size     int64      // with buffer
	buffer   []byte     // the writes after synced, but for those being synced
	appended uint64
	synced   uint64
	syncing  bool
	err      error // since which it takes no write, until Trim succeeds
}

func (j *Journal) path() string { return j.folder.path(j.ID, journalSuffix) }

// Append numbers a write, and returns the bytes that it takes. Sync must follow.
func (j *Journal) Append(w *Write) (size int, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.err != nil {
		return 0, j.err
	}
	j.appended++
	w.Seq = j.appended
	before := len(j.buffer)
	j.buffer = appendLine(j.buffer, j.ID, w)
	j.size += int64(len(j.buffer) - before)
	return len(j.buffer) - before, nil
}

// Sync returns once a write is on the disk. One caller syncs for all who wait.
// After an error, the write may be there or not.
func (j *Journal) Sync(seq uint64) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	for j.synced < seq {
		switch {
		case j.err != nil:
			return j.err
		case j.syncing:
			j.idle.Wait()
		default:
			j.syncBuffer()
		}
	}
	return nil
}

func (j *Journal) syncBuffer() {
	data, through := j.buffer, j.appended
	j.buffer, j.syncing = nil, true
	j.mu.Unlock()
	err := store(j.file, data)
	j.mu.Lock()
	if j.syncing, j.err = false, err; err == nil {
		j.synced = through
	}
	j.idle.Broadcast()
}

func store(f *os.File, data []byte) error {
	if _, err := f.Write(data); err != nil {
		return err
	}
	return f.Sync()
}

// Size returns the file's bytes.
func (j *Journal) Size() int64 {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.size
}

// Err returns why the journal takes no write, if it does not.
func (j *Journal) Err() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.err
}

// Trim leaves only the given writes in the journal. The database must have all
// the others, and no Append may run meanwhile.
func (j *Journal) Trim(kept []*Write) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	for j.syncing {
		j.idle.Wait()
	}
	data := appendLine(nil, "", &j.Header)
	// Should a crash undo this, the marker says that what comes back is applied.
	cut := len(kept) == 0 && j.err == nil && os.Truncate(j.path(), int64(len(data))) == nil
	if !cut {
		for _, w := range kept {
			data = appendLine(data, j.ID, w)
		}
		if err := j.replace(data); err != nil {
			if len(kept) == 0 { // which may make room for the next try
				_ = os.Truncate(j.path(), int64(len(data)))
				j.err = err
			}
			return err
		}
	}
	j.buffer, j.size, j.synced, j.err = nil, int64(len(data)), j.appended, nil
	return nil
}

// replace makes the file appear whole. It requires j.mu.
func (j *Journal) replace(data []byte) error {
	temporary := j.folder.path(j.ID, newSuffix)
	f, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, ownerOnly)
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(temporary) }() // it has gone already, unless something failed
	if err := errors.Join(store(f, data), f.Close()); err != nil {
		return err
	}
	j.closeFile() // or Windows would not replace it
	if j.err = os.Rename(temporary, j.path()); j.err == nil {
		j.err = j.folder.sync()
	}
	if j.err == nil {
		j.file, j.err = os.OpenFile(j.path(), os.O_WRONLY|os.O_APPEND, 0)
	}
	return j.err
}

func (j *Journal) closeFile() {
	if j.file != nil {
		_ = j.file.Close() // all that matters has been synced
		j.file = nil
	}
}

func (j *Journal) stop() {
	j.mu.Lock()
	defer j.mu.Unlock()
	for j.syncing {
		j.idle.Wait()
	}
	if j.err == nil && len(j.buffer) > 0 && store(j.file, j.buffer) == nil {
		j.synced = j.appended
	}
	j.closeFile()
	j.err = fs.ErrClosed
}

// Close leaves the journal for another handle to adopt.
func (j *Journal) Close() {
	j.stop()
	_ = j.lock.Close() // it goes with the process at the latest
}

// Remove is Close for a journal of which nothing more is needed. Unless it
// succeeds, the journal's marker must stay.
func (j *Journal) Remove() error {
	j.stop()
	err := os.Remove(j.path())
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		err = j.folder.sync()
	}
	j.folder.unlock(j.ID, j.lock)
	return err
}
