package lab

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
)

// A serverSite is a database on a server: one that the lab has made if the login
// may, and otherwise the user's own.
type serverSite struct {
	name    string
	address address
	db      *sql.DB
	limit   limits
	// install sets a feed up for the tables, and uninstall comes after they are dropped.
	install   func(ctx context.Context, tables []string, n need) error
	uninstall func() error
	// dropScratch is nil in the user's database.
	dropScratch func() error
}

// moveToScratch makes a database and connects to it. If the login may not do
// both, it leaves the site as it was.
func (s *serverSite) moveToScratch(ctx context.Context, name, create, drop string) error {
	home := s.db
	if execute(home, create) != nil {
		return nil
	}
	dropScratch := func() error { return untidy(execute(home, drop), "the database "+name) }
	at := s.address
	at.Database = name
	db, err := at.open()
	if err != nil {
		return errors.Join(err, dropScratch())
	}
	if db.PingContext(ctx) != nil {
		return errors.Join(ctx.Err(), db.Close(), dropScratch())
	}
	s.address, s.db, s.dropScratch, s.limit.shared = at, db, dropScratch, false
	return nil
}

func (s *serverSite) String() string {
	if s.dropScratch != nil {
		return s.name + ", in a database of the lab's own"
	}
	return s.name + ", in tables of the lab's own"
}

func (s *serverSite) engine() Engine { return s.address.Engine }
func (s *serverSite) limits() limits { return s.limit }

func (s *serverSite) Close() error {
	if s.dropScratch == nil {
		return nil
	}
	return errors.Join(s.db.Close(), s.dropScratch())
}

func (s *serverSite) set(ctx context.Context, schemas []schema, n need) (*stage, error) {
	tables := tableNames(schemas)
	remove := func() error {
		err := execute(s.db, "DROP TABLE IF EXISTS "+strings.Join(tables, ", "))
		if err == nil && n != needsNothing {
			err = s.uninstall()
		}
		if s.dropScratch != nil && err != nil {
			return fmt.Errorf("cannot drop the lab's tables: %w", err) // they will go with the database
		}
		return untidy(err, "the tables named "+schemas[0].prefix+"*")
	}
	err := makeTables(s.db, schemas)
	if err == nil && n != needsNothing {
		if err = s.install(ctx, tables, n); err != nil {
			err = fmt.Errorf("cannot install what a scheme needs (%w): use --scheme to choose others", err)
		}
	}
	if err != nil {
		return nil, errors.Join(err, remove())
	}
	return &stage{s.address, s.db, remove}, nil
}
