package admin

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"
)

// timeout bounds each step of an exchange, at either end.
const timeout = 5 * time.Second

var errInUse = errors.New("another program is listening there: give each process its own address")

var (
	// serversMu guards servers, and is held while one starts or stops so that
	// an address is free by the time that it is absent.
	serversMu sync.Mutex
	servers   = map[address]*server{}
)

// A server is the listener that all handles with one address share.
type server struct {
	key     address
	http    http.Server
	running sync.WaitGroup // the accept loop and each connection

	mu      sync.Mutex // guards members
	members []*member
}

// A member is one handle's share in a server.
type member struct {
	server *server
	Guarded
	leave func() error
}

// Serve answers at addr until the result is closed. Calls with the same address
// share a listener, which closes with the last of them; that waits for the
// answers under way.
func Serve(addr, token string, answer Answerer) (io.Closer, error) {
	a, err := parseAddress(addr, token != "")
	if err != nil {
		return nil, err
	}
	key := a
	if a.network == "unix" {
		if key.target, err = canonicalPath(a.target); err != nil {
			return nil, fmt.Errorf("cannot listen on %s: %w", a.target, err)
		}
	}

	serversMu.Lock()
	defer serversMu.Unlock()
	m := &member{server: servers[key], Guarded: Guarded{Answer: answer, Token: token}}
	m.leave = sync.OnceValue(m.remove)
	if s := m.server; s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.members = append(s.members, m)
		return m, nil
	}

	var l net.Listener
	if a.network == "unix" {
		l, err = listenSocket(a.target, key.target)
	} else {
		l, err = net.Listen(a.network, a.target)
	}
	if errors.Is(err, syscall.EADDRINUSE) {
		err = errInUse
	}
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %s: %w", a.target, err)
	}
	m.server = &server{key: key, members: []*member{m}}
	m.server.start(l)
	servers[key] = m.server
	return m, nil
}

// canonicalPath gives every spelling of a socket's path one name, which stays
// right if the program changes its directory.
func canonicalPath(path string) (string, error) {
	dir, name := filepath.Split(path)
	dir, err := filepath.EvalSymlinks(dir + ".")
	if err != nil {
		return "", err
	}
	return filepath.Abs(filepath.Join(dir, name))
}

func (m *member) Close() error { return m.leave() }

func (m *member) remove() error {
	serversMu.Lock()
	defer serversMu.Unlock()
	s := m.server
	s.mu.Lock()
	s.members = slices.DeleteFunc(s.members, func(other *member) bool { return other == m })
	last := len(s.members) == 0
	s.mu.Unlock()
	if !last {
		return nil
	}
	delete(servers, s.key)
	err := s.http.Close()
	s.running.Wait()
	return err
}

func (s *server) start(l net.Listener) {
	s.http = http.Server{
		Handler:           Handler(s.guarded),
		ReadHeaderTimeout: timeout,
		WriteTimeout:      Patience + timeout,
		IdleTimeout:       timeout,
		MaxHeaderBytes:    8 << 10,
		// A client's mistakes do not belong in the host program's log.
		ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError),
		ConnState: func(_ net.Conn, state http.ConnState) {
			switch state {
			case http.StateNew:
				s.running.Add(1)
			case http.StateClosed:
				s.running.Done()
			}
		},
	}
	// Serve closes l, and fails only once the server is closed or l is broken.
	s.running.Go(func() { _ = s.http.Serve(l) })
}

func (s *server) guarded() []Guarded {
	s.mu.Lock()
	defer s.mu.Unlock()
	list := make([]Guarded, len(s.members))
	for i, m := range s.members {
		list[i] = m.Guarded
		list[i].Open = s.key.network == "unix" && m.Token == "" // the socket's mode has seen to it
	}
	return list
}
