// Cluster shows three processes acting as one cache. This one changes a price.
// Two copies of it, each with a cache of its own, read the price the moment that
// the write returns. They never see an old one, and most of their reads are hits.
//
// It needs a NATS server in NATS_URL. The database is a temporary SQLite file,
// or PostgreSQL if DATABASE_URL holds a postgres:// URL.
package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"os/signal"
	"path/filepath"
	"strings"

	_ "github.com/sqlcache-go/sqlcache/driver/postgres"
	_ "github.com/sqlcache-go/sqlcache/driver/sqlite"
)

const noNATS = `NATS_URL is not set. Start a NATS server, from this clone if you have none:

    go run github.com/nats-io/nats-server/v2 -a 127.0.0.1

and then, in another terminal:

    NATS_URL=nats://127.0.0.1:4222 go run ./examples/cluster`

func main() {
	// Ctrl-C reaches all three processes. The writer ends the other two.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	var err error
	if os.Getenv(asReader) != "" {
		err = serveReads(os.Stdin, os.Stdout)
	} else {
		err = run(ctx, os.Stdout)
	}
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "cluster:", err)
		os.Exit(1)
	}
}

// A config is what the three processes share.
type config struct{ Driver, DSN, Table string }

func run(ctx context.Context, out io.Writer) (err error) {
	nats := os.Getenv("NATS_URL")
	if nats == "" {
		return errors.New(noNATS)
	}
	c := config{"sqlcache-postgres", os.Getenv("DATABASE_URL"), fmt.Sprintf("sqlcache_example_%d", os.Getpid())}
	if c.DSN == "" {
		dir, err := os.MkdirTemp("", "sqlcache-cluster-")
		if err != nil {
			return err
		}
		defer func() { _ = os.RemoveAll(dir) }() // sqlcache keeps a folder beside the file, too
		c.Driver, c.DSN = "sqlcache-sqlite", filepath.Join(dir, "shop.db")+"?_pragma=busy_timeout(5000)&_pragma=journal_mode(WAL)"
	} else if u, err := url.Parse(c.DSN); err != nil || !strings.HasPrefix(u.Scheme, "postgres") {
		return errors.New("DATABASE_URL is not a postgres:// URL: correct it, or unset it to use SQLite")
	}

	// This option is all that it takes.
	separator := "?"
	if strings.Contains(c.DSN, "?") {
		separator = "&"
	}
	c.DSN += separator + "cache_nats=" + url.QueryEscape(nats)

	db, err := sql.Open(c.Driver, c.DSN)
	if err != nil {
		return err
	}
	defer db.Close()
	if _, err := db.Exec("CREATE TABLE " + c.Table + " (id INTEGER PRIMARY KEY, price INTEGER NOT NULL)"); err != nil {
		return err
	}
	defer func() {
		_, dropErr := db.Exec("DROP TABLE " + c.Table)
		err = errors.Join(err, dropErr)
	}()
	return write(ctx, db, c, out)
}
