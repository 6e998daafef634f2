package lite

import (
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/sqlcache-go/sqlcache/internal/store"
)

// A file is one database, on disk or in memory, as every handle in the process
// knows it. A writer reads its rows with the schema that readers have loaded.
type file struct {
	key     string
	name    string      // by which it is found, if info is nil; empty if private
	info    os.FileInfo // by which it is found, whatever the path
	claims  int         // guarded by files.mu
	schema  atomic.Pointer[schema]
	checked store.Lease
}

var files struct {
	mu     sync.Mutex // guards the fields below
	open   []*file
	serial int
}

// A claim keeps a file known, and a store joined to its database.
type claim struct {
	file  *file
	store *store.Store
	db    *store.Database
}

// claimFile finds a database by its path, or else by a name. With neither, it
// is one that no other connection can reach.
func claimFile(s *store.Store, path, name string) *claim {
	info, err := os.Stat(path)
	if err != nil && path != "" {
		name = "path " + path // of a VFS that keeps no such file
	}
	files.mu.Lock()
	defer files.mu.Unlock()
	i := slices.IndexFunc(files.open, func(f *file) bool {
		return name != "" && f.name == name || info != nil && f.info != nil && os.SameFile(f.info, info)
	})
	if i < 0 {
		files.serial++
		i, files.open = len(files.open), append(files.open, &file{key: "sqlite " + strconv.Itoa(files.serial), name: name, info: info})
	}
	return files.open[i].claim(s)
}

// claim requires files.mu.
func (f *file) claim(s *store.Store) *claim {
	f.claims++
	return &claim{f, s, s.Join(f.key)}
}

func (c *claim) again() *claim {
	files.mu.Lock()
	defer files.mu.Unlock()
	return c.file.claim(c.store)
}

func (c *claim) release() {
	if c == nil {
		return
	}
	c.store.Leave(c.db)
	files.mu.Lock()
	defer files.mu.Unlock()
	if c.file.claims--; c.file.claims == 0 {
		files.open = slices.DeleteFunc(files.open, func(f *file) bool { return f == c.file })
	}
}

// memoryName says what an in-memory database that was opened as target is
// shared under: nothing, if it is private. ok is false if that cannot be told.
// An attached database inherits cache=shared from the main one, whose DSN is dsn.
func memoryName(target, dsn *string) (name string, ok bool) {
	if target == nil {
		return "", false
	}
	uri, isURI := strings.CutPrefix(*target, "file:")
	if !isURI {
		return "", true
	}
	uri, _, _ = strings.Cut(uri, "#")
	path, rawQuery, _ := strings.Cut(uri, "?")
	query, err := url.ParseQuery(rawQuery)
	caches := query["cache"]
	switch {
	case err != nil || len(caches) > 1 || query.Has("vfs") || strings.HasPrefix(path, "//"):
		return "", false
	case query.Get("cache") == "shared" && path != "":
		name, err = url.PathUnescape(path)
		return "memory " + name, err == nil
	default:
		return "", len(caches) == 1 || dsn != nil && !strings.Contains(*dsn, "cache=shared")
	}
}
