package admin_test

import (
	"context"
	"errors"
	"net"
	"net/http"
	"os"
	"runtime"
	"syscall"
	"testing"
)

// A socket belongs to the file-system user of the thread that makes it, which only root can choose.
func TestAnotherUserIsRefused(t *testing.T) {
	const nobody = 65534
	addr := freePort(t)
	serve(t, addr, named("a"))
	dialed := make(chan error)
	var conn net.Conn
	go func() {
		runtime.LockOSThread() // the thread ends with the goroutine
		err := syscall.Setfsuid(nobody)
		if err == nil {
			conn, err = net.Dial("tcp", addr)
		}
		dialed <- errors.Join(err, syscall.Setfsuid(os.Geteuid()))
	}()
	must(t, <-dialed)
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(context.Context, string, string) (net.Conn, error) { return conn, nil }}}
	resp, err := client.Get("http://" + addr + "/v1/stats")
	must(t, err)
	defer resp.Body.Close()
	want := http.StatusOK
	if os.Geteuid() == 0 {
		want = http.StatusForbidden
	}
	if resp.StatusCode != want {
		t.Errorf("got status %d, want %d", resp.StatusCode, want)
	}
}
