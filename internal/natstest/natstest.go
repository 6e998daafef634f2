// Package natstest gives tests a real NATS: servers embedded in the test
// binary, which listen on loopback only.
package natstest

import (
	"math/rand/v2"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
)

const (
	host     = "127.0.0.1"
	patience = 30 * time.Second
)

// A Server is one NATS server, which keeps its port when it is stopped. It is
// not safe for concurrent use.
type Server struct {
	options *server.Options
	running *server.Server // nil while stopped
}

// Start returns a running server, which stops when the test ends. Each function
// may change its options, such as authentication, TLS or MaxPayload.
func Start(tb testing.TB, configure ...func(*server.Options)) *Server {
	tb.Helper()
	s := newServer(tb, configure)
	s.Restart(tb)
	return s
}

func newServer(tb testing.TB, configure []func(*server.Options)) *Server {
	tb.Helper()
	s := &Server{options: &server.Options{}}
	for _, f := range configure {
		f(s.options)
	}
	s.options.Host, s.options.Port = host, freePort(tb)
	s.options.NoLog, s.options.NoSigs = true, true
	tb.Cleanup(s.Stop)
	return s
}

// freePort picks from below the range that systems hand out by themselves, so
// that no other socket is given the port while its server is stopped.
func freePort(tb testing.TB) int {
	tb.Helper()
	const first, count = 12000, 20000
	var err error
	for range 100 {
		port := first + rand.IntN(count)
		var l net.Listener
		if l, err = net.Listen("tcp", address(port)); err == nil {
			_ = l.Close()
			return port
		}
	}
	tb.Fatal("natstest: ", err)
	return 0
}

func address(port int) string { return net.JoinHostPort(host, strconv.Itoa(port)) }

// Addr returns the host:port that clients connect to.
func (s *Server) Addr() string { return address(s.options.Port) }

// URL returns Addr as a NATS URL.
func (s *Server) URL() string { return "nats://" + s.Addr() }

// Stop ends every connection and stops listening. It does nothing to a stopped server.
func (s *Server) Stop() {
	if s.running != nil {
		s.running.Shutdown()
		s.running.WaitForShutdown()
		s.running = nil
	}
}

// Restart stops the server if it is running, and starts it on the same port.
func (s *Server) Restart(tb testing.TB) {
	tb.Helper()
	s.Stop()
	running, err := server.NewServer(s.options.Clone())
	if err != nil {
		tb.Fatal("natstest: ", err)
	}
	s.running = running
	if running.Start(); !running.ReadyForConnections(patience) {
		tb.Fatalf("natstest: the server did not start on %s", s.Addr())
	}
}

// Connect returns a client's connection, which closes when the test ends.
func (s *Server) Connect(tb testing.TB, options ...nats.Option) *nats.Conn {
	tb.Helper()
	conn, err := nats.Connect(s.URL(), append([]nats.Option{nats.Timeout(patience)}, options...)...)
	if err != nil {
		tb.Fatal("natstest: ", err)
	}
	tb.Cleanup(conn.Close)
	return conn
}

// Clients returns how many clients the running server has.
func (s *Server) Clients() int { return s.running.NumClients() }

// SlowConsumers returns how many clients the running server has dropped for
// not keeping up.
func (s *Server) SlowConsumers() int { return int(s.running.NumSlowConsumers()) }

// A Cluster is servers with a route between each pair.
type Cluster []*Server

// StartCluster returns three servers, once each has a route to the others.
func StartCluster(tb testing.TB, configure ...func(*server.Options)) Cluster {
	tb.Helper()
	c := make(Cluster, 3)
	var routes []string
	for i := range c {
		c[i] = newServer(tb, configure)
		// With no pool, one route carries everything, and so counting them tells when all is ready.
		c[i].options.Cluster = server.ClusterOpts{Name: "natstest", Host: host, Port: freePort(tb), PoolSize: -1}
		routes = append(routes, "nats://"+address(c[i].options.Cluster.Port))
	}
	for _, s := range c {
		s.options.Routes = server.RoutesFromStr(strings.Join(routes, ","))
		s.Restart(tb)
	}
	deadline := time.Now().Add(patience)
	for _, s := range c {
		for s.running.NumRemotes() < len(c)-1 {
			if time.Sleep(10 * time.Millisecond); time.Now().After(deadline) {
				tb.Fatal("natstest: the servers did not find one another")
			}
		}
	}
	return c
}

// URL returns the servers' URLs, separated by commas.
func (c Cluster) URL() string {
	urls := make([]string, len(c))
	for i, s := range c {
		urls[i] = s.URL()
	}
	return strings.Join(urls, ",")
}
