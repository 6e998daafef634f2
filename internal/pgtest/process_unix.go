//go:build unix

package pgtest

import (
	"errors"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"time"
)

// An account is the user that the server runs as. The zero account is ours.
type account struct{ credential *syscall.Credential }

// serverAccount finds an unprivileged user if we are root, whom PostgreSQL refuses.
func serverAccount() (account, error) {
	if os.Geteuid() != 0 {
		return account{}, nil
	}
	for _, name := range []string{"postgres", "nobody"} {
		u, err := user.Lookup(name)
		if err != nil {
			continue
		}
		uid, uidErr := strconv.ParseUint(u.Uid, 10, 32)
		gid, gidErr := strconv.ParseUint(u.Gid, 10, 32)
		if uidErr == nil && gidErr == nil {
			return account{&syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}, nil
		}
	}
	return account{}, errors.New("PostgreSQL does not run as root, and there is no user postgres or nobody")
}

func (a account) assume(cmd *exec.Cmd) {
	// In a group of its own, the process is spared the Ctrl-C that ends the tests.
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: a.credential, Setpgid: true}
}

// tempDir makes a folder that the account owns and can reach.
func (a account) tempDir() (string, error) {
	if a.credential == nil {
		return os.MkdirTemp("", "pgtest-")
	}
	// Root's TMPDIR is often closed to other users.
	parent := os.TempDir()
	probe := exec.Command("test", "-x", parent)
	a.assume(probe)
	if probe.Run() != nil {
		parent = "/tmp"
	}
	dir, err := os.MkdirTemp(parent, "pgtest-")
	if err != nil {
		return "", err
	}
	return dir, os.Chown(dir, int(a.credential.Uid), int(a.credential.Gid))
}

// startJanitor leaves a shell to clear up after a test binary that panics,
// times out or is killed. Its input closes when we die, however we die.
func (s *Server) startJanitor() error {
	const script = `read -r _; [ -d "$2" ] || exit 0; "$1/pg_ctl" stop -D "$2/data" -m immediate; rm -rf "$2"`
	cmd := exec.Command("/bin/sh", "-c", script, "pgtest-janitor", s.bin, s.dir)
	cmd.Dir = "/"
	s.account.assume(cmd)
	lifeline, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	s.janitor, s.lifeline = cmd, lifeline
	return nil
}

// awaitTurn takes a lock that test binaries share, unless one needs to be alone.
// The tests can run without it, and so do before go test would give up on them.
func awaitTurn(alone bool) (end func()) {
	f, err := os.OpenFile(filepath.Join(os.TempDir(), "sqlcache-pgtest-turn.lock"), os.O_RDONLY|os.O_CREATE, 0o644)
	if err != nil {
		return func() {}
	}
	how := syscall.LOCK_SH
	if alone {
		how = syscall.LOCK_EX
	}
	for deadline := time.Now().Add(6 * time.Minute); time.Now().Before(deadline); time.Sleep(100 * time.Millisecond) {
		if !errors.Is(syscall.Flock(int(f.Fd()), how|syscall.LOCK_NB), syscall.EWOULDBLOCK) {
			break
		}
	}
	return func() { _ = f.Close() }
}
