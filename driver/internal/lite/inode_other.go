//go:build !unix

package lite

import "os"

// inode is not needed where an open file cannot be replaced.
func inode(os.FileInfo) uint64 { return 0 }
