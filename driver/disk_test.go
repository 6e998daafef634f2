package driver_test

import (
	"database/sql"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A shelf is a table of large rows, read through a small memory and a disk.
type shelf struct {
	t           *testing.T
	db          *sql.DB
	dsn, folder string
	rows, width int
	versions    map[int]int
}

func newShelf(t *testing.T, inner string, rows, width int, options string) *shelf {
	t.Helper()
	s := &shelf{t: t, folder: filepath.Join(t.TempDir(), "cache"), rows: rows, width: width, versions: map[int]int{}}
	bare := emptyDSN(t, inner)
	s.dsn = bare + "&cache_size=1MB&cache_ttl=0&cache_disk=" + s.folder + options
	setup := openHandle(t, inner, bare)
	execute(t, setup, "CREATE TABLE books (id int PRIMARY KEY, version int, body text)")
	execute(t, setup, fmt.Sprintf(`WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i+1 FROM n WHERE i+1 < %d)
		INSERT INTO books SELECT i, 0, 'book ' || i || ' ' || CAST($1 AS text) FROM n`, rows), strings.Repeat("x", width))
	s.db = openHandle(t, "sqlcache-"+inner, s.dsn)
	return s
}

// pass reads and checks every row, and returns how many were hits.
func (s *shelf) pass() (hits int) {
	s.t.Helper()
	before := cacheStats(s.t, s.db).Hits
	for id := range s.rows {
		s.read(id)
	}
	return int(cacheStats(s.t, s.db).Hits - before)
}

func (s *shelf) read(id int) {
	s.t.Helper()
	got, err := queryText(s.t.Context(), s.db, "SELECT version, body FROM books WHERE id = $1", id)
	if want := fmt.Sprintf("%d book %d %s", s.versions[id], id, strings.Repeat("x", s.width)); err != nil || got != want {
		s.t.Fatalf("row %d: got %.30q, %v; want %.30q", id, got, err, want)
	}
}

func (s *shelf) wantNearlyAllHits() {
	s.t.Helper()
	before := cacheStats(s.t, s.db).Disk.Hits
	hits, stats := s.pass(), cacheStats(s.t, s.db)
	if hits < s.rows*9/10 || int(stats.Disk.Hits-before) < s.rows/2 {
		s.t.Fatalf("%d of %d reads were hits; the disk: %+v", hits, s.rows, *stats.Disk)
	}
}

func (s *shelf) files() (paths []string, bytes int64) {
	s.t.Helper()
	paths, _ = filepath.Glob(filepath.Join(s.folder, "*"))
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil {
			bytes += info.Size()
		}
	}
	return paths, bytes
}

func TestDiskHoldsWhatMemoryCannot(t *testing.T) {
	for _, inner := range innerDrivers {
		t.Run(inner, func(t *testing.T) {
			t.Parallel()
			s := newShelf(t, inner, 200, 24<<10, "&cache_update=invalidate")
			s.pass()
			s.wantNearlyAllHits()
			if stats := cacheStats(t, s.db); stats.Bytes > stats.MaxBytes {
				t.Errorf("memory holds %d bytes of %d", stats.Bytes, stats.MaxBytes)
			}

			before := cacheStats(t, s.db).Invalidations
			for id := 0; id < s.rows; id += 20 {
				execute(t, s.db, "UPDATE books SET version = version + 1 WHERE id = $1", id)
				s.versions[id]++
			}
			if n := cacheStats(t, s.db).Invalidations - before; n == 0 || n > 10 {
				t.Errorf("10 writes by key dropped %d results", n)
			}
			s.wantNearlyAllHits()

			paths, _ := s.files()
			for _, path := range append(paths, s.folder) {
				if info, err := os.Stat(path); err == nil && info.Mode().Perm()&0o077 != 0 && runtime.GOOS != "windows" {
					t.Errorf("%s has mode %v", path, info.Mode())
				}
				if content, _ := os.ReadFile(path); strings.Contains(string(content), "xxxxxxxxxxxxxxxx") {
					t.Errorf("%s shows a row", path)
				}
			}
			if err := s.db.Close(); err != nil {
				t.Fatal(err)
			}
			if paths, _ := s.files(); len(paths) > 0 {
				t.Errorf("Close left %q", paths)
			}
		})
	}
}

func TestDiskHoldsManySmallResults(t *testing.T) {
	t.Parallel()
	s := newShelf(t, "sqlite", 2000, 2<<10, "")
	s.pass()
	s.wantNearlyAllHits()
	for id := 0; id < s.rows; id += 100 {
		execute(t, s.db, "UPDATE books SET version = 1 WHERE id = $1", id)
		s.versions[id] = 1
	}
	s.wantNearlyAllHits()
}

