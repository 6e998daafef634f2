package servertest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// Install has apt-get install packages, unless installed says that there is no need.
func Install(installed func() bool, packages ...string) error {
	if installed() {
		return nil
	}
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
	if installed() {
		return nil
	}
	names := strings.Join(packages, " ")
	fmt.Fprintln(os.Stderr, "installing", names, "with apt-get")
	for _, step := range []string{"apt-get update", "apt-get install -y --no-install-recommends " + names} {
		args := slices.Concat(asRoot, strings.Fields(step))
		if out, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w\n%s", step, err, out)
		}
	}
	return nil
}
