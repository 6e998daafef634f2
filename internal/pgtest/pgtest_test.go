package pgtest

import (
	"bufio"
	"database/sql"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"testing"
	"time"
)

func TestMain(m *testing.M) { os.Exit(Main(m)) }

func open(t *testing.T, dsn string) *sql.DB {
	t.Helper()
	db, err := sql.Open("postgres", dsn)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func expect(t *testing.T, db *sql.DB, query, want string) {
	t.Helper()
	var got string
	if err := db.QueryRow(query).Scan(&got); err != nil || got != want {
		t.Fatalf("%s = %q, %v; want %q", query, got, err, want)
	}
}

func TestLogins(t *testing.T) {
	d := New(t)
	app := open(t, d.DSN("application_name=two words"))
	expect(t, app, "SHOW is_superuser", "off")
	expect(t, app, "SHOW application_name", "two words")
	expect(t, app, "CREATE TABLE t (); SET ROLE guest; SELECT current_user", "guest")
	expect(t, open(t, d.AdminDSN()), "SHOW is_superuser", "on")
	expect(t, open(t, New(t).DSN()), "SELECT to_regclass('t') IS NULL", "true")
}

func TestRestartKeepsDataAndSettings(t *testing.T) {
	s := Start(t, "fsync=on")
	d := s.New(t)
	before := open(t, d.DSN())
	expect(t, before, "CREATE TABLE t AS SELECT 7 n; SELECT n FROM t", "7")
	s.Restart(t)
	after := open(t, d.DSN())
	expect(t, after, "SELECT n FROM t", "7")
	expect(t, after, "SHOW fsync", "on")
}

func TestServerGoesWithAKilledTestBinary(t *testing.T) {
	const child = "PGTEST_AWAIT_KILL"
	if os.Getenv(child) != "" {
		s := Start(t)
		fmt.Println(s.addr, s.dir)
		_, _ = io.Copy(io.Discard, os.Stdin)
		return
	}
	cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), child+"=1")
	if _, err := cmd.StdinPipe(); err != nil {
		t.Fatal(err)
	}
	out, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	var addr, dir string
	if _, err := fmt.Fscanln(bufio.NewReader(out), &addr, &dir); err != nil {
		t.Fatal(err)
	}
	if err := cmd.Process.Kill(); err != nil {
		t.Fatal(err)
	}
	_ = cmd.Wait()
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(20 * time.Millisecond) {
		_, statErr := os.Stat(dir)
		conn, dialErr := net.Dial("tcp", addr)
		if dialErr == nil {
			_ = conn.Close()
		} else if os.IsNotExist(statErr) {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("the server outlived its test binary: stat: %v, dial: %v", statErr, dialErr)
		}
	}
}

func TestProxy(t *testing.T) {
	d := New(t)
	p := NewProxy(t, d.Addr())
	direct, proxied := open(t, d.DSN()), open(t, d.Via(p).DSN())
	expect(t, proxied, "CREATE TABLE t (n int); SELECT 1", "1")
	if got := p.Traffic(); got.Connections != 1 || got.Open != 1 || got.Sent == 0 || got.Received == 0 {
		t.Fatalf("traffic = %+v", got)
	}
	done := make(chan error, 1)
	insert := func() {
		_, err := proxied.Exec("INSERT INTO t VALUES (1)")
		done <- err
	}

	hold := p.HoldReply("INSERT 0 1")
	go insert()
	<-hold.Caught()
	expect(t, direct, "SELECT count(*) FROM t", "1")
	if len(done) > 0 {
		t.Fatal("a held reply reached the client")
	}
	hold.Release()
	if err := <-done; err != nil {
		t.Fatal(err)
	}

	p.Pause()
	go insert()
	expect(t, direct, "SELECT pg_sleep(0.05) IS NULL", "false")
	expect(t, direct, "SELECT count(*) FROM t", "1")
	p.Resume()
	if err := <-done; err != nil {
		t.Fatal(err)
	}

	p.Cut()
	if got := p.Traffic(); got.Open != 0 {
		t.Fatalf("after Cut, traffic = %+v", got)
	}
	expect(t, open(t, d.Via(p).DSN()), "SELECT count(*) FROM t", "2")
}
