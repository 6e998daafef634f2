package install

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Ask runs a query on an SQLite connection, and returns its rows as text.
type Ask func(query string, args ...any) ([][]string, error)

// SQLiteLog is the table that the triggers write to.
const SQLiteLog = "sqlcache_log"

// The log is cut back to sqliteKept rows each time that it has gained sqlitePruned.
const (
	sqliteKept   = 4096
	sqlitePruned = 1024
)

// The ways in which an SQLite file's install may be of no use.
var (
	ErrAbsent = errors.New(`the trigger feed is not installed: run "sqlcache install --feed triggers --dsn FILE"`)
	ErrNewer  = errors.New(`the trigger feed was installed by a newer sqlcache: upgrade this one, or use that one to run "sqlcache uninstall"`)
	ErrTaken  = errors.New("the file has a table sqlcache_install, sqlcache_journals, sqlcache_log or sqlcache_versions that is not sqlcache's: rename or drop it")
)

// An object is a row of sqlite_master.
type object struct{ kind, name, table, sql string }

// sqliteNow is in milliseconds since 1970. unixepoch is too recent to rely on.
const sqliteNow = "CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)"

// The log's ids are consecutive, since its last row is never deleted.
// AUTOINCREMENT would make sqlite_sequence, which cannot be dropped.
var sqliteTables = []object{
	ownTable("sqlcache_install", "(version INTEGER NOT NULL, at INTEGER DEFAULT ("+sqliteNow+"), excluded TEXT)"),
	ownTable(SQLiteLog, "(id INTEGER PRIMARY KEY, tbl TEXT, kind TEXT, image TEXT, at INTEGER DEFAULT ("+sqliteNow+"))"),
	ownTable("sqlcache_versions", "(tbl TEXT PRIMARY KEY, id INTEGER, at INTEGER) WITHOUT ROWID"),
}

func ownTable(name, definition string) object {
	return object{"table", name, name, "CREATE TABLE " + name + " " + definition}
}

// sqlitePrune has no OR REPLACE, which the user's own OR clause would override.
var sqlitePrune = object{"trigger", "sqlcache_prune", SQLiteLog, fmt.Sprintf(
	`CREATE TRIGGER sqlcache_prune AFTER INSERT ON sqlcache_log WHEN NEW.id %% %d = 0 BEGIN
  DELETE FROM sqlcache_versions WHERE tbl IN (SELECT tbl FROM sqlcache_log WHERE id <= NEW.id - %[2]d);
  INSERT INTO sqlcache_versions SELECT tbl, max(id), at FROM sqlcache_log WHERE id <= NEW.id - %[2]d GROUP BY tbl;
  DELETE FROM sqlcache_log WHERE id <= NEW.id - %[2]d;
END`, sqlitePruned, sqliteKept)}

// IsSQLiteOwn reports whether a table is one that an install makes.
func IsSQLiteOwn(table string) bool {
	return table == markerTable || slices.ContainsFunc(sqliteTables, func(o object) bool { return o.name == table })
}

// IsSQLiteTrigger reports whether a trigger is one of the feed's.
func IsSQLiteTrigger(name, sql string) bool {
	return object{kind: "trigger", name: name, sql: sql}.isOurs()
}

func (o object) isOurs() bool {
	return o.kind == "table" && slices.Contains(sqliteTables, o) ||
		o.kind == "trigger" && strings.HasPrefix(o.name, "sqlcache_") && strings.Contains(o.sql, SQLiteLog)
}

func (o object) drop() string {
	return "DROP " + strings.ToUpper(o.kind) + " IF EXISTS " + sqliteName(o.name)
}

// readObjects returns those that meet a condition, the oldest first.
func readObjects(ask Ask, condition string, args ...any) ([]object, error) {
	rows, err := ask("SELECT type, name, tbl_name, sql FROM main.sqlite_master WHERE "+condition+" ORDER BY rowid", args...)
	objects := make([]object, len(rows))
	for i, row := range rows {
		objects[i] = object{row[0], row[1], row[2], row[3]}
	}
	return objects, err
}

// An installation is what a file has of ours, the triggers on users' tables aside.
type installation struct {
	whole    bool // if not, it must be made afresh
	excluded string
}

func readInstallation(ask Ask) (in installation, err error) {
	objects, err := readObjects(ask, "name GLOB 'sqlcache_*' AND tbl_name GLOB 'sqlcache_*'")
	if !slices.ContainsFunc(objects, func(o object) bool { return o.name == "sqlcache_install" }) {
		return in, err
	}
	// All that another format must keep is the version in the first column.
	rows, err := ask("SELECT * FROM main.sqlcache_install")
	if len(rows) == 0 {
		return in, err
	}
	version, _ := strconv.Atoi(rows[0][0])
	if version > Version {
		return in, ErrNewer
	}
	lacks := func(o object) bool { return !slices.Contains(objects, o) }
	if lacks(sqlitePrune) || slices.ContainsFunc(sqliteTables, lacks) {
		return in, nil
	}
	first, err := ask("SELECT id FROM main.sqlcache_log LIMIT 1")
	return installation{whole: len(first) > 0, excluded: rows[0][2]}, err
}

// CheckSQLite returns ErrAbsent or ErrNewer unless the log can be read.
func CheckSQLite(ask Ask) error {
	in, err := readInstallation(ask)
	if err == nil && !in.whole {
		return ErrAbsent
	}
	return err
}

func sqliteName(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

func sqliteString(s string) string { return "'" + strings.ReplaceAll(s, "'", "''") + "'" }

// sqliteFold lowers ASCII letters, and only those, as SQLite does to compare names.
func sqliteFold(s string) string {
	b := []byte(s)
	for i, c := range b {
		if c >= 'A' && c <= 'Z' {
			b[i] = c | 0x20
		}
	}
	return string(b)
}
