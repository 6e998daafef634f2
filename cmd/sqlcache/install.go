package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A target holds the flags that install and uninstall share.
type target struct {
	dsn   string // once resolved, without its cache_ options
	feed  sqlcache.Feed
	print bool
	form  option.Form
}

func (t *target) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&t.dsn, "dsn", "", "a PostgreSQL or MySQL `DSN`, or an SQLite file")
	cmd.Flags().StringVar((*string)(&t.feed), "feed", "", "the `kind` of feed: triggers or logical (default: the DSN's cache_feed)")
	cmd.Flags().BoolVar(&t.print, "print", false, "print the SQL, and change nothing; PostgreSQL then needs no --dsn")
	completeWith(cmd, "feed", "triggers", "logical")
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			return usagef("%s takes no arguments: give the database with --dsn", cmd.Name())
		}
		return nil
	}
}

func newInstallCommand() *cobra.Command {
	var t target
	var request install.Request
	cmd := &cobra.Command{
		Use:   "install --dsn DSN [--feed triggers|logical]",
		Short: "Set a database up for write-behind, and to report other programs' writes",
		Long: `Add the table of markers that write-behind needs. With a feed, also set the
database up to report other programs' writes, for cache_feed and for the schemes
that check table versions.

It does all of its work or none, and can be run again. On SQLite and MySQL, run
it again with --feed after each migration.`,
		Example: `  sqlcache install --dsn shop.db
  sqlcache install --dsn postgres://postgres@db/shop --feed logical --grant app
  sqlcache install --dsn 'root@tcp(db)/shop' --feed triggers --grant app
  sqlcache install --dsn shop.db --feed triggers --exclude 'audit_*,sessions'
  sqlcache install --feed triggers --grant app --print > 0042_sqlcache.sql`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := t.resolve(cmd); err != nil {
				return err
			}
			request.Feed, request.Markers = t.feed, true
			if err := checkRequest(&request); err != nil {
				return err
			}
			return t.install(cmd, request)
		},
	}
	t.addFlags(cmd)
	cmd.Flags().StringArrayVar(&request.Grant, "grant", nil, "a `role` or login that is to read the feed, and on MySQL to use the markers; may be repeated")
	cmd.Flags().StringArrayVar(&request.Exclude, "exclude", nil, "`patterns` of tables to leave uncovered, as in cache_exclude (default: those of the last install)")
	return cmd
}

func (t *target) install(cmd *cobra.Command, r install.Request) (err error) {
	switch t.form {
	case option.SQLite:
		err = t.installSQLite(cmd, r)
	case option.MySQL:
		err = t.installMySQL(cmd, r)
	default:
		err = t.runPostgres(cmd, install.Postgres(r))
	}
	if err == nil && r.Feed == "" && !t.print {
		fmt.Fprintln(cmd.OutOrStdout(), "no feed was asked for; --feed adds one, which reports other programs' writes")
	}
	return err
}

// A removal is what an uninstall has found.
type removal struct{ feed, markers, inUse bool }

func (r removal) report(w io.Writer) {
	if r.feed {
		fmt.Fprintln(w, "the triggers feed is removed")
	}
	switch {
	case r.markers:
		fmt.Fprintln(w, install.Unmarked)
	case r.inUse:
		fmt.Fprintln(w, install.StillInUse)
	case !r.feed:
		fmt.Fprintln(w, "nothing is installed")
	}
}

func newUninstallCommand() *cobra.Command {
	var t target
	cmd := &cobra.Command{
		Use:   "uninstall --dsn DSN",
		Short: "Remove what install has set up",
		Long: `Remove one feed or, if neither --feed nor the DSN names one, all that install
has set up. Programs that rely on a feed go on working, without hits. The markers
of write-behind go with the last feed, unless some journal has one.`,
		Example: `  sqlcache uninstall --dsn shop.db
  sqlcache uninstall --dsn postgres://postgres@db/shop --feed logical`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := t.resolve(cmd); err != nil {
				return err
			}
			if t.form == option.SQLite {
				return t.uninstallSQLite(cmd)
			}
			if t.form == option.MySQL {
				return t.uninstallMySQL(cmd)
			}
			return t.runPostgres(cmd, install.PostgresUninstall(t.feed))
		},
	}
	t.addFlags(cmd)
	return cmd
}

func (t *target) resolve(cmd *cobra.Command) error {
	switch given := cmd.Flags().Changed; {
	case given("feed") && t.feed != sqlcache.FeedTriggers && t.feed != sqlcache.FeedLogical:
		return usagef("--feed %q is not a feed: give triggers or logical", withoutDSN(string(t.feed)))
	case !given("dsn") && t.print:
		return nil
	}
	var err error
	if t.form, err = formOf(t.dsn); err != nil {
		return err
	}
	inner, options, err := option.Split(t.dsn, t.form)
	if err != nil {
		return usagef("--dsn has a bad option: %s", strings.TrimPrefix(err.Error(), "sqlcache: "))
	}
	if t.dsn = inner; t.feed == "" && option.Installed(&options) != sqlcache.FeedNone {
		t.feed = option.Installed(&options)
	}
	if t.form == option.SQLite && t.feed == sqlcache.FeedLogical {
		return usagef("SQLite has no logical feed: give --feed triggers")
	}
	if t.form == option.MySQL && t.feed == sqlcache.FeedLogical {
		return usagef("MySQL has no logical feed: give --feed triggers")
	}
	return nil
}

// checkRequest also splits the lists of patterns.
func checkRequest(r *install.Request) error {
	var patterns []string
	for pattern := range strings.SplitSeq(strings.Join(r.Exclude, ","), ",") {
		if pattern = strings.TrimSpace(pattern); pattern != "" {
			patterns = append(patterns, pattern)
		}
	}
	if r.Exclude != nil {
		r.Exclude = append([]string{}, patterns...)
	}
	_, badPattern := option.Complete(sqlcache.Options{Exclude: patterns})
	switch {
	case r.Feed == "" && r.Exclude != nil:
		return usagef("--exclude has no feed to leave tables out of: give --feed triggers, or --feed logical for PostgreSQL with wal_level=logical")
	case slices.Contains(r.Grant, ""):
		return usagef("--grant is empty: give the role that the program logs in as")
	case badPattern != nil:
		return usagef("--exclude has a malformed pattern: give names, with * for any characters, as in 'audit_*,sessions'")
	default:
		return nil
	}
}

// printSQL cannot drop controls from names, as other output does: the SQL would be wrong.
func printSQL(w io.Writer, script string) error {
	if f, ok := w.(*os.File); ok && strings.ContainsFunc(script, func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) }) {
		if info, err := f.Stat(); err == nil && info.Mode()&os.ModeCharDevice != 0 {
			return errors.New("a name holds characters that a terminal may act on: send the output to a file")
		}
	}
	if _, err := io.WriteString(w, script); err != nil {
		return fmt.Errorf("the SQL is incomplete (%w): send the output somewhere else", err)
	}
	return nil
}
