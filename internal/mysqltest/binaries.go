package mysqltest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

var errMissing = errors.New(`the tests need MariaDB 10.6 or later, and mariadbd was not found. Install it:
	Debian, Ubuntu:  sudo apt-get install mariadb-server
	Fedora, RHEL:    sudo dnf install mariadb-server
	Alpine:          sudo apk add mariadb
	macOS:           brew install mariadb
or put mariadbd and mariadb-install-db on PATH`)

// binaries returns the server and the program that makes its data, installing them if it must.
func binaries() (server, installer string, err error) {
	if find("mariadbd") == "" {
		if err := install(); err != nil {
			return "", "", fmt.Errorf("%w\n(it could not be installed for you: %w)", errMissing, err)
		}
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

// install takes the part of mariadb-server that has the programs, and no system service.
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
	asRoot = append(asRoot, "flock", filepath.Join(os.TempDir(), "sqlcache-pgtest-install.lock"))
	fmt.Fprintln(os.Stderr, "mysqltest: installing MariaDB with apt-get")
	for _, step := range []string{"apt-get update", "apt-get install -y --no-install-recommends mariadb-server-core mariadb-client-core"} {
		args := slices.Concat(asRoot, strings.Fields(step))
		if out, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w\n%s", step, err, out)
		}
	}
	return nil
}
