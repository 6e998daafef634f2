package driver_test

import (
	"context"
	"database/sql"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/go-sql-driver/mysql"

	cachedmysql "github.com/sqlcache-go/sqlcache/driver/mysql"
	"github.com/sqlcache-go/sqlcache/internal/mysqltest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const mysqlWrite = "UPDATE item SET v = 'after' WHERE id = 1"

type mysqlStage struct {
	stage
	database *mysqltest.Database
}

func newMySQLStage(t *testing.T) mysqlStage {
	t.Helper()
	return mysqlStageOn(t, mysqltest.New(t))
}

func mysqlStageOn(t *testing.T, d *mysqltest.Database) mysqlStage {
	t.Helper()
	s := mysqlStage{stage{T: t, inner: "mysql", proxy: pgtest.NewProxy(t, d.Addr()), bare: openHandle(t, "mysql", d.AdminDSN())}, d}
	s.proxied, s.direct = s.open(d.Via(s.proxy).DSN()), s.open(d.DSN())
	t.Cleanup(s.proxy.Cut)
	execute(t, s.bare, "CREATE TABLE item (id int PRIMARY KEY, grp int, v text); INSERT INTO item VALUES (1, 10, 'before'), (2, 20, 'other')")
	return s
}

func (s mysqlStage) open(dsn string) *sql.DB {
	return openHandle(s, "sqlcache-mysql", dsn+"&cache_ttl=0&cache_size=16MB")
}

// login makes one, and returns its name. Each statement has $ for it.
func (s mysqlStage) login(suffix string, grants ...string) string {
	s.Helper()
	name := s.database.Name() + suffix
	execute(s, s.bare, strings.ReplaceAll("CREATE USER $; "+strings.Join(grants, "; "), "$", name))
	return name
}

func (s mysqlStage) lockRow() (unlock func()) {
	s.Helper()
	tx := must(s.bare.BeginTx(s.Context(), nil))
	execute(s, tx, "SELECT id FROM item WHERE id = 1 FOR UPDATE")
	return func() { s.must(tx.Rollback()) }
}

func (s mysqlStage) awaitWriting() {
	s.Helper()
	s.awaitAnswer("SELECT count(*) FROM information_schema.processlist WHERE db = DATABASE() AND info LIKE 'UPDATE%' AND time_ms > 20", "1")
}

func TestMySQLFenceCoversAnUnacknowledgedCommit(t *testing.T) {
	s := newMySQLStage(t)
	s.awaitHit(s.proxied, "before")
	s.awaitHit(s.direct, "before")
	hold := s.proxy.HoldReply("Rows matched")
	wait := s.start(func() error {
		_, err := s.proxied.Exec(mysqlWrite)
		return err
	})
	s.awaitCaught(hold)
	s.awaitAnswer(stageRead, "after")
	s.expect(s.proxied, "after")
	s.expect(s.direct, "after")
	hold.Release()
	s.must(wait())
	s.awaitHit(s.direct, "after")
}

func TestMySQLFillOvertakenByAWriteIsNotKept(t *testing.T) {
	for _, write := range []string{mysqlWrite, "ALTER TABLE item DROP v, ADD v text DEFAULT 'after'"} {
		s := newMySQLStage(t)
		finish := s.startHeldRead()
		execute(s, s.direct, write)
		finish()
		s.awaitHit(s.proxied, "after")
	}
}

// The inner driver cancels by hanging up, which the server does not notice while it waits.
func TestMySQLCancelledWriteThatCommitsLater(t *testing.T) {
	s := newMySQLStage(t)
	s.awaitHit(s.direct, "before")
	unlock := s.lockRow()
	ctx, cancel := context.WithCancel(t.Context())
	wait := s.start(func() error {
		_, err := s.proxied.ExecContext(ctx, mysqlWrite)
		return err
	})
	s.awaitWriting()
	cancel()
	s.commitsLater(wait(), unlock)
}

// The loser of a deadlock is rolled back, and its next statement commits by itself.
func TestMySQLWriteAfterADeadlock(t *testing.T) {
	s := newMySQLStage(t)
	loser, winner := must(s.direct.Begin()), must(s.bare.Begin())
	execute(t, loser, "SELECT id FROM item WHERE id = 1 FOR UPDATE")
	execute(t, winner, "INSERT INTO item SELECT seq, 0, '' FROM seq_10_to_30; UPDATE item SET v = 'x' WHERE id = 2") // the heavier one wins
	wait := s.start(func() error {
		_, err := winner.Exec("UPDATE item SET grp = 10 WHERE id = 1")
		return err
	})
	s.awaitWriting()
	if _, err := loser.Exec("SELECT id FROM item WHERE id = 2 FOR UPDATE"); err == nil {
		t.Fatal("there was no deadlock")
	}
	s.must(wait())
	s.must(winner.Rollback())
	s.awaitHit(s.proxied, "before")
	execute(t, loser, mysqlWrite)
	s.expect(s.proxied, "after")
	s.must(loser.Rollback())
}

func TestMySQLHitMakesNoRoundTrip(t *testing.T) {
	s := newMySQLStage(t)
	conn := must(s.proxied.Conn(t.Context()))
	defer conn.Close()
	read := func() string { return must(queryText(t.Context(), conn, "SELECT v FROM item WHERE id = ?", uint64(1))) }
	read()
	s.proxy.Pause()
	defer s.proxy.Resume()
	s.must(s.start(func() error { read(); return nil })())
}

func TestMySQLProtocolsKeepTheirOwnResults(t *testing.T) {
	s := newMySQLStage(t)
	execute(t, s.bare, "CREATE TABLE k (f float); INSERT INTO k VALUES (1.2345678)")
	const query = "SELECT f FROM k"
	read := func(db *sql.DB) (got [4]float32) {
		prepared := must(db.Prepare(query))
		defer prepared.Close()
		for i := 0; i < len(got); i += 2 {
			s.must(db.QueryRow(query).Scan(&got[i]))
			s.must(prepared.QueryRow().Scan(&got[i+1]))
		}
		return got
	}
	if got, want := read(s.direct), read(s.bare); got != want || want[0] == want[1] || cacheStats(t, s.direct).Hits != 2 {
		t.Errorf("got %v, want %v, with two hits", got, want)
	}
}

func TestMySQLPreparedStatementKeepsItsDatabase(t *testing.T) {
	s := newMySQLStage(t)
	other := s.database.Name() + "_other"
	execute(t, s.bare, "CREATE DATABASE "+other+"; CREATE TABLE "+other+".item SELECT 1 AS id, 10 AS grp, 'elsewhere' AS v")
	conn := must(s.direct.Conn(t.Context()))
	defer conn.Close()
	write, read := must(conn.PrepareContext(t.Context(), mysqlWrite)), must(conn.PrepareContext(t.Context(), stageRead))
	execute(t, conn, "USE "+other)
	s.awaitHit(s.proxied, "before")
	must(write.Exec())
	s.expect(s.proxied, "after")
	var got string
	if s.must(read.QueryRow().Scan(&got)); got != "after" {
		t.Errorf("read %q", got)
	}
}

func TestMySQLWrapAndLoadData(t *testing.T) {
	s := newMySQLStage(t)
	inner := must(mysql.NewConnector(must(mysql.ParseDSN(s.database.DSN()))))
	db := sql.OpenDB(must(cachedmysql.Wrap(inner, sqlcache.Options{Size: 16 << 20})))
	defer db.Close()
	s.awaitHit(db, "before")
	mysql.RegisterReaderHandler("rows", func() io.Reader { return strings.NewReader("1\t10\tafter\n") })
	defer mysql.DeregisterReaderHandler("rows")
	execute(t, db, "LOAD DATA LOCAL INFILE 'Reader::rows' REPLACE INTO TABLE item")
	s.expect(db, "after")
	if _, err := sql.Open("sqlcache-mysql", "no slash"); err == nil {
		t.Error("a bad DSN was opened")
	}
}

func TestMySQLWriterThatCannotSeeATriggerOrACascade(t *testing.T) {
	s := newMySQLStage(t)
	execute(t, s.bare, `CREATE TABLE p (id int PRIMARY KEY); INSERT INTO p VALUES (10), (20);
		ALTER TABLE item ADD FOREIGN KEY (grp) REFERENCES p (id) ON DELETE CASCADE;
		CREATE TRIGGER hidden AFTER INSERT ON p FOR EACH ROW `+mysqlWrite)
	whole := s.open(s.database.DSNAs(s.login("dml", "GRANT SELECT, INSERT ON * TO $")))
	narrow := s.open(s.database.DSNAs(s.login("narrow", "GRANT SELECT, DELETE ON p TO $")))
	s.awaitHit(s.direct, "before")
	execute(t, whole, "INSERT INTO p VALUES (30)")
	s.awaitHit(s.direct, "after")
	execute(t, narrow, "DELETE FROM p WHERE id = 10")
	s.expect(s.direct, "")
}

func TestMySQLViewOfAHiddenColumn(t *testing.T) {
	s := newMySQLStage(t)
	execute(t, s.bare, "CREATE VIEW w AS SELECT v FROM item WHERE id = 1")
	db := s.open(s.database.DSNAs(s.login("viewer", "GRANT SELECT (id) ON item TO $", "GRANT SELECT, SHOW VIEW ON w TO $")))
	must(queryText(t.Context(), db, "SELECT v FROM w"))
	execute(t, s.direct, mysqlWrite)
	if got := must(queryText(t.Context(), db, "SELECT v FROM w")); got != "after" {
		t.Errorf("read %q", got)
	}
}

func TestMySQLViewWhoseDefinerLosesAPrivilege(t *testing.T) {
	s := newMySQLStage(t)
	definer := s.login("definer", "GRANT SELECT ON item TO $")
	execute(t, s.bare, "CREATE DEFINER = "+definer+" VIEW w AS SELECT v FROM item WHERE id = 1")
	refused := func() bool {
		_, err := queryText(t.Context(), s.direct, "SELECT v FROM w")
		return err != nil
	}
	s.await("a hit", func() bool {
		before := cacheStats(s, s.direct).Hits
		return !refused() && cacheStats(s, s.direct).Hits > before
	})
	execute(t, s.bare, "REVOKE SELECT ON item FROM "+definer)
	s.await("the view to be refused", refused)
}

func TestMySQLOutsideChanges(t *testing.T) {
	s := newMySQLStage(t)
	name := s.database.Name()
	login := s.login("reader", "GRANT SELECT ON * TO $")
	execute(t, s.bare, "CREATE ROLE "+name+"role; GRANT SELECT ON item TO "+name+"role")
	reader := s.open(s.database.DSNAs(login))
	actor := s.open(s.database.DSNAs(s.login("actor", "GRANT INSERT ON * TO $", "GRANT "+name+"role TO $")))
	old, acting := must(reader.Conn(t.Context())), must(actor.Conn(t.Context()))
	defer old.Close()
	defer acting.Close()
	s.awaitHit(s.direct, "before")
	denied := func(on executor) bool {
		_, err := queryText(t.Context(), on, stageRead)
		return err != nil
	}
	if execute(t, acting, "SET ROLE "+name+"role"); denied(acting) || denied(old) || !denied(actor) {
		t.Fatal("the logins do not have the privileges given")
	}

	execute(t, s.bare, "REVOKE SELECT ON item FROM "+name+"role; REVOKE SELECT ON * FROM "+login+"; GRANT INSERT ON * TO "+login+
		"; ALTER TABLE item DROP v, ADD v text DEFAULT 'after'")
	began := time.Now()
	s.await("the role to be refused", func() bool { return denied(acting) })
	s.await("the new column", func() bool { return must(queryText(t.Context(), s.direct, stageRead)) == "after" })
	if took := time.Since(began); took > 5*time.Second {
		t.Errorf("the changes took %v to count", took)
	}
	// The server lets an old connection go on reading. Its results are not for a new one.
	s.await("the old connection's read", func() bool { return must(queryText(t.Context(), old, stageRead)) == "after" })
	if denied(old) || !denied(reader) {
		t.Error("a new connection was served what an old one had read")
	}
}

func TestMySQLReadOnlyServerIsNotCached(t *testing.T) {
	s := newMySQLStage(t)
	execute(t, s.bare, "SET GLOBAL read_only = 1")
	defer execute(t, s.bare, "SET GLOBAL read_only = 0")
	s.expect(s.direct, "before")
	execute(t, s.bare, mysqlWrite)
	s.expect(s.direct, "after")
}

// This is the claim behind comparing text: within ASCII, these collations ignore nothing but case.
func TestMySQLPlainCollations(t *testing.T) {
	s := newMySQLStage(t)
	for _, collation := range []string{
		"utf8mb4_general_ci", "utf8mb4_unicode_ci", "utf8mb4_unicode_520_ci", "utf8mb4_uca1400_ai_ci", "utf8mb4_uca1400_nopad_as_cs", "utf8mb4_bin",
		"latin1_swedish_ci", "latin1_general_ci", "latin1_general_cs", "ascii_general_ci",
	} {
		charset, _, _ := strings.Cut(collation, "_")
		want := map[bool]string{true: "4692", false: "8930"}[strings.HasSuffix(collation, "_ci")] // 69 × 68, and 95 × 94
		query := "SELECT count(DISTINCT CHAR(a.seq, b.seq USING " + charset + ") COLLATE " + collation + ") FROM seq_32_to_126 a, seq_33_to_126 b"
		if got := must(queryText(t.Context(), s.bare, query)); got != want {
			t.Errorf("%s tells %s pairs apart, want %s", collation, got, want)
		}
	}
}