func TestDiskStaysWithinItsSize(t *testing.T) {
	t.Parallel()
	s := newShelf(t, "sqlite", 150, 30<<10, "&cache_disk_size=2MB")
	var most int64
	for id := range 2 * s.rows {
		s.read(id % s.rows)
		most = max(most, cacheStats(t, s.db).Disk.Bytes)
	}
	_, bytes := s.files()
	if stats := cacheStats(t, s.db); max(most, bytes) > stats.Disk.MaxBytes || most < stats.Disk.MaxBytes/2 || stats.Evictions == 0 || stats.Disk.Errors > 0 {
		t.Errorf("the files took %d bytes at most, and %d at the end; %d evictions; %+v", most, bytes, stats.Evictions, *stats.Disk)
	}
}

func TestDiskResultsExpire(t *testing.T) {
	t.Parallel()
	s := newShelf(t, "sqlite", 1, 10, "&cache_max_entry=1")
	const query = "/* sqlcache:ttl=300ms */ SELECT version FROM books"
	version := func() string {
		got, err := queryText(t.Context(), s.db, query)
		if err != nil {
			t.Fatal(err)
		}
		return got
	}
	awaitStats(t, s.db, func() { version() }, func(s sqlcache.Stats) bool { return s.Disk.Hits > 0 })
	bare, _, _ := strings.Cut(s.dsn, "&cache_")
	execute(t, openHandle(t, "sqlite", bare), "UPDATE books SET version = 1")
	if time.Sleep(300 * time.Millisecond); version() != "1" {
		t.Error("a result on disk outlived its time limit")
	}
}

// awaitStats repeats a step until the stats are as wanted.
func awaitStats(t testing.TB, db *sql.DB, step func(), wanted func(sqlcache.Stats) bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !wanted(cacheStats(t, db)); time.Sleep(2 * time.Millisecond) {
		if step(); time.Now().After(deadline) {
			t.Fatalf("the stats are not yet as wanted: %+v", cacheStats(t, db))
		}
	}
}

func TestADamagedDiskCostsOnlyHits(t *testing.T) {
	for name, damage := range map[string]func(path string) error{
		"deleted":        os.Remove,
		"emptied":        func(path string) error { return os.Truncate(path, 0) },
		"truncated":      func(path string) error { return os.Truncate(path, 10_000) },
		"folder deleted": func(path string) error { return os.RemoveAll(filepath.Dir(path)) },
		"overwritten": func(path string) error {
			noise := make([]byte, 300<<10)
			_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
			return os.WriteFile(path, noise, fs.ModePerm)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newShelf(t, "sqlite", 60, 48<<10, "")
			s.pass()
			s.wantNearlyAllHits()
			paths, _ := s.files()
			for _, path := range paths {
				if err := damage(path); err != nil {
					t.Fatal(err)
				}
			}
			if hits := s.pass(); hits > s.rows/2 || cacheStats(t, s.db).Disk.Errors == 0 {
				t.Errorf("%d hits; %+v", hits, *cacheStats(t, s.db).Disk)
			}
			awaitStats(t, s.db, func() { s.pass() }, func(st sqlcache.Stats) bool { return st.Entries == int64(s.rows) })
			s.wantNearlyAllHits()
		})
	}
}

func TestADiskThatTakesNoWritesCostsOnlyHits(t *testing.T) {
	t.Parallel()
	s := newShelf(t, "sqlite", 60, 48<<10, "")
	awaitStats(t, s.db, func() {}, func(st sqlcache.Stats) bool { return st.Disk.Bytes > 0 })
	if err := os.RemoveAll(s.folder); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(s.folder, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	s.pass()
	s.pass()
	stats := cacheStats(t, s.db)
	if s.read(s.rows - 1); stats.Disk.Problem == "" || stats.Bytes > stats.MaxBytes || stats.Entries == 0 {
		t.Errorf("%d results in %d bytes; %+v", stats.Entries, stats.Bytes, *stats.Disk)
	}
	if _, err := sql.Open("sqlcache-sqlite", s.dsn); err == nil || !strings.Contains(err.Error(), "cache_disk") {
		t.Errorf("with a file for a folder, Open gave %v", err)
	}

	if err := os.Remove(s.folder); err != nil {
		t.Fatal(err)
	}
	awaitStats(t, s.db, func() { s.pass() }, func(st sqlcache.Stats) bool { return st.Entries == int64(s.rows) && st.Disk.Problem == "" })
	s.wantNearlyAllHits()
}

func TestHandlesShareAFolderAndNoResults(t *testing.T) {
	t.Parallel()
	s := newShelf(t, "sqlite", 60, 48<<10, "")
	s.pass()
	other := *s
	other.db = openHandle(t, "sqlcache-sqlite", s.dsn)
	if hits := other.pass(); hits > 0 {
		t.Errorf("a new handle had %d hits", hits)
	}
	other.wantNearlyAllHits()
	if err := other.db.Close(); err != nil {
		t.Fatal(err)
	}
	s.wantNearlyAllHits()
}
