package pgtest

import (
	"bytes"
	"encoding/binary"
	"net"
	"sync"
	"testing"
)

// cancelRequestCode follows the length in the only message of a cancel request.
const cancelRequestCode = 80877102

// A Proxy relays TCP connections to a server, and can count, hold back and
// cut their traffic.
type Proxy struct {
	listener net.Listener
	target   string
	relays   sync.WaitGroup

	mu      sync.Mutex
	changed sync.Cond // signals a change to anything below, or to a link or Hold
	links   map[*link]struct{}
	holds   []*Hold // those that have not yet seen their marker
	paused  bool
	deaf    bool // to cancel requests
	closed  bool
	traffic Traffic
}

// Traffic counts what a Proxy has relayed.
type Traffic struct {
	Connections int // accepted so far
	Open        int // not yet closed
	Sent        int // bytes from clients
	Received    int // bytes from the server
	Cancels     int // cancel requests, relayed or dropped
}

// A link is one relayed connection. Proxy.mu guards hold and cut.
type link struct {
	client, server net.Conn
	hold           *Hold
	cut            bool
}

// A Hold keeps the server's replies on one connection from its client.
type Hold struct {
	proxy    *Proxy
	marker   []byte
	caught   chan struct{}
	released bool
}

// NewProxy returns a proxy to the host:port target, which closes when the test ends.
func NewProxy(tb testing.TB, target string) *Proxy {
	tb.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		tb.Fatal("pgtest: ", err)
	}
	p := &Proxy{listener: l, target: target, links: map[*link]struct{}{}}
	p.changed.L = &p.mu
	p.relays.Go(p.accept)
	tb.Cleanup(func() {
		p.update(func() { p.closed = true })
		_ = l.Close()
		p.Cut()
		p.relays.Wait()
	})
	return p
}

// Addr returns the host:port to connect to.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

// Traffic returns the counts so far.
func (p *Proxy) Traffic() Traffic {
	p.mu.Lock()
	defer p.mu.Unlock()
	t := p.traffic
	t.Open = len(p.links)
	return t
}

// Pause stops all traffic, on new connections too, and loses none.
func (p *Proxy) Pause() { p.update(func() { p.paused = true }) }

// Resume undoes Pause.
func (p *Proxy) Resume() { p.update(func() { p.paused = false }) }

// DropCancels loses every later cancel request, so that a statement runs on
// after its client has given up.
func (p *Proxy) DropCancels() { p.update(func() { p.deaf = true }) }

// Cut closes both ends of every connection, dropping whatever was held back.
// New connections still work.
func (p *Proxy) Cut() {
	p.update(func() {
		for l := range p.links {
			p.drop(l)
		}
	})
}

// HoldReply holds back the next reply that contains marker, such as a command
// tag or a value in a row, and all that follows it on that connection. The
// marker must be short enough to arrive in one read.
func (p *Proxy) HoldReply(marker string) *Hold {
	h := &Hold{proxy: p, marker: []byte(marker), caught: make(chan struct{})}
	p.update(func() { p.holds = append(p.holds, h) })
	return h
}

// Caught is closed once the server has sent the reply.
func (h *Hold) Caught() <-chan struct{} { return h.caught }

// Release lets the reply through.
func (h *Hold) Release() { h.proxy.update(func() { h.released = true }) }

func (p *Proxy) update(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f()
	p.changed.Broadcast()
}

// drop needs p.mu.
func (p *Proxy) drop(l *link) {
	l.cut = true
	_ = l.client.Close()
	_ = l.server.Close()
	delete(p.links, l)
}

func (p *Proxy) accept() {
	for {
		client, err := p.listener.Accept()
		if err != nil {
			return
		}
		server, err := net.Dial("tcp", p.target)
		if err != nil {
			_ = client.Close()
			continue
		}
		l := &link{client: client, server: server}
		p.update(func() {
			p.traffic.Connections++
			p.links[l] = struct{}{}
			if p.closed {
				p.drop(l)
			}
		})
		p.relays.Go(func() { p.relay(l, client, server) })
		p.relays.Go(func() { p.relay(l, server, client) })
	}
}

func (p *Proxy) relay(l *link, from, to net.Conn) {
	defer p.update(func() { p.drop(l) })
	buf := make([]byte, 64<<10)
	for {
		n, err := from.Read(buf)
		if !p.admit(l, buf[:n], from == l.server) || err != nil {
			return
		}
		if _, err := to.Write(buf[:n]); err != nil {
			return
		}
	}
}

// admit waits until data may pass, and reports whether the link is still whole.
func (p *Proxy) admit(l *link, data []byte, reply bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if reply {
		p.catch(l, data)
	} else if len(data) >= 8 && binary.BigEndian.Uint32(data[4:]) == cancelRequestCode {
		p.traffic.Cancels++
		if p.deaf {
			return false
		}
	}
	for !l.cut && (p.paused || reply && l.hold != nil && !l.hold.released) {
		p.changed.Wait()
	}
	switch {
	case l.cut:
		return false
	case reply:
		p.traffic.Received += len(data)
	default:
		p.traffic.Sent += len(data)
	}
	return true
}

// catch needs p.mu.
func (p *Proxy) catch(l *link, data []byte) {
	for i, h := range p.holds {
		if bytes.Contains(data, h.marker) {
			l.hold, p.holds = h, append(p.holds[:i], p.holds[i+1:]...)
			close(h.caught)
			return
		}
	}
}
