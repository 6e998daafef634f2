package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const filePrefix, fileSuffix = "sqlcache-", ".results"

// fileName matches no name that a person would choose.
var fileName = regexp.MustCompile(`^` + filePrefix + `[A-Z2-7]{26,}` + regexp.QuoteMeta(fileSuffix) + `$`)

// sweep removes the files of handles that ended without Close.
func (d *Folder) sweep() error {
	entries, err := os.ReadDir(d.path)
	for _, entry := range entries {
		path := filepath.Join(d.path, entry.Name())
		ours := slices.ContainsFunc(d.files, func(f *file) bool { return f.path == path })
		if !ours && entry.Type().IsRegular() && fileName.MatchString(entry.Name()) && abandoned(path) {
			_ = os.Remove(path) // another handle may have got there first
		}
	}
	return err
}

// abandoned asks bbolt, which holds a lock on each open file, on every system.
func abandoned(path string) bool {
	info, err := os.Lstat(path)
	if err != nil {
		return false
	}
	if info.Size() == 0 { // it is made before it is locked, and written after
		return time.Since(info.ModTime()) > time.Minute
	}
	var f file
	err = f.guard(func() error {
		db, err := bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true, Timeout: time.Nanosecond})
		if err != nil {
			return err
		}
		return db.Close()
	})
	failure, _ := errors.AsType[*fs.PathError](err)
	return !errors.Is(err, bolterrors.ErrTimeout) && (failure == nil || failure.Op != "open")
}
