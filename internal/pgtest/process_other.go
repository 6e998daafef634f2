//go:build !unix

package pgtest

import (
	"os"
	"os/exec"
)

// An account is the user that the server runs as, which here is always ours.
type account struct{}

func serverAccount() (account, error) { return account{}, nil }

func (account) assume(*exec.Cmd) {}

func (account) tempDir() (string, error) { return os.MkdirTemp("", "pgtest-") }

func (*Server) startJanitor() error { return nil }

func awaitTurn(bool) (end func()) { return func() {} }
