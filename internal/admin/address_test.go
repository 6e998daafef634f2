package admin_test

import (
	"strings"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/admin"
)

func TestLocalAddressesAreAccepted(t *testing.T) {
	for _, addr := range []string{
		"/run/app/cache.sock", "./admin", "app.sock", "unix:admin", "unix:/tmp/a", "unix:///tmp/a",
		"127.0.0.1:7070", "127.8.9.1:1", "localhost:7070", "LOCALHOST:7070", "[::1]:7070",
	} {
		if err := admin.CheckAddress(addr, false); err != nil {
			t.Errorf("CheckAddress(%q): %v", addr, err)
		}
	}
}

func TestOtherAddressesAreRefusedWithAReason(t *testing.T) {
	for addr, want := range map[string]string{
		"":                             "empty",
		"unix:":                        "empty",
		"7070":                         "neither a path nor a host:port",
		"localhost":                    "neither a path nor a host:port",
		":7070":                        "not a loopback",
		"0.0.0.0:7070":                 "not a loopback",
		"[::]:7070":                    "not a loopback",
		"192.0.2.1:7070":               "not a loopback",
		"localhost.example:7070":       "not a loopback",
		"127.0.0.1:":                   "not a port",
		"127.0.0.1:http":               "not a port",
		"127.0.0.1:65536":              "not a port",
		"http://127.0.0.1:7070":        "URL",
		"unix:@app":                    "abstract",
		"/tmp/a\x00b":                  "not a file's path",
		"/tmp/":                        "directory",
		"/" + strings.Repeat("a", 200): "shorter",
	} {
		wantError(t, admin.CheckAddress(addr, false), want)
	}
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got error %v, want one with %q", err, want)
	}
}
