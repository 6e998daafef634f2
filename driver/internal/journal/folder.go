package journal

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/gofrs/flock"
)

const (
	journalSuffix = ".journal"
	lockSuffix    = ".lock"
	newSuffix     = ".new"
	damagedSuffix = ".damaged"

	ownerOnly = 0o600
	idBytes   = 16
)

// A Folder is the path of one that any number of handles and processes may share.
type Folder string

func (f Folder) path(id, suffix string) string { return filepath.Join(string(f), id+suffix) }

func isID(s string) bool { return len(s) == 2*idBytes && strings.Trim(s, "0123456789abcdef") == "" }

// Create starts a journal, under an ID of its own choosing.
func (f Folder) Create(h Header) (*Journal, error) {
	if err := f.make(); err != nil {
		return nil, err
	}
	var id [idBytes]byte
	_, _ = rand.Read(id[:]) // it never fails
	h.Version, h.ID = version, hex.EncodeToString(id[:])
	j, err := f.lock(h.ID)
	if j == nil {
		return nil, errors.Join(err, errors.New("the journal cannot be locked"))
	}
	j.Header = h
	header := appendLine(nil, "", &h)
	if j.size, err = int64(len(header)), j.replace(header); err != nil {
		_ = j.Remove() // err is the cause
		return nil, err
	}
	return j, nil
}

// make syncs the parent of each folder that it makes, or a power cut could take the journal with it.
func (f Folder) make() error {
	if info, err := os.Stat(string(f)); err == nil && info.IsDir() {
		return nil
	}
	parent := Folder(filepath.Dir(string(f)))
	if parent != f {
		if err := parent.make(); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(string(f), 0o700); err != nil {
		return err
	}
	_ = parent.sync() // it may be one that we can write to and not read
	return nil
}

// lock returns nil if another handle has the journal.
func (f Folder) lock(id string) (*Journal, error) {
	j := &Journal{folder: f, lock: flock.New(f.path(id, lockSuffix))}
	j.ID, j.idle.L = id, &j.mu
	if locked, err := j.lock.TryLock(); !locked {
		return nil, err
	}
	return j, nil
}

// unlock is for a journal that has gone. Whoever takes its lock next will find that.
func (f Folder) unlock(id string, lock *flock.Flock) {
	_ = lock.Close() // it goes with the process at the latest
	if _, err := os.Lstat(f.path(id, journalSuffix)); errors.Is(err, fs.ErrNotExist) {
		_, _ = os.Remove(f.path(id, newSuffix)), os.Remove(f.path(id, lockSuffix))
	}
}

// List returns the IDs of the journals, the one last written to last.
func (f Folder) List() (ids []string, err error) {
	entries, err := os.ReadDir(string(f))
	written := map[string]time.Time{}
	for _, e := range entries {
		if id, ok := strings.CutSuffix(e.Name(), journalSuffix); ok && isID(id) {
			if info, err := e.Info(); err == nil {
				ids, written[id] = append(ids, id), info.ModTime()
			}
		}
	}
	slices.SortFunc(ids, func(a, b string) int { return written[a].Compare(written[b]) })
	if info, statErr := os.Stat(string(f)); statErr != nil && !errors.Is(statErr, fs.ErrPermission) || statErr == nil && !info.IsDir() {
		err = nil // Create will make it, or say why not
	}
	return ids, err
}

// Hold keeps others who call it waiting until release is called. So a handle that
// finds a journal locked knows that it is alive, or has been tried, and is not about to be.
func (f Folder) Hold(ctx context.Context) (release func()) {
	lock := f.wholeLock()
	_, _ = lock.TryLockContext(ctx, 5*time.Millisecond) // each journal's own lock is what keeps it safe
	return func() { _ = lock.Close() }
}

// open refuses a file that another user may have written, since its statements would be run.
func (f Folder) open(id string) (*os.File, error) {
	path := f.path(id, journalSuffix)
	if info, err := os.Lstat(path); err != nil {
		return nil, err
	} else if !info.Mode().IsRegular() {
		return nil, errors.New("it is not a plain file")
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if info, err := file.Stat(); err != nil || !isOwn(info) {
		_ = file.Close() // it was only read
		return nil, errors.Join(err, errors.New("it belongs to another user, or another may write to it"))
	}
	return file, nil
}

// An Orphan is a journal whose handle has gone.
type Orphan struct {
	*Journal
	Writes []*Write
	// Damaged, if not empty, is where a copy is kept because some of its lines cannot be read.
	Damaged string
}

// Adopt locks and reads a journal. It returns nil if that is in use, or has gone.
func (f Folder) Adopt(id string) (*Orphan, error) {
	j, err := f.lock(id)
	if j == nil {
		return nil, err
	}
	o := &Orphan{Journal: j}
	switch err := o.read(); {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, errUnborn):
		return nil, j.Remove()
	case err != nil:
		j.Close()
		return nil, err
	}
	j.err = fs.ErrClosed // nothing is added to it
	return o, nil
}

func (o *Orphan) read() error {
	file, err := o.folder.open(o.ID)
	if err != nil {
		return err
	}
	defer file.Close()
	data, err := io.ReadAll(file)
	if err != nil {
		return err
	}
	h, rest, err := decodeHeader(data)
	if err != nil {
		return err
	} else if h.ID != o.ID {
		return errors.New("it has been renamed")
	}
	var damaged bool
	o.Header, o.size = h, int64(len(data))
	if o.Writes, damaged = decodeWrites(h.ID, rest); damaged {
		o.Damaged = o.folder.path(o.ID, damagedSuffix)
		return os.WriteFile(o.Damaged, data, ownerOnly)
	}
	return nil
}
