//go:build unix && !aix && !solaris

package admin

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"
)

// listenSocket makes a socket that only its owner can reach. It binds path,
// whose length has been checked, and later removes abs, the same file.
func listenSocket(path, abs string) (net.Listener, error) {
	defer lockDir(filepath.Dir(abs))()
	if err := removeStale(path); err != nil {
		return nil, err
	}

	syscall.ForkLock.RLock()
	fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err == nil {
		syscall.CloseOnExec(fd)
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, err
	}
	socket := os.NewFile(uintptr(fd), path)
	defer socket.Close()

	if err := syscall.Bind(fd, &syscall.SockaddrUnix{Name: path}); err != nil {
		return nil, err
	}
	l, err := listenOwnerOnly(socket, abs)
	if err != nil {
		return nil, errors.Join(err, os.Remove(abs))
	}
	return l, nil
}

// listenOwnerOnly sets the mode between bind and listen, while nobody can
// connect. net.Listen leaves no room for that, and the umask is not ours to
// change.
func listenOwnerOnly(socket *os.File, abs string) (net.Listener, error) {
	if err := os.Chmod(abs, 0o600); err != nil {
		return nil, err
	}
	made, err := os.Lstat(abs)
	if err != nil {
		return nil, err
	}
	if err := syscall.Listen(int(socket.Fd()), syscall.SOMAXCONN); err != nil {
		return nil, err
	}
	l, err := net.FileListener(socket)
	if err != nil {
		return nil, err
	}
	return socketListener{l, sync.OnceValue(func() error {
		// The path may since have been given to another program.
		if now, err := os.Lstat(abs); err == nil && os.SameFile(made, now) {
			return os.Remove(abs)
		}
		return nil
	})}, nil
}

type socketListener struct {
	net.Listener
	unlink func() error
}

// Close unlinks first: a closed socket looks stale, and could be replaced
// between the check and the removal.
func (l socketListener) Close() error {
	return errors.Join(l.unlink(), l.Listener.Close())
}

// removeStale removes path only if it is a socket on which nothing listens.
func removeStale(path string) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Mode().Type() != fs.ModeSocket:
		return errors.New("a file that is not a socket is there: choose another path")
	}
	conn, err := net.DialTimeout("unix", path, timeout)
	if err == nil {
		conn.Close()
		return errInUse
	}
	if !errors.Is(err, syscall.ECONNREFUSED) {
		return fmt.Errorf("a socket is there that may be in use (%w): choose another path", err)
	}
	return os.Remove(path)
}

// lockDir keeps two programs that start together from taking each other's
// socket, bound but not yet listening, for a stale one. Any user can hold this
// lock and some file systems lack it, so it is not waited for long.
func lockDir(path string) (unlock func()) {
	dir, err := os.Open(path)
	if err != nil {
		return func() {}
	}
	for range 100 {
		err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if !errors.Is(err, syscall.EWOULDBLOCK) {
			break
		}
		time.Sleep(10 * time.Millisecond)
	}
	return func() { dir.Close() }
}
