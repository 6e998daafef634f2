//go:build unix

package clustertest

import (
	"flag"
	"fmt"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

// The promises under a fault.
const (
	longestWrite    = 5 * time.Second
	longestRecovery = 10 * time.Second
)

// patience bounds the waits for which nothing is promised.
const patience = 30 * time.Second

func TestMain(m *testing.M) {
	if os.Getenv(workerVariable) != "" {
		if err := work(os.Stdin, os.Stdout); err != nil {
			fmt.Fprintln(os.Stderr, "worker:", err)
			os.Exit(1)
		}
		return
	}
	// These tests mostly wait for leases to run out, so the number of cores is no
	// guide. The command line is parsed later, and overrides this.
	if err := flag.Set("test.parallel", "3"); err != nil {
		panic(err)
	}
	os.Exit(pgtest.MainAlone(m))
}

// now reads the machine's monotonic clock. Package time counts from the start of
// each process, so its readings cannot be compared between them.
func now() time.Duration {
	var ts unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts); err != nil {
		panic(err)
	}
	return time.Duration(ts.Nano())
}

// await fails the test, with the latest complaint, unless check has none by the deadline.
func await(tb testing.TB, deadline time.Duration, check func() error) {
	tb.Helper()
	for {
		// Taken first, so that a check which began in time counts.
		late := now() > deadline
		err := check()
		if err == nil {
			return
		}
		if late {
			tb.Fatal("out of time: ", err)
		}
		time.Sleep(50 * time.Millisecond)
	}
}

func eventually(tb testing.TB, what string, holds func() bool) {
	tb.Helper()
	await(tb, now()+patience, func() error {
		if !holds() {
			return fmt.Errorf("waiting for %s", what)
		}
		return nil
	})
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}
