// Package admin is the endpoint that cache_admin opens in a program, and the
// client with which the CLI reads it. They speak JSON over HTTP.
package admin

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"strconv"
	"strings"
)

// An address is a checked argument pair for net.Dial.
type address struct {
	network string // "unix" or "tcp"
	target  string
}

// CheckAddress reports why addr cannot be served. It accepts the path of a
// unix socket, with or without a "unix:" prefix, and a host:port, which must be
// a loopback one unless there is a token.
func CheckAddress(addr string, hasToken bool) error {
	_, err := parseAddress(addr, hasToken)
	return err
}

func parseAddress(addr string, hasToken bool) (address, error) {
	const want = "give a socket path such as /tmp/app.sock or a loopback address such as 127.0.0.1:7070"
	if path, ok := strings.CutPrefix(addr, "unix:"); ok {
		return parseSocket(strings.TrimPrefix(path, "//"))
	}
	switch {
	case addr == "":
		return address{}, errors.New("the address is empty: " + want)
	case strings.Contains(addr, "://"):
		// Not quoted: a URL here is likely to be a DSN, with its password.
		return address{}, errors.New("the address is a URL: " + want)
	case strings.Contains(addr, "/"), strings.HasSuffix(addr, ".sock"):
		return parseSocket(addr)
	}
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		return address{}, errors.New("the address is neither a path nor a host:port: " + want)
	}
	if ip, ok := loopback(host); ok {
		host = ip.String()
	} else if !hasToken {
		return address{}, fmt.Errorf("%q is not a loopback address, and there is no token (cache_admin_token, or --token): %s", addr, want)
	}
	n, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return address{}, fmt.Errorf("%q is not a port number: %s", port, want)
	}
	return address{"tcp", net.JoinHostPort(host, strconv.FormatUint(n, 10))}, nil
}

func parseSocket(path string) (address, error) {
	// The size of sockaddr_un's sun_path, less the terminator.
	limit := 103
	if runtime.GOOS == "linux" {
		limit = 107
	}
	switch {
	case path == "":
		return address{}, errors.New("the socket path is empty: give one such as /tmp/app.sock")
	case strings.HasPrefix(path, "@"), strings.ContainsRune(path, 0):
		return address{}, fmt.Errorf("%q is not a file's path, and an abstract socket is open to every user: give a path such as /tmp/app.sock", path)
	case strings.HasSuffix(path, "/"):
		return address{}, fmt.Errorf("%q is a directory: add the socket's name", path)
	case len(path) > limit:
		return address{}, fmt.Errorf("the socket path has %d bytes and the system allows %d: give a shorter one", len(path), limit)
	}
	return address{"unix", path}, nil
}

// loopback asks no resolver, whose answer could lead off this host.
func loopback(host string) (netip.Addr, bool) {
	if strings.EqualFold(host, "localhost") {
		host = "127.0.0.1"
	}
	ip, err := netip.ParseAddr(host)
	return ip.Unmap(), err == nil && ip.IsLoopback() && ip.Zone() == ""
}
