package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/sqlcache-go/sqlcache/internal/install"
)

// lockPatience is how long to wait for other programs to let go of the file.
const lockPatience = 3 * time.Second

func (t *target) installSQLite(cmd *cobra.Command, r install.Request) error {
	ctx, out := cmd.Context(), cmd.OutOrStdout()
	if t.print {
		return t.printSQLite(cmd, "Sets up", func(ask install.Ask) ([]string, error) {
			plan, err := install.SQLite(ask, r, true)
			return plan.Statements, err
		})
	}
	var plan install.SQLitePlan
	err := t.onSQLite(ctx, func(db *sql.DB) (err error) {
		plan, err = install.RunSQLite(ctx, db, r)
		return err
	})
	if err != nil {
		return err
	}
	if len(r.Grant) > 0 {
		fmt.Fprintln(out, "SQLite has no roles, so --grant is ignored")
	}
	if r.Feed == "" {
		fmt.Fprintln(out, install.Marked)
		return nil
	}
	state := "installed"
	if len(plan.Statements) == 0 {
		state = "up to date"
	}
	fmt.Fprintf(out, "the triggers feed is %s; tables covered: %s\n", state, count(len(plan.Covered)))
	listTables(out, "not covered", plan.Uncovered)
	listTables(out, "followed by table, and not by row", plan.Coarse)
	fmt.Fprintln(out, "run this again after each migration: a new or altered table is not covered until then")
	fmt.Fprintln(out, install.Marked)
	return nil
}

func listTables(w io.Writer, what string, tables []string) {
	if len(tables) > 0 {
		fmt.Fprintf(w, "%s: %s\n", what, printable(strings.Join(tables, ", ")))
	}
}

func (t *target) uninstallSQLite(cmd *cobra.Command) error {
	if t.print {
		return t.printSQLite(cmd, "Removes", func(ask install.Ask) ([]string, error) {
			statements, err := install.SQLiteUninstall(ask)
			if err != nil || t.feed != "" && len(statements) == 0 {
				return statements, err
			}
			more, _, err := install.SQLiteUnmark(ask)
			return append(statements, more...), err
		})
	}
	var done removal
	err := t.onSQLite(cmd.Context(), func(db *sql.DB) error {
		found, err := install.RemoveSQLite(cmd.Context(), db)
		if done.feed = done.feed || found; err == nil && (t.feed == "" || done.feed) {
			done.markers, done.inUse, err = install.UnmarkSQLite(cmd.Context(), db)
		}
		return err
	})
	if err == nil || done.feed {
		done.report(cmd.OutOrStdout())
	}
	return err
}

// printSQLite uses a savepoint, which works within a migration tool's transaction and without.
func (t *target) printSQLite(cmd *cobra.Command, does string, plan func(install.Ask) ([]string, error)) error {
	var statements []string
	err := t.onSQLite(cmd.Context(), func(db *sql.DB) error {
		return install.ReadSQLite(cmd.Context(), db, func(ask install.Ask) (err error) {
			statements, err = plan(ask)
			return err
		})
	})
	if err != nil {
		return err
	}
	what := "triggers feed"
	if t.feed == "" {
		what = "objects"
	}
	return printSQL(cmd.OutOrStdout(), fmt.Sprintf(
		"-- %s sqlcache's %s, format %d, for the tables as they are now. It can be run again.\nSAVEPOINT sqlcache;\n%s;\n",
		does, what, install.Version, strings.Join(append(statements, "RELEASE sqlcache"), ";\n")))
}

// onSQLite waits for a lock in short spells, since nothing interrupts SQLite's own waiting.
func (t *target) onSQLite(ctx context.Context, work func(*sql.DB) error) error {
	dsn, err := existingFile(t.dsn)
	if err != nil {
		return err
	}
	if dsn += "&_pragma=busy_timeout(250)"; t.print {
		dsn += "&_pragma=query_only(1)"
	}
	db, err := sql.Open("sqlite", dsn)
	if err != nil {
		return explainSQLite(err)
	}
	defer db.Close()
	for deadline := time.Now().Add(lockPatience); ; time.Sleep(10 * time.Millisecond) {
		switch err := work(db); {
		case err == nil:
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		case sqliteCode(err) != sqlite3.SQLITE_BUSY || time.Now().After(deadline):
			return explainSQLite(err)
		}
	}
}

// existingFile returns a DSN that cannot create the file. It leaves out the
// driver's options, since a pragma among them could alter it. Its errors do not
// quote the path, which may be a mistyped DSN with a password.
func existingFile(dsn string) (string, error) {
	path, rawQuery, _ := strings.Cut(dsn, "?")
	query, _ := url.ParseQuery(rawQuery) // what it cannot read is left out
	uri, kept := path, url.Values{"mode": {"rw"}}
	if rest, isURI := strings.CutPrefix(path, "file:"); isURI {
		uri, _, _ = strings.Cut(uri, "#")
		rest, _, _ = strings.Cut(strings.TrimPrefix(strings.TrimPrefix(rest, "//localhost"), "//"), "#")
		path, _ = url.PathUnescape(rest)
		if query.Get("mode") == "ro" || query.Get("immutable") == "1" {
			kept.Set("mode", "ro")
		}
		if query.Has("vfs") {
			kept.Set("vfs", query.Get("vfs"))
		}
	} else {
		uri = "file:" + (&url.URL{Path: filepath.ToSlash(filepath.Clean(path))}).EscapedPath()
	}
	if path == ":memory:" || query.Get("mode") == "memory" || query.Get("vfs") == "memdb" {
		return "", usagef("--dsn is a database in memory, which no other program can reach: give a file")
	}
	switch info, err := os.Stat(path); {
	case errors.Is(err, os.ErrPermission):
		return "", errors.New("no permission to reach the SQLite file: run this as a user who may write it")
	case err != nil || info.IsDir():
		return "", errors.New("--dsn is neither an SQLite file nor a PostgreSQL DSN: check the path, or give postgres://user:password@host/dbname")
	}
	return uri + "?" + kept.Encode(), nil
}

func sqliteCode(err error) int {
	const primary = 0xff
	if e, ok := errors.AsType[*sqlite.Error](err); ok {
		return e.Code() & primary
	}
	return 0
}

func explainSQLite(err error) error {
	if errors.Is(err, install.ErrNewer) || errors.Is(err, install.ErrTaken) {
		return err
	}
	switch sqliteCode(err) {
	case sqlite3.SQLITE_BUSY:
		return errors.New("another program has the file locked, and nothing was changed: run this again once its transaction is over")
	case sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_PERM:
		return errors.New("the file cannot be written: run this as a user who may write it and its folder, and without mode=ro in --dsn")
	case sqlite3.SQLITE_NOTADB:
		return errors.New("the file is not an SQLite database, or is encrypted: check the path in --dsn")
	default:
		return fmt.Errorf("%w: nothing was changed; put that right, and run this again", err)
	}
}
