package twin

import (
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// An answer is all that a caller can see of one call, as comparable text.
type answer struct {
	columns []string
	// declared is the part of columns that no row's values bear on, and first the
	// row that came first, whatever order rows is then put in.
	declared []string
	typed    []string // their names and database types alone
	first    string
	joins    bool
	rows     []string
	result   string // of an Exec
	failure  string // the call that failed, and its error's type and code
	message  string // not compared, since it may name the database
}

func (a answer) equal(b answer) bool {
	return a.result == b.result && a.failure == b.failure &&
		slices.Equal(a.columns, b.columns) && slices.Equal(a.rows, b.rows)
}

// equalOnSQLite allows for a driver that takes scan types and lengths from the
// first row, which without an ORDER BY may be any.
func (a answer) equalOnSQLite(b answer) bool {
	if a.first != b.first {
		a.columns, b.columns = a.declared, b.declared
	}
	return a.equal(b)
}

// equalOnMySQL allows for a server whose word on whether a column can be NULL
// depends on a join's plan, and on whether a prepared statement has run before.
func (a answer) equalOnMySQL(b answer, prepared bool) bool {
	if prepared || a.joins {
		a.columns, b.columns = a.typed, b.typed
	}
	return a.equal(b)
}

// describe leaves out the columns where they are the same in other.
func (a answer) describe(other answer) string {
	parts := []string{fmt.Sprintf("%d rows %v", len(a.rows), a.rows)}
	if !slices.Equal(a.columns, other.columns) {
		parts = append(parts, fmt.Sprint("columns ", a.columns))
	}
	return strings.TrimSpace(strings.Join(append(parts, a.result, a.failure, a.message), " "))
}

func (a *answer) fail(call string, err error) {
	if err == nil || a.failure != "" {
		return
	}
	var (
		postgres interface{ SQLState() string }
		sqlite   interface{ Code() int }
	)
	kind, code := fmt.Sprintf("%T", err), err.Error()
	switch {
	case errors.As(err, &postgres):
		code = postgres.SQLState()
		// pgx wraps an error if the statement was new to the connection, which any hit changes.
		if kind == "*pgconn.PrepareError" {
			kind = fmt.Sprintf("%T", postgres)
		}
	case errors.As(err, &sqlite):
		code = fmt.Sprint(sqlite.Code())
	case kind == "*mysql.MySQLError":
		code, _, _ = strings.Cut(code, ":")
	}
	a.failure, a.message = fmt.Sprintf("%s: %s %s", call, kind, code), err.Error()
}

func failed(call string, err error) (a answer) {
	a.fail(call, err)
	return a
}

func resultAnswer(r sql.Result) answer {
	affected, affectedErr := r.RowsAffected()
	id, idErr := r.LastInsertId()
	return answer{result: fmt.Sprintf("affected %d (%v), last id %d (%v)", affected, affectedErr, id, idErr)}
}

// rowsAnswer reads and closes rows. With firstOnly it stops where QueryRow does.
func rowsAnswer(rows *sql.Rows, firstOnly bool) (a answer) {
	for a.readSet(rows, firstOnly); !firstOnly && rows.NextResultSet(); {
		a.readSet(rows, false)
	}
	if len(a.rows) > 0 {
		a.first = a.rows[0]
	}
	a.fail("Next", rows.Err())
	a.fail("Close", rows.Close())
	return a
}

func (a *answer) readSet(rows *sql.Rows, firstOnly bool) {
	types, err := rows.ColumnTypes()
	a.fail("ColumnTypes", err)
	cells := make([]cell, len(types))
	targets := make([]any, len(types))
	for i, t := range types {
		declared := describeDeclared(t)
		length, hasLength := t.Length()
		a.declared, a.typed = append(a.declared, declared), append(a.typed, t.Name()+" "+t.DatabaseTypeName())
		a.columns = append(a.columns, fmt.Sprintf("{%s, %v length %d %t}", declared, t.ScanType(), length, hasLength))
		targets[i] = &cells[i]
	}
	for rows.Next() {
		a.fail("Scan", rows.Scan(targets...))
		a.rows = append(a.rows, fmt.Sprint(cells))
		if firstOnly {
			return
		}
	}
}

func describeDeclared(t *sql.ColumnType) string {
	name := t.DatabaseTypeName()
	if name != "" && strings.Trim(name, "0123456789") == "" {
		name = "OID" // pgx names a user's type by its OID, which differs between the twins
	}
	precision, scale, hasSize := t.DecimalSize()
	nullable, hasNullable := t.Nullable()
	return fmt.Sprintf("%q %s, size %d %d %t, nullable %t %t", t.Name(), name, precision, scale, hasSize, nullable, hasNullable)
}

// A cell records a driver's value with its Go type.
type cell string

func (c *cell) Scan(value any) error {
	switch v := value.(type) {
	case nil:
		*c = "NULL"
	case []byte:
		*c = cell(fmt.Sprintf("bytes(%q)", v))
		if v == nil {
			*c = "bytes(nil)"
		}
		// A Scanner gets the driver's own bytes. If they are also the cache's, the next hit shows it.
		// The MySQL driver gives out one global slice for every zero date.
		if !strings.HasPrefix(string(v), "0000-00-00") {
			clear(v)
		}
	case time.Time:
		*c = cell(fmt.Sprintf("time(%s %q)", v.Format(time.RFC3339Nano), v.Location()))
	default:
		*c = cell(fmt.Sprintf("%T(%#v)", v, v))
	}
	return nil
}

// ordered reports whether a query has an ORDER BY outside all parentheses.
// Without one, the same rows in any order are the same answer.
func ordered(query string) bool {
	depth := 0
	for i := range len(query) {
		switch {
		case query[i] == '(':
			depth++
		case query[i] == ')':
			depth--
		case depth == 0 && strings.HasPrefix(query[i:], "ORDER BY"):
			return true
		}
	}
	return false
}
