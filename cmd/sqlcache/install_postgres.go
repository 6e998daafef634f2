package main

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/lib/pq"
	"github.com/spf13/cobra"
)

// runPostgres holds the script's notices back until what they say has been committed.
func (t *target) runPostgres(cmd *cobra.Command, script string) error {
	if t.print {
		return printSQL(cmd.OutOrStdout(), script)
	}
	connector, err := postgresConnector(t.dsn)
	if err != nil {
		return err
	}
	var notices []string
	db := sql.OpenDB(pq.ConnectorWithNoticeHandler(connector, func(n *pq.Error) { notices = append(notices, n.Message) }))
	defer db.Close()
	if err := connect(cmd.Context(), db); err != nil {
		return explainConnect(err)
	}
	if err := commitScript(cmd.Context(), db, script); err != nil {
		return err
	}
	for _, notice := range notices {
		fmt.Fprintln(cmd.OutOrStdout(), printable(notice))
	}
	return nil
}

// commitScript sends COMMIT itself. A statement on its own would run on, and
// commit, after this process had been killed.
func commitScript(ctx context.Context, db *sql.DB, script string) error {
	// A COMMIT that was cancelled might or might not have happened.
	tx, err := db.BeginTx(context.WithoutCancel(ctx), &sql.TxOptions{Isolation: sql.LevelReadCommitted})
	if err != nil {
		return explainScript(err)
	}
	defer func() { _ = tx.Rollback() }() // failing, the connection has gone, and the transaction with it
	switch _, err := tx.ExecContext(ctx, script); {
	case ctx.Err() != nil:
		return ctx.Err()
	case err != nil:
		return explainScript(err)
	}
	if err := tx.Commit(); err != nil {
		return errors.New("the server did not confirm the commit: run this again, which is safe either way")
	}
	return nil
}

func explainScript(err error) error {
	server, ok := errors.AsType[*pq.Error](err)
	switch {
	case !ok:
		return errors.New("the connection to PostgreSQL was lost, and nothing was changed: run this again")
	case server.Routine == "check_transaction_read_only":
		return errors.New("the server is a standby: give --dsn the primary")
	case server.Code == "2BP01": // its hint is to use CASCADE
		return fmt.Errorf("%s (%s): drop those, and run this again", server.Message, server.Detail)
	default:
		return fmt.Errorf("%s: %s", server.Message, cmp.Or(server.Hint, "nothing was changed; put that right, and run this again"))
	}
}
