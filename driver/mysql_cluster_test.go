package driver_test

import (
	"bufio"
	"database/sql"
	"fmt"
	"io"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/mysqltest"
	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

const peerDSN = "SQLCACHE_TEST_MYSQL_PEER"

// TestMySQLPeerProcess is the other process. It runs each line of its input, and prints the outcome.
func TestMySQLPeerProcess(t *testing.T) {
	dsn := os.Getenv(peerDSN)
	if dsn == "" {
		return
	}
	db := openHandle(t, "sqlcache-mysql", dsn)
	db.SetMaxOpenConns(1)
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		_, err := db.Exec(lines.Text())
		fmt.Println(err)
	}
}

type mysqlPeer struct {
	*exec.Cmd
	input  io.Writer
	output *bufio.Scanner
}

func (s mysqlStage) startPeer(dsn string) *mysqlPeer {
	s.Helper()
	p := &mysqlPeer{Cmd: exec.Command(os.Args[0], "-test.run=^TestMySQLPeerProcess$")}
	// In a folder of its own, it does not queue for a turn behind the binaries that wait for ours.
	p.Env, p.Stderr = append(os.Environ(), peerDSN+"="+dsn, "TMPDIR="+s.TempDir()), os.Stderr
	p.input, p.output = must(p.StdinPipe()), bufio.NewScanner(must(p.StdoutPipe()))
	s.must(p.Start())
	s.Cleanup(p.kill)
	return p
}

func (p *mysqlPeer) kill() {
	_ = p.Process.Kill()
	_ = p.Wait()
}

func (p *mysqlPeer) run(statement string) error {
	if fmt.Fprintln(p.input, statement); !p.output.Scan() || p.output.Text() != "<nil>" {
		return fmt.Errorf("the peer said %q to %s", p.output.Text(), statement)
	}
	return nil
}

func TestMySQLAcrossProcesses(t *testing.T) {
	s := newMySQLStage(t)
	bus := natstest.Start(t)
	cuttable := pgtest.NewProxy(t, bus.Addr())
	db := s.open(s.database.DSN() + "&cache_nats=" + bus.URL())
	peer := s.startPeer(s.database.DSN("cache_size=16MB") + "&cache_nats=" + url.QueryEscape("nats://"+cuttable.Addr()))
	set := func(v string) string { return strings.Replace(mysqlWrite, "after", v, 1) }

	s.awaitHit(db, "before")
	for _, v := range []string{"a", "b", "c"} {
		s.must(peer.run(set(v)))
		s.awaitHit(db, v)
	}
	s.must(peer.run("DO RELEASE_ALL_LOCKS()"))
	s.must(peer.run("UPDATE item SET v = 'x' WHERE id = 2 AND grp = 20"))
	before := cacheStats(t, db).Hits
	if s.expect(db, "c"); cacheStats(t, db).Hits == before {
		t.Error("a peer's write to another row cost a hit")
	}

	// Cut off from NATS, and then dead, it is known only by its place on the roster.
	cuttable.Pause()
	defer cuttable.Cut()
	s.must(peer.run(set("before")))
	s.expect(db, "before")
	unlock := s.lockRow()
	fmt.Fprintln(peer.input, mysqlWrite)
	s.awaitWriting()
	peer.kill()
	s.outlast(db, unlock)
}

// outlast keeps a dead peer's write waiting for longer than any lease.
func (s mysqlStage) outlast(db *sql.DB, unlock func()) {
	s.Helper()
	before := cacheStats(s, db).Hits
	s.await("the write to have waited", func() bool {
		s.expect(db, "before")
		const waited = "SELECT count(*) FROM information_schema.processlist WHERE db = DATABASE() AND info LIKE 'UPDATE%' AND time_ms < 2500"
		return must(queryText(s.Context(), s.bare, waited)) == "0"
	})
	if cacheStats(s, db).Hits != before {
		s.Error("there were hits while a dead peer could still commit")
	}
	unlock()
	s.awaitAnswer(stageRead, "after")
	s.awaitHit(db, "after")
}

func TestMySQLRestartAndClose(t *testing.T) {
	server, bus := mysqltest.Start(t), natstest.Start(t)
	s := mysqlStageOn(t, server.New(t))
	s.install()
	db := s.open(s.database.DSN("cache_feed=triggers") + "&cache_nats=" + bus.URL())
	s.awaitHit(db, "before")
	server.Restart(t)
	s.await("a read to get through", func() bool { return db.Ping() == nil && s.bare.Ping() == nil })
	s.converge(db, "before", mysqlWrite, "after")
	s.awaitHit(db, "after")

	s.must(db.Close())
	s.awaitAnswer("SELECT count(*) FROM information_schema.processlist WHERE user = DATABASE()", "0")
}

func TestMySQLWriteFailsWithoutASlot(t *testing.T) {
	s := newMySQLStage(t)
	hog := must(s.bare.Conn(t.Context()))
	defer hog.Close()
	defer execute(t, hog, "DO RELEASE_ALL_LOCKS()")
	execute(t, hog, "SELECT GET_LOCK(CONCAT('sqlcache.', seq), 5) FROM seq_256_to_1279")
	db := s.open(s.database.DSN() + "&cache_nats=" + natstest.Start(t).URL())
	if _, err := db.Exec(mysqlWrite); err == nil || !strings.Contains(err.Error(), "broadcast") {
		t.Errorf("got %v", err)
	}
	s.expect(db, "before")
}
