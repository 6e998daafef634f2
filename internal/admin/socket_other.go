//go:build !unix || aix || solaris

package admin

import (
	"errors"
	"net"
)

func listenSocket(_, _ string) (net.Listener, error) {
	return nil, errors.New("an owner-only socket is not supported on this system: give a loopback address such as 127.0.0.1:7070")
}
