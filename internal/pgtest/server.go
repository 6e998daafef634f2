package pgtest

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lib/pq"

	"github.com/sqlcache-go/sqlcache/internal/servertest"
)

const superuser = "postgres"

var readyLine = regexp.MustCompile(`(?m)^ready`)

// defaults trade durability for speed. A later setting overrides an earlier one.
var defaults = []string{
	"listen_addresses=127.0.0.1",
	"unix_socket_directories=",
	"fsync=off",
	"full_page_writes=off",
	"shared_buffers=32MB",
	"max_connections=200",
	"max_prepared_transactions=10",
	"jit=off",
	"timezone=UTC",
}

// A Server is a private PostgreSQL on a loopback port.
type Server struct {
	bin      string // the folder of initdb and postgres
	dir      string // holds the data and the log
	addr     string
	settings []string
	account  account

	janitor  *exec.Cmd
	lifeline io.Closer // the janitor's standard input

	process   *os.Process
	exited    chan struct{} // closed once process has been waited for
	databases atomic.Int64
}

// Start returns a server for this test alone, which is removed when the test
// ends. Each setting is "name=value", such as "fsync=on". It does not need [Main].
func Start(tb testing.TB, settings ...string) *Server {
	tb.Helper()
	return launch(tb, nil, settings)
}

// Standby is Start for a server that streams from s.
func (s *Server) Standby(tb testing.TB) *Server {
	tb.Helper()
	return launch(tb, s, s.settings)
}

func launch(tb testing.TB, primary *Server, settings []string) *Server {
	tb.Helper()
	return servers.Own(tb, func() (*Server, error) { return newServer(primary, settings) })
}

// Restart ends every session, stops the server, and starts it on the same port.
func (s *Server) Restart(tb testing.TB) {
	tb.Helper()
	if err := errors.Join(s.stop("fast"), s.start()); err != nil {
		tb.Fatal("pgtest: ", err)
	}
}

func newServer(primary *Server, settings []string) (*Server, error) {
	bin, err := binaries()
	if err != nil {
		return nil, err
	}
	s := &Server{bin: bin, settings: append(append([]string(nil), defaults...), settings...)}
	if s.account, err = serverAccount(); err != nil {
		return nil, err
	}
	if s.dir, err = s.account.tempDir(); err != nil {
		return nil, err
	}
	if err := s.create(primary); err != nil {
		return nil, errors.Join(err, s.remove())
	}
	return s, nil
}

func (s *Server) create(primary *Server) error {
	if err := s.startJanitor(); err != nil {
		return err
	}
	initdb := s.command("initdb", "-D", s.data(), "-U", superuser, "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync")
	if primary != nil {
		initdb = s.command("pg_basebackup", "-D", s.data(), "-d", dsn(superuser, primary.addr, "postgres", nil),
			"--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--no-manifest")
	}
	if out, err := initdb.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", filepath.Base(initdb.Path), err, out)
	}
	// Another process can take the port between our choosing it and the server's binding it.
	var err error
	for range 3 {
		if s.addr, err = servertest.FreeAddr(); err != nil {
			return err
		}
		if err = s.start(); err == nil && primary != nil {
			return nil
		} else if err == nil {
			return s.exec("CREATE ROLE guest; CREATE ROLE app LOGIN IN ROLE guest")
		}
	}
	return err
}

func (s *Server) data() string { return filepath.Join(s.dir, "data") }

func (s *Server) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(s.bin, program), args...)
	cmd.Dir = s.dir
	// On macOS the server refuses to start without a valid locale.
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	s.account.assume(cmd)
	return cmd
}

func (s *Server) start() error {
	_, port, _ := net.SplitHostPort(s.addr)
	args := []string{"-D", s.data(), "-p", port}
	for _, setting := range s.settings {
		args = append(args, "-c", setting)
	}
	log, err := os.Create(filepath.Join(s.dir, "log"))
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	cmd := s.command("postgres", args...)
	cmd.Stdout, cmd.Stderr = log, log
	dieWithParent(cmd)

	started, exited := make(chan error), make(chan struct{})
	go func() {
		// The death signal follows the thread that forked, so that thread must outlive the server.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(exited)
		started <- cmd.Start()
		_ = cmd.Wait()
	}()
	if err := <-started; err != nil {
		return err
	}
	s.process, s.exited = cmd.Process, exited
	if err := s.awaitReady(); err != nil {
		text, _ := os.ReadFile(log.Name())
		return errors.Join(fmt.Errorf("%w\n%s", err, text), s.stop("immediate"))
	}
	return nil
}

// awaitReady watches the server's status file and not its port, where a
// server that won the race for the port would answer just as well.
func (s *Server) awaitReady() error {
	deadline := time.After(time.Minute)
	for {
		if status, _ := os.ReadFile(filepath.Join(s.data(), "postmaster.pid")); readyLine.Match(status) {
			return nil
		}
		select {
		case <-s.exited:
			return errors.New("postgres exited while starting")
		case <-deadline:
			return errors.New("postgres did not start within a minute")
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// stop shuts the server down in one of pg_ctl's modes.
func (s *Server) stop(mode string) error {
	if s.process == nil {
		return nil
	}
	defer func() { s.process = nil }()
	select {
	case <-s.exited:
		return nil
	default:
	}
	out, err := s.command("pg_ctl", "stop", "-D", s.data(), "-m", mode, "--no-wait").CombinedOutput()
	if err != nil {
		err = errors.Join(fmt.Errorf("pg_ctl stop: %w\n%s", err, out), s.process.Kill())
	}
	<-s.exited
	return err
}

func (s *Server) remove() error {
	err := errors.Join(s.stop("immediate"), os.RemoveAll(s.dir))
	if s.janitor != nil {
		err = errors.Join(err, s.lifeline.Close(), s.janitor.Wait())
	}
	return err
}

// exec runs a statement as the superuser. It keeps no connection, so that
// tests which count connections or goroutines see only their own.
func (s *Server) exec(statement string) error {
	connector, err := pq.NewConnector(dsn(superuser, s.addr, "postgres", nil))
	if err != nil {
		return err
	}
	db := sql.OpenDB(connector)
	if _, err = db.ExecContext(context.Background(), statement); err != nil {
		err = fmt.Errorf("%s: %w", statement, err)
	}
	return errors.Join(err, db.Close())
}
