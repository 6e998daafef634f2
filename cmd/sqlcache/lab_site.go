package main

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/go-sql-driver/mysql"
	"github.com/lib/pq"
	"github.com/spf13/cobra"

	"github.com/sqlcache-go/sqlcache/cmd/sqlcache/internal/lab"
	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// openSite sets f.Site. Of the DSN's cache_ options it takes only those of NATS: the rest are what the lab varies.
func (f *labFlags) openSite(cmd *cobra.Command) (leave func() error, err error) {
	if !cmd.Flags().Changed("dsn") {
		if f.Site, err = lab.OpenSQLite(""); err != nil {
			return nil, fmt.Errorf("cannot make a temporary directory (%w): set TMPDIR to one that is writable", err)
		}
		return f.Site.Close, nil
	}
	form, err := formOf(f.dsn)
	if err != nil {
		return nil, err
	}
	dsn, options, err := option.Split(f.dsn, form)
	if err != nil {
		return nil, usagef("--dsn has a bad option: %s", strings.TrimPrefix(err.Error(), "sqlcache: "))
	}
	if f.NATS == (sqlcache.NATS{}) {
		f.NATS = options.NATS
	}
	if form == option.SQLite {
		if f.Site, err = openBesideSQLite(dsn); err != nil {
			return nil, err
		}
		return f.Site.Close, nil
	}

	connectTo, open := f.connectPostgres, lab.OpenPostgres
	if form == option.MySQL {
		connectTo, open = f.connectMySQL, lab.OpenMySQL
	}
	db, err := connectTo(cmd.Context(), dsn)
	if err != nil {
		return nil, err
	}
	if f.Site, err = open(cmd.Context(), db, dsn); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return func() error { return errors.Join(f.Site.Close(), db.Close()) }, nil
}

// openBesideSQLite measures the file's disk, and never opens the file. Its
// errors do not quote the path, which may be a mistyped DSN with a password.
func openBesideSQLite(dsn string) (lab.Site, error) {
	path, _, _ := strings.Cut(dsn, "?")
	if rest, isURI := strings.CutPrefix(path, "file:"); isURI {
		path, _ = url.PathUnescape(strings.TrimPrefix(strings.TrimPrefix(rest, "//localhost"), "//"))
	}
	if path == ":memory:" {
		return nil, usagef("--dsn is a database in memory, which the lab's processes cannot share: leave --dsn out")
	}
	site, err := lab.OpenSQLite(filepath.Dir(path))
	if err != nil {
		return nil, errors.New("--dsn is not a server's, nor an SQLite file in a folder that can be written: check the path, or " + postgresForm)
	}
	return site, nil
}

func (f *labFlags) connectPostgres(ctx context.Context, dsn string) (*sql.DB, error) {
	connector, err := postgresConnector(dsn)
	if err != nil {
		return nil, err
	}
	config, _ := pq.NewConfig(dsn) // the connector was made from the same
	f.Secrets = append(f.Secrets, config.Password)
	return connected(ctx, sql.OpenDB(connector), explainConnect)
}

func (f *labFlags) connectMySQL(ctx context.Context, dsn string) (*sql.DB, error) {
	config, err := mysql.ParseDSN(dsn)
	if err != nil {
		return nil, usagef("--dsn is not a valid MySQL DSN: give user:password@tcp(host:3306)/dbname, and escape any / in its parameters")
	}
	f.Secrets, config.Logger = append(f.Secrets, config.Passwd), &mysql.NopLogger{}
	connector, err := mysql.NewConnector(config)
	if err != nil {
		return nil, explainMySQLConnect(err)
	}
	return connected(ctx, sql.OpenDB(connector), explainMySQLConnect)
}

func connected(ctx context.Context, db *sql.DB, explain func(error) error) (*sql.DB, error) {
	if err := connect(ctx, db); err != nil {
		db.Close()
		return nil, explain(err)
	}
	return db, nil
}

// openNATS starts an embedded server, unless there is a user's.
func (f *labFlags) openNATS(cmd *cobra.Command) (stop func(), err error) {
	if f.NATS == (sqlcache.NATS{}) && !cmd.Flags().Changed("nats") {
		bus, err := startNATS()
		if err != nil {
			return nil, err
		}
		f.NATS.URL = bus.ClientURL()
		return bus.stop, nil
	}
	if strings.TrimSpace(f.NATS.URL) == "" {
		return nil, usagef("--nats is empty: give a URL such as nats://127.0.0.1:4222, or leave out all its flags to use an embedded server")
	}
	peers, err := coherence.Survey(cmd.Context(), f.NATS, defaultWait)
	if err != nil {
		return nil, cmp.Or(cmd.Context().Err(), explainNATS(err, "lab"))
	}
	// Each serve answers every database on its NATS, so the lab's would take a part in theirs.
	if slices.ContainsFunc(peers, func(s sqlcache.Stats) bool {
		return s.Coherence == string(sqlcache.CoherenceServer) || s.Coherence == string(sqlcache.CoherenceLocking)
	}) {
		f.NoServe = `it needs "sqlcache serve", and other programs use that on this NATS: leave --nats out`
	}
	return func() {}, nil
}

// checkFolder finds out now, and not after minutes of measuring, that nothing can be saved.
func checkFolder(dir string) error {
	err := os.MkdirAll(dir, 0o777)
	if err == nil {
		var probe *os.File
		if probe, err = os.CreateTemp(dir, ".probe"); err == nil {
			err = errors.Join(probe.Close(), os.Remove(probe.Name()))
		}
	}
	if err != nil {
		return fmt.Errorf("cannot write in --out (%w): give another folder", cmp.Or(errors.Unwrap(err), err))
	}
	return nil
}
