package install

import (
	"context"
	"database/sql"
	"database/sql/driver"
)

// RunSQLite installs the trigger feed, or brings it up to date, all at once or not at all.
func RunSQLite(ctx context.Context, db *sql.DB, r Request) (plan SQLitePlan, err error) {
	_, err = alter(ctx, db, func(ask Ask) ([]string, error) {
		plan, err = SQLite(ask, r, false)
		return plan.Statements, err
	})
	return plan, err
}

// RemoveSQLite takes the trigger feed out, and reports whether any of it was there.
func RemoveSQLite(ctx context.Context, db *sql.DB) (found bool, err error) {
	return alter(ctx, db, SQLiteUninstall)
}

// UnmarkSQLite takes the markers out, unless they are in use.
func UnmarkSQLite(ctx context.Context, db *sql.DB) (removed, inUse bool, err error) {
	removed, err = alter(ctx, db, func(ask Ask) (statements []string, err error) {
		statements, inUse, err = SQLiteUnmark(ask)
		return statements, err
	})
	return removed, inUse, err
}

// ReadSQLite lets read ask about one state of the file.
func ReadSQLite(ctx context.Context, db *sql.DB, read func(Ask) error) error {
	return transact(ctx, db, "BEGIN", func(conn *sql.Conn) error { return read(asker(ctx, conn)) })
}

// alter plans twice, so that it locks nobody out unless there is something to do.
func alter(ctx context.Context, db *sql.DB, plan func(Ask) ([]string, error)) (altered bool, err error) {
	var statements []string
	read := func(ask Ask) (err error) {
		statements, err = plan(ask)
		return err
	}
	if err := ReadSQLite(ctx, db, read); err != nil || len(statements) == 0 {
		return false, err
	}
	// With any lesser lock, COMMIT could be refused after all the work.
	err = transact(ctx, db, "BEGIN EXCLUSIVE", func(conn *sql.Conn) error {
		err := read(asker(ctx, conn))
		for i := 0; i < len(statements) && err == nil; i++ {
			_, err = conn.ExecContext(ctx, statements[i])
		}
		return err
	})
	return err == nil && len(statements) > 0, err
}

func transact(ctx context.Context, db *sql.DB, begin string, work func(*sql.Conn) error) error {
	conn, err := db.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	if _, err = conn.ExecContext(ctx, begin); err == nil {
		err = work(conn)
	}
	if err == nil {
		err = ctx.Err()
	}
	if err == nil {
		// If this could be interrupted, its error would not say what had happened.
		_, err = conn.ExecContext(context.WithoutCancel(ctx), "COMMIT")
	}
	if err != nil {
		// Closing the connection rolls back whatever is open.
		_ = conn.Raw(func(any) error { return driver.ErrBadConn })
	}
	return err
}

func asker(ctx context.Context, conn *sql.Conn) Ask {
	return func(query string, args ...any) (all [][]string, err error) {
		rows, err := conn.QueryContext(ctx, query, args...)
		if err != nil {
			return nil, err
		}
		defer rows.Close()
		names, err := rows.Columns()
		values, targets := make([]sql.NullString, len(names)), make([]any, len(names))
		for i := range values {
			targets[i] = &values[i]
		}
		for err == nil && rows.Next() {
			err = rows.Scan(targets...)
			row := make([]string, len(values))
			for i, v := range values {
				row[i] = v.String
			}
			all = append(all, row)
		}
		if err != nil {
			return nil, err
		}
		return all, rows.Err()
	}
}
