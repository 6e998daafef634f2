// Package servertest holds what pgtest and mysqltest both need to run a private
// server: its packages, a port, and a life as long as a test's or a test binary's.
package servertest

import (
	"fmt"
	"net"
	"os"
	"sync"
	"testing"
)

// A Kind makes and removes one package's servers. It has one that the whole test
// binary shares, which starts on first use, so that a run which selects no test
// of that kind does not wait for it.
type Kind[S any] struct {
	// Package is the name to put before errors.
	Package string
	Remove  func(*S) error

	inMain bool
	once   sync.Once
	shared *S
	err    error
}

// Main calls run, which runs the tests, and then removes the shared server.
func (k *Kind[S]) Main(run func() int) int {
	k.inMain = true
	code := run()
	if k.shared != nil {
		if err := k.Remove(k.shared); err != nil {
			fmt.Fprintf(os.Stderr, "%s: %v\n", k.Package, err)
			return max(code, 1)
		}
	}
	return code
}

// Shared returns the shared server, which the first caller's start makes.
func (k *Kind[S]) Shared(tb testing.TB, start func() (*S, error)) *S {
	tb.Helper()
	if !k.inMain {
		tb.Fatalf("%s: call %[1]s.Main from TestMain, so that the server is removed", k.Package)
	}
	k.once.Do(func() { k.shared, k.err = start() })
	if k.err != nil {
		tb.Fatalf("%s: %v", k.Package, k.err)
	}
	return k.shared
}

// Own returns a server for one test, and removes it when that ends.
func (k *Kind[S]) Own(tb testing.TB, start func() (*S, error)) *S {
	tb.Helper()
	s, err := start()
	if err != nil {
		tb.Fatalf("%s: %v", k.Package, err)
	}
	tb.Cleanup(func() {
		if err := k.Remove(s); err != nil {
			tb.Errorf("%s: %v", k.Package, err)
		}
	})
	return s
}

// FreeAddr returns a loopback address on which nothing listens. Another process
// can take it before the caller's server does.
func FreeAddr() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}
