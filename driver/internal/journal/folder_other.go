//go:build !unix

package journal

import (
	"io/fs"

	"github.com/gofrs/flock"
)

// Windows can neither sync nor lock a folder, and a file there has its folder's permissions.

func (Folder) sync() error { return nil }

func (f Folder) wholeLock() *flock.Flock { return flock.New(f.path("folder", lockSuffix)) }

func isOwn(fs.FileInfo) bool { return true }
