package pgtest

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/servertest"
)

// ErrNoPgpool says how to install Pgpool-II without starting its service.
var ErrNoPgpool = errors.New(`pgpool was not found. On Debian or Ubuntu, this installs it and leaves no service running:
	sudo systemctl mask pgpool2 && sudo apt-get install --no-install-recommends pgpool2`)

// A Pgpool is a private Pgpool-II on a loopback port, in front of one Server.
type Pgpool struct {
	addr    string
	process *os.Process
	exited  chan struct{} // closed once process has been waited for
}

// Pgpool starts one, which must be stopped before s is removed. Each setting is a line of pgpool.conf.
func (s *Server) Pgpool(settings ...string) (*Pgpool, error) {
	program, err := exec.LookPath("pgpool")
	if err != nil {
		if program, err = exec.LookPath("/usr/sbin/pgpool"); err != nil {
			return nil, ErrNoPgpool
		}
	}
	p := &Pgpool{exited: make(chan struct{})}
	if p.addr, err = servertest.FreeAddr(); err != nil {
		return nil, err
	}
	conf, users := filepath.Join(s.dir, "pgpool.conf"), filepath.Join(s.dir, "pcp.conf")
	text := p.configuration(s) + strings.Join(settings, "\n") + "\n"
	if err := errors.Join(os.WriteFile(conf, []byte(text), 0o644), os.WriteFile(users, nil, 0o644)); err != nil {
		return nil, err
	}
	log, err := os.Create(filepath.Join(s.dir, "pgpool.log"))
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := exec.Command(program, "--dont-detach", "--config-file", conf, "--pcp-file", users)
	cmd.Dir, cmd.Stdout, cmd.Stderr = s.dir, log, log
	s.account.assume(cmd)
	dieWithParent(cmd)

	started := make(chan error)
	go func() {
		runtime.LockOSThread() // as for the server
		defer runtime.UnlockOSThread()
		defer close(p.exited)
		started <- cmd.Start()
		_ = cmd.Wait()
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	p.process = cmd.Process
	for deadline := time.After(time.Minute); ; {
		said, _ := os.ReadFile(log.Name())
		if strings.Contains(string(said), "successfully started") {
			return p, nil
		}
		select {
		case <-p.exited:
			said, _ = os.ReadFile(log.Name())
			return nil, fmt.Errorf("pgpool exited while starting\n%s", said)
		case <-deadline:
			p.Stop()
			return nil, fmt.Errorf("pgpool did not start within a minute\n%s", said)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// configuration keeps every file and socket in the server's folder.
func (p *Pgpool) configuration(s *Server) string {
	_, port, _ := net.SplitHostPort(p.addr)
	_, backend, _ := net.SplitHostPort(s.addr)
	return fmt.Sprintf(`backend_clustering_mode = 'raw'
listen_addresses = '127.0.0.1'
port = %[1]s
backend_hostname0 = '127.0.0.1'
backend_port0 = %[2]s
backend_flag0 = 'DISALLOW_TO_FAILOVER'
pcp_listen_addresses = ''
pool_passwd = ''
socket_dir = '%[3]s'
unix_socket_directories = '%[3]s'
pcp_socket_dir = '%[3]s'
logdir = '%[3]s'
pid_file_name = '%[3]s/pgpool.pid'
memqcache_oiddir = '%[3]s/oids'
`, port, backend, s.dir)
}

// Stop ends every session, and waits for Pgpool-II to exit.
func (p *Pgpool) Stop() {
	if p.process.Signal(syscall.SIGINT) != nil {
		_ = p.process.Kill() // it may have exited
	}
	<-p.exited
}

// Through returns the same database, with DSNs that lead through p.
func (d *Database) Through(p *Pgpool) *Database { return &Database{addr: p.addr, name: d.name} }
