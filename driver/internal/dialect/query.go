package dialect

import (
	"context"
	"database/sql/driver"
	"fmt"
	"io"
)

// Ask runs a query of the dialect's own on a user's connection, and returns its
// rows as text. NULL is the empty string.
func Ask(ctx context.Context, conn Conn, query string, args ...any) ([][]string, error) {
	named := make([]driver.NamedValue, len(args))
	for i, v := range args {
		named[i] = driver.NamedValue{Ordinal: i + 1, Value: v}
	}
	return AskNamed(ctx, conn, query, named)
}

// AskNamed is Ask for arguments as a driver takes them.
func AskNamed(ctx context.Context, conn Conn, query string, args []driver.NamedValue) (all [][]string, err error) {
	rows, err := conn.QueryContext(ctx, query, args)
	if err != nil {
		return nil, err
	}
	err = Drain(rows, func(values []driver.Value) {
		row := make([]string, len(values))
		for i, v := range values {
			row[i] = Text(v)
		}
		all = append(all, row)
	})
	return all, err
}

// Drain passes each remaining row to visit, and closes rows.
func Drain(rows driver.Rows, visit func([]driver.Value)) error {
	values := make([]driver.Value, len(rows.Columns()))
	for {
		switch err := rows.Next(values); {
		case err == nil:
			visit(values)
		case IsEnd(err):
			return rows.Close()
		default:
			_ = rows.Close() // the first error is the cause
			return err
		}
	}
}

// IsEnd reports whether err from Rows.Next marks the end of the rows. An error
// that merely wraps io.EOF is a lost connection.
func IsEnd(err error) bool { return err == io.EOF } //nolint:errorlint // as database/sql compares

// Text returns a value as a string. NULL is the empty string.
func Text(v driver.Value) string {
	switch v := v.(type) {
	case nil:
		return ""
	case string:
		return v
	case []byte:
		return string(v)
	default:
		return fmt.Sprint(v)
	}
}
