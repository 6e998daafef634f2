package pgtest

import (
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/internal/servertest"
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
	if err := servertest.Install(func() bool { return find() != "" }, "postgresql"); err != nil {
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
