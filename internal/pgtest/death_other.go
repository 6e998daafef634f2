//go:build !linux

package pgtest

import "os/exec"

// dieWithParent leaves the job to the janitor.
func dieWithParent(*exec.Cmd) {}
