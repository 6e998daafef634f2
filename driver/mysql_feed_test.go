package driver_test

import (
	"database/sql"
	"strings"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/natstest"
)

func (s mysqlStage) install(grant ...string) {
	s.Helper()
	conn := must(s.bare.Conn(s.Context()))
	defer conn.Close()
	s.must(must(install.PlanMySQL(s.Context(), conn, install.Request{Grant: grant})).Run(s.Context(), conn))
}

// converge proves a hit, and waits for another program's write to show.
func (s mysqlStage) converge(db *sql.DB, before, write, after string) {
	s.Helper()
	s.awaitHit(db, before)
	execute(s, s.bare, write)
	s.await(write+" to show", func() bool { return must(queryText(s.Context(), db, stageRead)) == after })
}

func TestMySQLFeed(t *testing.T) {
	s := newMySQLStage(t)
	dsn := s.database.DSN("cache_feed=triggers", "cache_uncovered_ttl=1h")
	db := s.open(dsn)
	if err := db.Ping(); err == nil || !strings.Contains(err.Error(), "sqlcache install") {
		t.Fatalf("before the install: %v", err)
	}
	execute(t, s.bare, `CREATE TABLE p (id int PRIMARY KEY); INSERT INTO p VALUES (1), (2);
		ALTER TABLE item ADD p int DEFAULT 1, ADD spare float, ADD FOREIGN KEY (p) REFERENCES p (id) ON DELETE CASCADE`)
	s.install()
	s.converge(db, "before", "UPDATE item SET v = 'BEFORE' WHERE id = 1", "BEFORE")

	s.awaitHit(db, "BEFORE")
	stats := cacheStats(t, db)
	execute(t, s.bare, "UPDATE item SET v = 'x' WHERE id = 2; UPDATE item SET spare = 1; INSERT INTO item (id, grp) VALUES (9, 90)")
	s.await("the feed", func() bool { return cacheStats(t, db).Feed.Transactions > stats.Feed.Transactions })
	time.Sleep(50 * time.Millisecond)
	if s.expect(db, "BEFORE"); cacheStats(t, db).Invalidations != stats.Invalidations {
		t.Error("writes to other rows and columns dropped the result")
	}

	s.converge(db, "BEFORE", "DELETE FROM p WHERE id = 1", "")
	s.converge(db, "", "INSERT INTO item VALUES (1, 10, 'a', 2, 0)", "a")
	s.converge(db, "a", "TRUNCATE item", "")
	s.converge(db, "", "ALTER TABLE item DROP spare, ADD n int; INSERT INTO item VALUES (1, 10, 'b', 2, 0)", "b")
	if warnings := must(queryText(t.Context(), s.bare, "UPDATE item SET n = 1; SHOW WARNINGS")); warnings != "" {
		t.Errorf("the trigger warns: %s", warnings)
	}
	if stats := cacheStats(t, db).Feed; len(stats.Uncovered) > 0 {
		t.Errorf("uncovered: %v", stats.Uncovered)
	}
}

func TestMySQLFeedNeverSkipsASlowTransaction(t *testing.T) {
	s := newMySQLStage(t)
	s.install()
	slow := must(s.bare.Begin())
	execute(t, slow, "INSERT INTO item SELECT seq, 0, '' FROM seq_10_to_20; "+mysqlWrite)
	execute(t, s.bare, "SET innodb_lock_wait_timeout = 1; UPDATE item SET v = 'passes' WHERE id = 2")

	db := s.open(s.database.DSN("cache_coherence=validate")) // it starts while the transaction is open
	s.awaitHit(db, "before")
	execute(t, s.bare, "UPDATE item SET v = 'again' WHERE id = 2")
	age := func() {
		execute(t, s.bare, "UPDATE sqlcache_install SET horizon_set = '2001-01-01'; CALL sqlcache_prune(5)")
	}
	age()
	age()
	if *allModes { // long enough for its numbers to be looked into
		time.Sleep(11 * time.Second)
	}
	s.awaitHit(db, "before")
	s.must(slow.Commit())
	s.expect(db, "after")

	// Rows that are pruned before it looks are not missed either.
	s.awaitHit(db, "after")
	execute(t, s.bare, "UPDATE item SET v = 'last' WHERE id = 1; UPDATE item SET v = 'x' WHERE id = 2")
	s.await("the log to be pruned", func() bool {
		age()
		return must(queryText(t.Context(), s.bare, "SELECT count(*) FROM sqlcache_log")) == "1"
	})
	s.expect(db, "last")
}

func TestMySQLWritersDoNotWaitForTheLog(t *testing.T) {
	s := newMySQLStage(t)
	execute(t, s.bare, "CREATE TABLE copy (id int)")
	s.install()
	unlock := s.lockRow()
	// This has logged a row, and waits in mid-statement.
	wait := s.start(func() error {
		_, err := s.bare.Exec("INSERT INTO copy SELECT id FROM item ORDER BY id DESC")
		return err
	})
	s.awaitAnswer("SELECT count(*) FROM information_schema.processlist WHERE info LIKE 'INSERT INTO copy%' AND time_ms > 20", "1")
	execute(t, s.bare, "SET innodb_lock_wait_timeout = 1; INSERT INTO copy VALUES (7)")
	unlock()
	s.must(wait())
}

func TestMySQLFeedKeepsValuesFromANarrowLogin(t *testing.T) {
	s := newMySQLStage(t)
	login := s.login("narrow", "GRANT SELECT ON item TO $")
	s.install(login)
	if _, err := queryText(t.Context(), openHandle(t, "mysql", s.database.DSNAs(login)), "SELECT image FROM sqlcache_log"); err == nil {
		t.Error("the login can read the values")
	}
	dsn := s.database.DSNAs(login, "cache_feed=triggers", "cache_uncovered_ttl=1h") + "&cache_nats=" + natstest.Start(t).URL()
	first, second := s.open(dsn), s.open(dsn)
	s.awaitHit(first, "before")
	s.converge(second, "before", mysqlWrite, "after")
	s.await("the other handle", func() bool { return must(queryText(t.Context(), first, stageRead)) == "after" })
	if a, b := cacheStats(t, first).Feed, cacheStats(t, second).Feed; a.Reader == b.Reader || len(a.Uncovered) > 0 {
		t.Errorf("want one reader, and the table covered: %+v, %+v", a, b)
	}
}

func TestMySQLSchemesThatAskVersions(t *testing.T) {
	s := newMySQLStage(t)
	s.install()
	v := "before"
	for _, options := range []string{"cache_coherence=poll&cache_poll=50ms", "cache_coherence=alex&cache_ttl=1m", "cache_revalidate=true&cache_ttl=50ms"} {
		db := openHandle(t, "sqlcache-mysql", s.database.DSN("cache_size=16MB")+"&"+options)
		s.converge(db, v, "UPDATE item SET v = CONCAT(v, '+') WHERE id = 1", v+"+")
		v += "+"
	}
}

func TestMySQLLinearizableUnderValidate(t *testing.T) {
	s := newMySQLStage(t)
	execute(t, s.bare, "CREATE TABLE r (id int PRIMARY KEY, grp int, val int)")
	s.install()
	dsn := s.database.DSN("clientFoundRows=true", "tx_isolation='READ-COMMITTED'")
	checkLinearizableIn(t, mysqlSpelling.Replace, 200, s.open(dsn+"&cache_coherence=validate"), openHandle(t, "mysql", dsn))
}
