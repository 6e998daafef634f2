package lab

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"
)

// A Site is where the lab may make tables.
type Site interface {
	// String names the database for people, and holds nothing of its DSN.
	String() string
	// Close removes all that is left of the lab.
	Close() error

	engine() Engine
	limits() limits
	// set makes the tables, and installs what is needed. After an error none is left.
	set(ctx context.Context, schemas []schema, n need) (*stage, error)
}

type limits struct {
	connections int
	// shared is set if the database is a user's, and not the lab's own.
	shared bool
	// noInstall says why nothing can be installed, if it cannot.
	noInstall string
	// sideBySide is set if each stage is a database of its own, so that its caches meet no others.
	sideBySide bool
}

// A stage is the tables of one session.
type stage struct {
	address address
	db      *sql.DB // bare
	// clear removes them, once no worker is using them.
	clear func() error
}

const (
	// spareConnections are left for a server's other users.
	spareConnections = 8
	// alterTimeout bounds making or removing a stage.
	alterTimeout = time.Minute
)

// ErrUntidy is in any error that leaves something of the lab's behind.
var ErrUntidy = errors.New("cannot remove what the lab made")

func untidy(err error, what string) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w (%w): drop %s by hand", ErrUntidy, err, what)
}

// alter runs statements in one transaction. It is not interrupted: after a
// cancelled COMMIT, nobody would know whether there are tables to drop.
func alter(db *sql.DB, statements ...string) error {
	ctx, cancel := context.WithTimeout(context.Background(), alterTimeout)
	defer cancel()
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // after Commit it does nothing
	for _, statement := range statements {
		if _, err := tx.ExecContext(ctx, statement); err != nil {
			return err
		}
	}
	return tx.Commit()
}

// execute is alter for a statement that cannot be in a transaction.
func execute(db *sql.DB, statement string) error {
	ctx, cancel := context.WithTimeout(context.Background(), alterTimeout)
	defer cancel()
	_, err := db.ExecContext(ctx, statement)
	return err
}

func makeTables(db *sql.DB, schemas []schema) error {
	var statements []string
	for _, s := range schemas {
		statements = append(statements, s.definition()...)
	}
	if err := alter(db, statements...); err != nil {
		return fmt.Errorf("cannot make the lab's tables (%w): use a login that may create a database, or tables in this one", err)
	}
	return nil
}

func tableNames(schemas []schema) (names []string) {
	for _, s := range schemas {
		names = append(names, s.names()...)
	}
	return names
}
