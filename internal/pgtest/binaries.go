package pgtest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

var errMissing = errors.New(`the tests need PostgreSQL 15 or later, and initdb was not found. Install it:
	Debian, Ubuntu:  sudo apt-get install postgresql
	Fedora, RHEL:    sudo dnf install postgresql-server postgresql-contrib
	Alpine:          sudo apk add postgresql postgresql-contrib
	macOS:           brew install postgresql@17
or put the folder that holds initdb on PATH`)

// places are where packages put the server, which is seldom on PATH.
var places = []string{
	"/usr/lib/postgresql/*/bin",
	"/usr/pgsql-*/bin",
	"/usr/libexec/postgresql*",
	"/opt/homebrew/opt/postgresql*/bin",
	"/usr/local/opt/postgresql*/bin",
	"/home/linuxbrew/.linuxbrew/opt/postgresql*/bin",
	"/Applications/Postgres.app/Contents/Versions/*/bin",
	"/usr/local/pgsql/bin",
}

// binaries returns the folder of the server's programs, installing them if it must.
func binaries() (string, error) {
	if dir := find(); dir != "" {
		return dir, nil
	}
	if err := install(); err != nil {
		return "", fmt.Errorf("%w\n(it could not be installed for you: %w)", errMissing, err)
	}
	if dir := find(); dir != "" {
		return dir, nil
	}
	return "", errMissing
}

func find() string {
	var dirs []string
	if path, err := exec.LookPath("initdb"); err == nil {
		if path, err = filepath.EvalSymlinks(path); err == nil {
			dirs = append(dirs, filepath.Dir(path))
		}
	}
	if out, err := exec.Command("pg_config", "--bindir").Output(); err == nil {
		dirs = append(dirs, strings.TrimSpace(string(out)))
	}
	for _, pattern := range places {
		matches, _ := filepath.Glob(pattern)
		slices.Reverse(matches) // newest first
		dirs = append(dirs, matches...)
	}
	// A client-only package has the folder and pg_config, but no server.
	if i := slices.IndexFunc(dirs, holdsServer); i >= 0 {
		return dirs[i]
	}
	return ""
}

func holdsServer(dir string) bool {
	for _, program := range []string{"initdb", "postgres", "pg_ctl"} {
		if _, err := exec.LookPath(filepath.Join(dir, program)); err != nil {
			return false
		}
	}
	return true
}

func install() error {
	if _, err := exec.LookPath("apt-get"); err != nil {
		return err
	}
	asRoot := []string{"env", "DEBIAN_FRONTEND=noninteractive"}
	if os.Geteuid() != 0 {
		if err := exec.Command("sudo", "-n", "true").Run(); err != nil {
			return errors.New("apt-get needs root, or sudo without a password")
		}
		asRoot = append([]string{"sudo", "-n"}, asRoot...)
	}
	// go test runs packages in parallel, and each of them gets here.
	unlock, err := lockFile(filepath.Join(os.TempDir(), "sqlcache-pgtest-install.lock"))
	if err != nil {
		return err
	}
	defer unlock()
	if find() != "" {
		return nil
	}
	fmt.Fprintln(os.Stderr, "pgtest: installing PostgreSQL with apt-get")
	for _, step := range []string{"apt-get update", "apt-get install -y --no-install-recommends postgresql"} {
		args := slices.Concat(asRoot, strings.Fields(step))
		if out, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w\n%s", step, err, out)
		}
	}
	return nil
}
