package admin

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/sqlcache-go/sqlcache/sqlcache"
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

	// mu guards members. A report holds it, so that a closed member is never
	// asked for stats.
	mu      sync.Mutex
	members []*member
}

// A member is one handle's share in a server.
type member struct {
	server *server
	stats  func() sqlcache.Stats
	leave  func() error
}

// Serve reports stats at addr until the result is closed. Calls with the same
// address share a listener, which closes with the last of them.
//
// Close waits for a call of stats that is under way, so it must not be called
// with a lock that stats takes.
func Serve(addr string, stats func() sqlcache.Stats) (io.Closer, error) {
	a, err := parseAddress(addr)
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
	m := &member{server: servers[key], stats: stats}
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
	mux := http.NewServeMux()
	mux.HandleFunc("GET "+statsPath, s.serveStats)
	s.http = http.Server{
		Handler:        mux,
		ReadTimeout:    timeout,
		WriteTimeout:   timeout,
		IdleTimeout:    timeout,
		MaxHeaderBytes: 8 << 10,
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
	if s.key.network == "tcp" {
		s.http.Handler = requireLoopbackHost(mux)
	}
	// Serve closes l, and fails only once the server is closed or l is broken.
	s.running.Go(func() { _ = s.http.Serve(l) })
}

func (s *server) serveStats(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(s.report()) // fails only if the client has left
}

func (s *server) report() Report {
	r := Report{PID: os.Getpid(), Caches: []sqlcache.Stats{}}
	if len(os.Args) > 0 {
		r.Program = filepath.Base(os.Args[0])
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, m := range s.members {
		r.Caches = append(r.Caches, m.stats())
	}
	return r
}

// requireLoopbackHost keeps out a web page whose own name has been made to
// resolve to the loopback address: the browser still sends that name.
func requireLoopbackHost(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		host, _, err := net.SplitHostPort(r.Host)
		if err != nil {
			host = strings.Trim(r.Host, "[]")
		}
		if _, ok := loopback(host); !ok {
			http.Error(w, "the Host header must be a loopback address", http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r)
	})
}
