package main

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"

	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/internal/option"
)

// An ownHandle is one that the command opens, with a program's DSN.
type ownHandle struct {
	db     *sql.DB
	answer admin.Answerer
}

// adminOptions are the running program's alone.
var adminOptions = regexp.MustCompile(`(?i)\bcache_admin(_token)?\s*=\s*('(\\.|[^'\\])*'|[^&\s]*)&?`)

func openDSN(dsn string) (source, error) {
	form, err := formOf(dsn)
	if err != nil {
		return nil, err
	}
	inner, _, err := option.Split(dsn, form)
	if err != nil {
		return nil, usagef("--dsn has a bad option: %s", strings.TrimPrefix(err.Error(), "sqlcache: "))
	}
	if form == option.SQLite { // opening it would make it
		path, _, _ := strings.Cut(strings.TrimPrefix(inner, "file:"), "?")
		if _, err := os.Stat(path); err != nil && !strings.Contains(path, "%") {
			return nil, fmt.Errorf("there is no SQLite file %q: check --dsn", withoutDSN(path))
		}
	}
	db, err := sql.Open(drivers[form], strings.TrimRight(adminOptions.ReplaceAllString(dsn, ""), "?&"))
	if err != nil {
		return nil, usageError{err}
	}
	return ownHandle{db, db.Driver().(admin.Handle).CacheAnswer}, nil
}

func (h ownHandle) close() { _ = h.db.Close() } // it has written nothing

func (h ownHandle) stats(context.Context) (admin.Report, error) { return admin.Report{}, errNoMatch }

func (h ownHandle) ask(ctx context.Context, q admin.Request, _ bool) ([]admin.Reply, error) {
	q.Peer, q.Database = "", ""
	// lib/pq does not give up on a server that accepts a connection and says nothing.
	replied := make(chan admin.Reply, 1)
	go func() {
		reply, _ := h.answer(ctx, q)
		replied <- reply
	}()
	waiting, cancel := context.WithTimeout(ctx, admin.Patience+connectTimeout)
	defer cancel()
	select {
	case reply := <-replied:
		return []admin.Reply{reply}, ctx.Err()
	case <-waiting.Done():
		return nil, cmp.Or(ctx.Err(), errors.New("no answer from the database in time: check the host and port in --dsn"))
	}
}
