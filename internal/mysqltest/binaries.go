package mysqltest

import (
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"

	"github.com/sqlcache-go/sqlcache/internal/servertest"
)

var errMissing = errors.New(`the tests need MariaDB 10.6 or later, and mariadbd was not found. Install it:
	Debian, Ubuntu:  sudo apt-get install mariadb-server
	Fedora, RHEL:    sudo dnf install mariadb-server
	Alpine:          sudo apk add mariadb
	macOS:           brew install mariadb
or put mariadbd and mariadb-install-db on PATH`)

// binaries returns the server and the program that makes its data, installing them if it must.
func binaries() (server, installer string, err error) {
	// These are the part of mariadb-server that has the programs, and no system service.
	if err := servertest.Install(func() bool { return find("mariadbd") != "" }, "mariadb-server-core", "mariadb-client-core"); err != nil {
		return "", "", fmt.Errorf("%w\n(it could not be installed for you: %w)", errMissing, err)
	}
	if server, installer = find("mariadbd"), find("mariadb-install-db"); server == "" || installer == "" {
		return "", "", errMissing
	}
	return server, installer, nil
}

// find also looks where packages put a server, which is seldom on a user's PATH.
func find(program string) string {
	for _, dir := range []string{"", "/usr/sbin", "/usr/libexec", "/usr/local/sbin"} {
		if path, err := exec.LookPath(filepath.Join(dir, program)); err == nil {
			return path
		}
	}
	return ""
}
