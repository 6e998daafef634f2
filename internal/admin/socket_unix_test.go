//go:build unix && !aix && !solaris

package admin_test

import (
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/admin"
)

// Sockets have relative paths here, since that of t.TempDir may be too long.
const socket = "a.sock"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestSocketIsOwnerOnlyWhateverTheUmask(t *testing.T) {
	t.Chdir(t.TempDir())
	defer syscall.Umask(syscall.Umask(0))
	serve(t, socket, named("a"))
	info, err := os.Stat(socket)
	must(t, err)
	if got := info.Mode().Perm(); got != 0o600 {
		t.Errorf("mode %o, want 600", got)
	}
	wantDatabases(t, "unix:"+socket, "a")
}

func TestSpellingsOfAPathShareASocket(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, os.Symlink(".", "link"))
	serve(t, socket, named("a"))
	serve(t, "unix:./link/"+socket, named("b"))
	wantDatabases(t, socket, "a", "b")
}

func TestCloseLeavesNoFileEvenAfterChdir(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	c := serve(t, socket, named("a"))
	t.Chdir(t.TempDir())
	must(t, c.Close())
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("left %v (error %v)", left, err)
	}
}

func TestStaleSocketIsReplaced(t *testing.T) {
	t.Chdir(t.TempDir())
	dead := listen(t, "unix", socket).(*net.UnixListener)
	dead.SetUnlinkOnClose(false)
	dead.Close()
	_, err := fetch(t, socket)
	wantError(t, err, "nothing is listening")

	serve(t, socket, named("a"))
	wantDatabases(t, socket, "a")
}

func TestOtherFilesAreNeverRemoved(t *testing.T) {
	t.Chdir(t.TempDir())
	listen(t, "unix", "live.sock")
	must(t, os.WriteFile("file.sock", []byte("data"), 0o600))
	must(t, os.Mkdir("dir.sock", 0o700))
	must(t, os.Symlink("nowhere", "link.sock"))
	for path, want := range map[string]string{
		"live.sock": "another program is listening",
		"file.sock": "not a socket",
		"dir.sock":  "not a socket",
		"link.sock": "not a socket",
	} {
		before, err := os.Lstat(path)
		must(t, err)
		_, err = admin.Serve(path, "", answering(named("a")))
		wantError(t, err, want)
		if after, err := os.Lstat(path); err != nil || !os.SameFile(before, after) {
			t.Errorf("%s was removed or replaced (error %v)", path, err)
		}
	}
}

func TestCloseSparesASuccessor(t *testing.T) {
	t.Chdir(t.TempDir())
	c := serve(t, socket, named("a"))
	must(t, os.Remove(socket))
	listen(t, "unix", socket)
	must(t, c.Close())
	if _, err := os.Lstat(socket); err != nil {
		t.Errorf("the successor's socket is gone: %v", err)
	}
}

func TestMissingDirectoryIsAnError(t *testing.T) {
	t.Chdir(t.TempDir())
	_, err := admin.Serve(filepath.Join("missing", socket), "", answering(named("a")))
	wantError(t, err, "no such file or directory")
}
