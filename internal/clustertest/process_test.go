//go:build unix

package clustertest

import (
	"encoding/gob"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A process is a worker, as its parent sees it. Only call and log may be used
// outside the test's own goroutine.
type process struct {
	tb    testing.TB
	label string
	cmd   *exec.Cmd
	log   processLog
	// toNATS and toDatabase carry its traffic, if it was started with proxies.
	toNATS, toDatabase *pgtest.Proxy

	exited chan struct{}
	gone   atomic.Bool // it has been killed or closed

	sending  sync.Mutex // guards requests
	requests *gob.Encoder

	mu      sync.Mutex // guards the fields below
	lastID  int
	pending map[int]chan reply
}

// spawn starts a worker. When the test ends it is closed, and its log checked.
func spawn(tb testing.TB, label string, s setup) *process {
	tb.Helper()
	binary, err := os.Executable()
	check(tb, err)
	p := &process{tb: tb, label: label, cmd: exec.Command(binary), exited: make(chan struct{}), pending: map[int]chan reply{}}
	p.cmd.Env = append(os.Environ(), workerVariable+"=1", "GORACE=atexit_sleep_ms=0 "+os.Getenv("GORACE"))
	p.cmd.Stderr = &p.log
	// A worker exits when its input ends. One that is paused cannot, but a stopped
	// process group is sent SIGHUP once it is orphaned.
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	in, err := p.cmd.StdinPipe()
	check(tb, err)
	out, err := p.cmd.StdoutPipe()
	check(tb, err)
	check(tb, p.cmd.Start())
	go p.receive(out)
	tb.Cleanup(func() {
		if !tb.Failed() {
			p.close()
		}
		p.kill()
		if err := p.log.check(); err != nil {
			tb.Errorf("%s: %v", p, err)
		}
		if tb.Failed() {
			tb.Logf("the log of %s:\n%s", p, p.log.String())
		}
	})
	p.requests = gob.NewEncoder(in)
	check(tb, p.requests.Encode(s))
	return p
}

func (p *process) String() string { return p.label }

func (p *process) receive(out io.Reader) {
	defer close(p.exited)
	for replies := gob.NewDecoder(out); ; {
		var r reply
		if replies.Decode(&r) != nil {
			_ = p.cmd.Wait() // its log has the cause, unless it was killed
			return
		}
		p.mu.Lock()
		p.pending[r.ID] <- r
		delete(p.pending, r.ID)
		p.mu.Unlock()
	}
}

const errExited = "the process has exited"

func (p *process) call(q request) reply {
	answered, sent := make(chan reply, 1), now()
	p.mu.Lock()
	p.lastID++
	q.ID, p.pending[p.lastID] = p.lastID, answered
	p.mu.Unlock()
	p.sending.Lock()
	_ = p.requests.Encode(q) // it fails only if the process has exited
	p.sending.Unlock()

	failure := errExited
	select {
	case r := <-answered:
		return r
	case <-p.exited:
		if len(answered) > 0 {
			return <-answered
		}
	case <-time.After(patience):
		failure = "the process did not answer"
	}
	return reply{Err: failure, Start: sent, Effect: sent, End: now()}
}

func (p *process) must(v verb, statements ...statement) reply {
	p.tb.Helper()
	r := p.call(request{Verb: v, Statements: statements})
	if r.Err != "" {
		p.tb.Fatalf("%s: %v: %s", p, statements, r.Err)
	}
	return r
}

func (p *process) exec(text string, args ...any) {
	p.tb.Helper()
	p.must(doExec, stmt(text, args...))
}

func (p *process) stats() sqlcache.Stats {
	p.tb.Helper()
	return p.must(doStats).Stats
}

// read returns a query's rows, and whether they came from the cache. Nothing
// else may be reading.
func (p *process) read(query statement) (rows string, hit bool) {
	p.tb.Helper()
	before := p.stats().Hits
	rows = p.must(doQuery, query).Rows
	return rows, p.stats().Hits > before
}

// expect reads once, from wherever.
func (p *process) expect(want string, query statement) {
	p.tb.Helper()
	if got := p.must(doQuery, query).Rows; got != want {
		p.tb.Fatalf("%s: %v returned %q, want %q", p, query, got, want)
	}
}

func (p *process) expectHit(want string, query statement) {
	p.tb.Helper()
	if got, hit := p.read(query); got != want || !hit {
		p.tb.Fatalf("%s: %v returned %q, hit: %t; want a hit on %q\n%s", p, query, got, hit, want, describe(p.stats()))
	}
}

// warm reads until it hits. Every answer on the way must be right.
func (p *process) warm(want string, query statement) {
	p.tb.Helper()
	await(p.tb, now()+patience, func() error {
		for range 2 {
			got, hit := p.read(query)
			if got != want {
				p.tb.Fatalf("%s: %v returned %q, want %q", p, query, got, want)
			}
			if hit {
				return nil
			}
		}
		return fmt.Errorf("%s: no hit on %v: %s", p, query, describe(p.stats()))
	})
}

// waitsFor reports whether the stats say that hits are held up by the named peer.
func (p *process) waitsFor(name string) bool {
	p.tb.Helper()
	c := p.stats().Cluster
	for _, entry := range c.WaitingFor {
		if strings.Contains(entry, name) {
			return !c.Coherent
		}
	}
	return false
}

func (p *process) pause() {
	p.tb.Helper()
	check(p.tb, p.cmd.Process.Signal(syscall.SIGSTOP))
}

func (p *process) resume() {
	p.tb.Helper()
	check(p.tb, p.cmd.Process.Signal(syscall.SIGCONT))
}

func (p *process) kill() {
	p.gone.Store(true)
	_ = p.cmd.Process.Kill() // it fails only if the process has exited
	<-p.exited
}

// close has the worker close its database, look for leaks and exit.
func (p *process) close() {
	p.tb.Helper()
	if p.gone.Swap(true) {
		return
	}
	if r := p.call(request{Verb: doClose}); r.Err != "" {
		p.tb.Errorf("%s: closing: %s", p, r.Err)
		return
	}
	<-p.exited
}

func describe(s sqlcache.Stats) string {
	return fmt.Sprintf("%d hits, %d misses, bypasses %v, %d invalidations, %d patches, %d refreshes, cluster %+v",
		s.Hits, s.Misses, s.Bypasses, s.Invalidations, s.Patches, s.Refreshes, s.Cluster)
}
