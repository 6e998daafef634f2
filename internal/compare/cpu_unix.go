//go:build unix

package main

import (
	"syscall"
	"time"
)

// cpuTime is what this process has used, which leaves the servers out.
func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // fails only on bad arguments
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
