package mysqltest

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
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	_ "github.com/go-sql-driver/mysql" // for exec

	"github.com/sqlcache-go/sqlcache/internal/servertest"
)

const superuser = "root"

// defaults trade durability for speed. A later setting overrides an earlier one.
var defaults = []string{
	"bind-address=127.0.0.1", "skip-name-resolve", "character-set-server=utf8mb4", "default-time-zone=+00:00",
	"innodb-buffer-pool-size=32M", "innodb-log-file-size=16M", "innodb-log-buffer-size=2M", "key-buffer-size=1M",
	"aria-pagecache-buffer-size=8M", "innodb-flush-log-at-trx-commit=0", "innodb-flush-method=nosync", "innodb-doublewrite=0",
	"innodb-use-native-aio=0", "innodb-file-per-table=0", "innodb-stats-persistent=0", "debug-no-sync", "sync-frm=0",
	"max-connections=400", "event-scheduler=ON",
}

// A Server is a private MariaDB on a loopback port.
type Server struct {
	program  string
	dir      string // holds the data and the log
	addr     string
	settings []string

	lifeline  io.Closer     // the standard input of the shell that runs it
	exited    chan struct{} // closed once that has been waited for
	databases atomic.Int64
}

// Start returns a server for this test alone, which is removed when the test
// ends. Each setting is "name=value", such as "read-only=1". It does not need [Main].
func Start(tb testing.TB, settings ...string) *Server {
	tb.Helper()
	return servers.Own(tb, func() (*Server, error) { return newServer(settings) })
}

// Restart ends every session, stops the server, and starts it on the same port.
func (s *Server) Restart(tb testing.TB) {
	tb.Helper()
	if err := s.exec("SHUTDOWN"); err != nil {
		tb.Fatal("mysqltest: ", err)
	}
	<-s.exited
	if err := s.start(); err != nil {
		tb.Fatal("mysqltest: ", err)
	}
}

func newServer(settings []string) (*Server, error) {
	program, installer, err := binaries()
	if err != nil {
		return nil, err
	}
	s := &Server{program: program, settings: slices.Concat(defaults, settings)}
	if s.dir, err = os.MkdirTemp("", "mysqltest-"); err != nil {
		return nil, err
	}
	if err := s.create(installer); err != nil {
		return nil, errors.Join(err, s.remove())
	}
	return s, nil
}

func (s *Server) create(installer string) (err error) {
	args := append(s.arguments(), "--auth-root-authentication-method=normal", "--skip-test-db", "--event-scheduler=DISABLED")
	if out, err := exec.Command(installer, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", filepath.Base(installer), err, out)
	}
	// Another process can take the port between our choosing it and the server's binding it.
	for range 3 {
		if s.addr, err = servertest.FreeAddr(); err == nil {
			if err = s.start(); err == nil {
				break
			}
		}
	}
	return err
}

func (s *Server) arguments() []string {
	args := []string{"--no-defaults", "--datadir=" + filepath.Join(s.dir, "data"), "--tmpdir=" + s.dir}
	if os.Geteuid() == 0 {
		args = append(args, "--user=root")
	}
	for _, setting := range s.settings {
		args = append(args, "--"+setting)
	}
	return args
}

// keeper runs the server, and clears up after a test binary that panics, times
// out or is killed. Its input closes when we die, however we die.
const keeper = `trap '' INT; dir=$1; shift; exec 3<&0
"$@" >"$dir/log" 2>&1 & server=$!
{ read -r _ <&3; kill -KILL $server; rm -rf "$dir"; } & janitor=$!
wait $server && kill $janitor
[ -d "$dir" ] && grep -q 'Bind on TCP' "$dir/log" && kill $janitor
wait`

func (s *Server) start() (err error) {
	_, port, _ := net.SplitHostPort(s.addr)
	args := slices.Concat([]string{"-c", keeper, "mysqltest", s.dir, s.program}, s.arguments(), []string{"--port=" + port, "--socket="})
	cmd := exec.Command("/bin/sh", args...)
	if s.lifeline, err = cmd.StdinPipe(); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	s.exited = exited
	go func() {
		_ = cmd.Wait() // the log says more
		close(exited)
	}()

	var log []byte
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		log, _ = os.ReadFile(filepath.Join(s.dir, "log"))
		if strings.Contains(string(log), "ready for connections") && !errors.Is(s.exec("DO 1"), syscall.ECONNREFUSED) {
			return nil
		}
		if strings.Contains(string(log), "Aborting") {
			break
		}
	}
	return fmt.Errorf("the server did not start:\n%s", log)
}

func (s *Server) exec(script string) error {
	db, err := sql.Open("mysql", dsn(superuser, s.addr, "", nil))
	if err != nil {
		return err
	}
	defer db.Close()
	_, err = db.ExecContext(context.Background(), script)
	return err
}

func (s *Server) remove() error {
	if s.lifeline != nil {
		_ = s.lifeline.Close() // it may have closed with the shell
		<-s.exited
	}
	return os.RemoveAll(s.dir)
}
