package examples_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	// These tests reach the drivers through the go command. Importing them too
	// keeps go test from reusing a result after they change.
	_ "github.com/sqlcache-go/sqlcache/driver/pgx"
	_ "github.com/sqlcache-go/sqlcache/driver/postgres"
	_ "github.com/sqlcache-go/sqlcache/driver/sqlite"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

const module = "github.com/sqlcache-go/sqlcache"

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

func TestReadmeProgramPrintsWhatTheReadmeSays(t *testing.T) {
	program, rest := fencedBlock(t, readFile(t, "../README.md"), "go")
	want, _ := fencedBlock(t, rest, "text")

	dir := otherModule(t, program)
	goCommand(t, dir, "build", "-o", "app.exe", ".")
	app := exec.CommandContext(t.Context(), filepath.Join(dir, "app.exe"))
	app.Env = append(os.Environ(), "DATABASE_URL="+pgtest.New(t).DSN())
	if got := output(t, app); got != want {
		t.Errorf("the program printed\n%s\nand the README says\n%s", got, want)
	}
}

// fencedBlock returns the first block in the language, and what follows it.
func fencedBlock(t *testing.T, markdown, language string) (block, rest string) {
	t.Helper()
	_, rest, opened := strings.Cut(markdown, "\n```"+language+"\n")
	block, rest, closed := strings.Cut(rest, "```")
	if !opened || !closed {
		t.Fatalf("the README lacks a %s block", language)
	}
	return block, rest
}

// otherModule returns the folder of a new module that uses this checkout.
func otherModule(t *testing.T, program string) string {
	t.Helper()
	checkout, err := filepath.Abs("..")
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	for name, text := range map[string]string{
		"main.go": program,
		"go.mod":  fmt.Sprintf("module example.com/app\nrequire %s v0.0.0\nreplace %[1]s => %q\n", module, checkout),
		// With the sums at hand, no checksum database is asked.
		"go.sum": readFile(t, "../go.sum"),
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

// goCommand runs go without cgo, and lets it complete go.mod.
func goCommand(t *testing.T, dir string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "go", args...)
	cmd.Dir = dir
	cmd.Env = append(cmd.Environ(), "CGO_ENABLED=0", "GOWORK=off", "GOFLAGS="+os.Getenv("GOFLAGS")+" -mod=mod -buildvcs=false")
	return output(t, cmd)
}

func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s", cmd, err, &stderr)
	}
	return string(out)
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(text), "\r\n", "\n")
}
