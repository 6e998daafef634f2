package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

// A site is the servers, and a copy of the data for each side: all send the
// same texts, and none is made stale by another's writes.
type site struct {
	server   *pgtest.Server
	version  string
	rows     int
	template *pgtest.Database
	copies   map[sideName]*dataset

	pool     *pgtest.Pgpool // nil if it is not installed
	console  *sql.DB        // for its SHOW commands, which need the simple protocol
	protocol protocol       // that it does best under
}

type dataset struct {
	database *pgtest.Database
	ledger   ledger
}

func newSite(ctx context.Context, rows int) (*site, error) {
	// Autovacuum and checkpoints would fall on one side's turn.
	server, err := pgtest.Launch("fsync=on", "synchronous_commit=on", "full_page_writes=on", "shared_buffers=256MB",
		"max_connections=500", "autovacuum=off", "checkpoint_timeout=1h", "max_wal_size=4GB")
	if err != nil {
		return nil, err
	}
	s := &site{server: server, rows: rows, copies: map[sideName]*dataset{}}
	if err := s.load(ctx); err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

func (s *site) load(ctx context.Context) (err error) {
	if s.template, err = s.server.Create("original", nil); err != nil {
		return err
	}
	db, err := sql.Open("postgres", s.template.DSN())
	if err != nil {
		return err
	}
	defer db.Close()
	for _, statement := range schema(s.rows) {
		if _, err := db.ExecContext(ctx, statement); err != nil {
			return err
		}
	}
	return db.QueryRowContext(ctx, "SHOW server_version").Scan(&s.version)
}

func (s *site) dataset(name sideName) (*dataset, error) {
	if s.copies[name] == nil {
		database, err := s.server.Create(fmt.Sprint("copy", len(s.copies)), s.template)
		if err != nil {
			return nil, err
		}
		s.copies[name] = &dataset{database, newLedger(s.rows)}
	}
	return s.copies[name], nil
}

func (s *site) close() error {
	if s.console != nil {
		s.console.Close()
	}
	if s.pool != nil {
		s.pool.Stop()
	}
	return s.server.Remove()
}
