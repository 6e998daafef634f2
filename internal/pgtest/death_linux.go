package pgtest

import (
	"os/exec"
	"syscall"
)

// dieWithParent stops the server even if the janitor is killed along with us.
// SIGQUIT is PostgreSQL's immediate shutdown, which also frees its shared memory.
func dieWithParent(cmd *exec.Cmd) { cmd.SysProcAttr.Pdeathsig = syscall.SIGQUIT }
