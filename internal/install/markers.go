package install

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
)

// A marker says how much of one write-behind journal a database has. The markers
// are installed apart from any feed, and stay as long as any journal has one.

// The names by which the dialects reach them.
const (
	PostgresMarker = "_sqlcache_journal.marker"
	MySQLMarker    = "sqlcache_marker"
	SQLiteMarkers  = markerTable
	markerTable    = "sqlcache_journals"
)

// What is said of them.
const (
	Marked     = "the markers for write-behind are installed"
	Unmarked   = "the markers for write-behind are removed"
	StillInUse = "the markers for write-behind are kept, since a journal has one: " +
		"close each program that has cache_journal, or start and close one that was killed, and run this again"
)

var sqliteMarkers = ownTable(markerTable, "(id TEXT PRIMARY KEY, mark TEXT NOT NULL, at TEXT DEFAULT CURRENT_TIMESTAMP) WITHOUT ROWID")

// markSQLite returns the statement that makes the table, if it is needed.
func markSQLite(objects []object, portable bool) []string {
	if slices.Contains(objects, sqliteMarkers) && !portable {
		return nil
	}
	return []string{"CREATE TABLE IF NOT EXISTS" + sqliteMarkers.sql[len("CREATE TABLE"):]}
}

// SQLiteUnmark returns the statement that drops the table, unless it is absent or in use.
func SQLiteUnmark(ask Ask) (statements []string, inUse bool, err error) {
	objects, err := readObjects(ask, "name = ?", markerTable)
	if !slices.Contains(objects, sqliteMarkers) {
		return nil, false, err
	}
	if rows, err := ask("SELECT 1 FROM main." + markerTable + " LIMIT 1"); err != nil || len(rows) > 0 {
		return nil, len(rows) > 0, err
	}
	return []string{sqliteMarkers.drop()}, false, nil
}

// A journal's ID is the key to its row, so only a digest is kept.
var mysqlMarkers = []mysqlObject{
	{"TABLE", markerTable, `CREATE TABLE sqlcache_journals (
	journal binary(32) PRIMARY KEY, mark mediumblob NOT NULL, written datetime NOT NULL
) ENGINE = InnoDB`},
	{"PROCEDURE", MySQLMarker, `CREATE PROCEDURE sqlcache_marker(verb varbinary(8), id varbinary(64), value mediumblob) MODIFIES SQL DATA
BEGIN
	DECLARE digest binary(32) DEFAULT UNHEX(SHA2(id, 256));
	CASE verb
	WHEN 'add' THEN INSERT INTO sqlcache_journals VALUES (digest, value, UTC_TIMESTAMP());
	WHEN 'lock' THEN SELECT mark FROM sqlcache_journals WHERE journal = digest LIMIT 1 FOR UPDATE;
	WHEN 'set' THEN UPDATE sqlcache_journals SET mark = value, written = UTC_TIMESTAMP() WHERE journal = digest;
	WHEN 'drop' THEN DELETE FROM sqlcache_journals WHERE journal = digest;
	END CASE;
END`},
}

func (p *MySQLPlan) mark(s *mysqlState, logins []string) {
	for _, o := range mysqlMarkers {
		if !s.has(o) {
			p.add(o.create, o.drop())
		}
	}
	for _, login := range logins {
		p.grant(login, mysqlGrant{"EXECUTE", "PROCEDURE", MySQLMarker})
	}
}

// Unmark adds the removal of the markers, unless they are absent or in use.
func (p *MySQLPlan) Unmark(ctx context.Context, conn *sql.Conn) (removes, inUse bool, err error) {
	s, err := readMySQL(ctx, conn)
	if err != nil {
		return false, false, err
	}
	if s.hasTable(markerTable) {
		if rows, err := askMySQL(ctx, conn, fmt.Sprintf("SELECT 1 FROM %s LIMIT 1", markerTable)); err != nil || len(rows) > 0 {
			return false, len(rows) > 0, err
		}
	}
	for _, o := range slices.Backward(mysqlMarkers) {
		if s.has(o) {
			p.add(o.drop(), "")
			removes = true
		}
	}
	return removes, false, nil
}
