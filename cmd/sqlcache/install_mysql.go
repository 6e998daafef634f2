package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"

	"github.com/go-sql-driver/mysql"
	"github.com/spf13/cobra"

	_ "github.com/sqlcache-go/sqlcache/driver/mysql" // for the commands that open a handle
	"github.com/sqlcache-go/sqlcache/internal/install"
)

func (t *target) installMySQL(cmd *cobra.Command, r install.Request) error {
	plan, err := t.runMySQL(cmd, func(ctx context.Context, conn *sql.Conn) (*install.MySQLPlan, error) {
		return install.PlanMySQL(ctx, conn, r)
	})
	if err != nil || t.print {
		return err
	}
	out, state := cmd.OutOrStdout(), "installed"
	defer fmt.Fprintln(out, install.Marked)
	if r.Feed == "" {
		return nil
	}
	if plan.Empty() {
		state = "up to date"
	}
	fmt.Fprintf(out, "the triggers feed is %s; tables covered: %s\n", state, count(len(plan.Covered)))
	listTables(out, "not covered", plan.Uncovered)
	fmt.Fprintln(out, "run this again after each migration: until then a new table is not covered, and an altered one is followed less closely")
	return nil
}

func (t *target) uninstallMySQL(cmd *cobra.Command) error {
	var done removal
	_, err := t.runMySQL(cmd, func(ctx context.Context, conn *sql.Conn) (*install.MySQLPlan, error) {
		plan, err := install.PlanMySQLUninstall(ctx, conn)
		if done.feed = err == nil && !plan.Empty(); err == nil && (t.feed == "" || done.feed) {
			done.markers, done.inUse, err = plan.Unmark(ctx, conn)
		}
		return plan, err
	})
	if err == nil && !t.print {
		done.report(cmd.OutOrStdout())
	}
	return err
}

// runMySQL makes a plan, and prints it or runs it.
func (t *target) runMySQL(cmd *cobra.Command, draw func(context.Context, *sql.Conn) (*install.MySQLPlan, error)) (*install.MySQLPlan, error) {
	ctx := cmd.Context()
	config, err := mysql.ParseDSN(t.dsn)
	if err != nil {
		return nil, usagef("--dsn is not a valid MySQL DSN: give user:password@tcp(host:3306)/dbname, and escape any / in its parameters")
	}
	config.Logger = &mysql.NopLogger{}
	connector, err := mysql.NewConnector(config)
	if err != nil {
		return nil, explainMySQLConnect(err)
	}
	db := sql.OpenDB(connector)
	defer db.Close()
	if err := connect(ctx, db); err != nil {
		return nil, explainMySQLConnect(err)
	}
	conn, err := db.Conn(ctx)
	if err != nil {
		return nil, explainMySQLConnect(err)
	}
	defer conn.Close()
	plan, err := draw(ctx, conn)
	switch {
	case err != nil:
		return nil, explainMySQL(err)
	case t.print:
		return plan, printSQL(cmd.OutOrStdout(), plan.Script())
	default:
		return plan, explainMySQL(plan.Run(ctx, conn))
	}
}

// explainMySQLConnect leaves out the names that the server's errors quote, as explainConnect does.
func explainMySQLConnect(err error) error {
	server, ok := errors.AsType[*mysql.MySQLError](err)
	switch {
	case errors.Is(err, context.Canceled):
		return context.Canceled
	case errors.Is(err, mysql.ErrInvalidConn), errors.Is(err, mysql.ErrMalformPkt):
		return errors.New("cannot connect to MySQL (the server hung up): check the host and port in --dsn")
	case !ok:
		return errors.New(strings.Replace(explainConnect(err).Error(), "PostgreSQL", "MySQL", 1))
	case server.Number == 1044 || server.Number == 1049:
		return errors.New("cannot connect to MySQL (the database does not exist, or is closed to the login): check its name in --dsn")
	case string(server.SQLState[:]) == "28000":
		return errors.New("cannot connect to MySQL (the server refused the login): check the user and password in --dsn")
	default:
		return fmt.Errorf("cannot connect to MySQL (error %d): check the parameters in --dsn", server.Number)
	}
}

func explainMySQL(err error) error {
	const lockWait, needsSuper = 1205, 1419
	outcome := "nothing was changed"
	if errors.Is(err, install.ErrMySQLPartial) {
		outcome = "part of the work is done, which breaks no write"
	}
	server, ok := errors.AsType[*mysql.MySQLError](err)
	switch {
	case ok && server.Number == lockWait:
		return fmt.Errorf("a table is held by an open transaction, and %s: run this again once that has ended", outcome)
	case ok && server.Number == needsSuper:
		return fmt.Errorf("with a binary log, making triggers needs SUPER or log_bin_trust_function_creators, and %s: give --dsn such a login", outcome)
	case ok:
		return fmt.Errorf("%s, and %s: put that right, and run this again", printable(server.Message), outcome)
	case errors.Is(err, install.ErrMySQLPartial):
		return fmt.Errorf("it was cut off, and %s: run this again", outcome)
	default:
		return err
	}
}
