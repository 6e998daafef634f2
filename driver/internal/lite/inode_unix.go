//go:build unix

package lite

import (
	"os"
	"syscall"
)

// inode tells a file from one that has been put in its place, alike in every process.
func inode(info os.FileInfo) uint64 {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return stat.Ino
	}
	return 0
}
