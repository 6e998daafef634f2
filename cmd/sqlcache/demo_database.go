package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/lib/pq"

	_ "github.com/sqlcache-go/sqlcache/driver/postgres"
	_ "github.com/sqlcache-go/sqlcache/driver/sqlite"
	"github.com/sqlcache-go/sqlcache/internal/option"
)

const (
	connectTimeout = 5 * time.Second
	postgresForm   = "give one such as postgres://user:password@localhost/dbname?sslmode=disable"
)

// badParameter finds the name in lib/pq's complaint about one of its own settings.
var badParameter = regexp.MustCompile(`^pq: (?:wrong value for|unsupported|environment variable) "?(\$?\w+)`)

// A database is where the demo runs.
type database struct {
	name string // for people; holds nothing of the DSN
	bare *sql.DB
	// The arguments of sql.Open for a cached handle.
	driver, dsn string
	nats        string // the cache_nats in dsn
	tempDir     string
}

func openSQLite(nats string) (*database, error) {
	dir, err := os.MkdirTemp("", "sqlcache-demo-")
	if err != nil {
		return nil, fmt.Errorf("cannot make a temporary directory (%w): set TMPDIR to one that is writable", err)
	}
	// The usual settings of a server on SQLite. Without them, both runs would
	// mostly time the disk.
	file := url.URL{Path: filepath.ToSlash(filepath.Join(dir, "auction.db"))}
	dsn := "file:" + file.EscapedPath() + "?_pragma=journal_mode(WAL)&_pragma=synchronous(NORMAL)&_pragma=busy_timeout(5000)"
	bare, err := sql.Open("sqlite", dsn)
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	return &database{name: "embedded SQLite", bare: bare, driver: "sqlcache-sqlite", dsn: dsn + "&cache_nats=" + nats, nats: nats, tempDir: dir}, nil
}

func openPostgres(ctx context.Context, dsn, nats string) (*database, error) {
	if strings.TrimSpace(dsn) == "" {
		return nil, usagef("--dsn is empty: %s, or leave --dsn out to use SQLite", postgresForm)
	}
	dsn = withDefaultNATS(dsn, nats)
	inner, options, err := option.Split(dsn, option.Postgres)
	if err != nil {
		return nil, usagef("--dsn has a bad option: %s", strings.TrimPrefix(err.Error(), "sqlcache: "))
	}
	connector, err := postgresConnector(inner)
	if err != nil {
		return nil, err
	}
	bare := sql.OpenDB(connector)
	if err := connect(ctx, bare); err != nil {
		bare.Close()
		return nil, explainConnect(err)
	}
	return &database{name: "PostgreSQL", bare: bare, driver: "sqlcache-postgres", dsn: dsn, nats: options.NATS.URL}, nil
}

// postgresConnector does not pass on lib/pq's messages, which quote the DSN, password and all.
func postgresConnector(dsn string) (*pq.Connector, error) {
	connector, err := pq.NewConnector(dsn)
	if err == nil {
		return connector, nil
	}
	if m := badParameter.FindStringSubmatch(err.Error()); m != nil {
		return nil, usagef("lib/pq does not accept the value of %s: correct or remove it, in --dsn or the environment", m[1])
	}
	return nil, usagef("--dsn is not a DSN that lib/pq accepts: %s, with special characters percent-encoded", postgresForm)
}

// withDefaultNATS puts cache_nats first, so that one in the DSN overrides it.
func withDefaultNATS(dsn, nats string) string {
	if !strings.HasPrefix(dsn, "postgres://") && !strings.HasPrefix(dsn, "postgresql://") {
		return "cache_nats=" + nats + " " + dsn
	}
	base, query, _ := strings.Cut(dsn, "?")
	return strings.TrimSuffix(base+"?cache_nats="+nats+"&"+query, "&")
}

// openCached returns a handle that has connected, so that connecting is not timed.
func (d *database) openCached(ctx context.Context) (*sql.DB, error) {
	db, err := sql.Open(d.driver, d.dsn)
	if err != nil {
		return nil, err
	}
	if err := connect(ctx, db); err != nil {
		db.Close()
		return nil, fmt.Errorf("cannot open a cached handle: %w", err)
	}
	return db, nil
}

func (d *database) close() error {
	return errors.Join(d.bare.Close(), os.RemoveAll(d.tempDir))
}

// connect does not rely on the driver to heed ctx: lib/pq waits for ever on a
// server that accepts the connection and says nothing.
func connect(ctx context.Context, db *sql.DB) error {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- db.PingContext(ctx) }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// explainConnect leaves out the host, user and database that the errors quote.
// In a DSN with a badly quoted password, any of them may be a piece of it.
func explainConnect(err error) error {
	const where = "check the host and port in --dsn, and that the server is running"
	cause, next := err.Error(), "check --dsn"
	server, fromServer := errors.AsType[*pq.Error](err)
	system, fromSystem := errors.AsType[*os.SyscallError](err)
	network, fromNetwork := errors.AsType[net.Error](err)
	switch {
	case errors.Is(err, context.Canceled):
		return context.Canceled
	case errors.Is(err, pq.ErrSSLNotSupported):
		cause, next = "the server does not use TLS", "if you trust the network, add sslmode=disable to --dsn"
	case fromServer && server.Code.Class() == "28":
		cause, next = "the server refused the login", "check the user and password in --dsn, and the server's pg_hba.conf"
	case fromServer && server.Code == "3D000":
		cause, next = "the database does not exist", "create it, or name another in --dsn"
	case fromServer && server.Code == "42704":
		cause, next = "the server does not know one of the parameters", "check their spelling in --dsn"
	case fromSystem:
		cause, next = system.Err.Error(), where
	case fromNetwork && network.Timeout():
		cause, next = "no answer in time", where
	case fromNetwork:
		cause, next = "the host cannot be found", where
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		cause, next = "the server hung up", where
	}
	return fmt.Errorf("cannot connect to PostgreSQL (%s): %s", cause, next)
}
