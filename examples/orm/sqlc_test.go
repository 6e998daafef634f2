package orm

import (
	"database/sql"
	"errors"
	"strings"
	"testing"

	"github.com/lib/pq"
)

// These statements are in the forms that sqlc sends, and that its manual suggests.

func TestSqlc(t *testing.T) {
	compare(t, []backend{onPgx, onSQLite}, func(r *trial) { sqlcWork(r, false) })
}

func TestSqlcWithPreparedQueries(t *testing.T) {
	compare(t, []backend{onPq}, func(r *trial) { sqlcWork(r, true) })
}

func sqlcWork(r *trial, prepare bool) {
	ctx, lite := r.Context(), strings.NewReplacer("$", "?", "bigserial", "integer", "::text", "", "now()", "CURRENT_TIMESTAMP")
	var tx *sql.Tx
	query := func(name, text string, args ...any) call {
		if text = "-- name: " + name + "\n" + text + "\n"; r.backend == onSQLite {
			text = lite.Replace(text)
		}
		var stmt *sql.Stmt
		if prepare {
			var err error
			stmt, err = r.db.PrepareContext(ctx, text)
			check(r.T, err)
		}
		return func() (any, error) {
			switch {
			case prepare && tx != nil:
				return table(tx.StmtContext(ctx, stmt).QueryContext(ctx, args...))
			case prepare:
				return table(stmt.QueryContext(ctx, args...))
			case tx != nil:
				return table(tx.QueryContext(ctx, text, args...))
			default:
				return table(r.db.QueryContext(ctx, text, args...))
			}
		}
	}
	const columns = "id, name, bio"
	var null sql.NullString

	r.write("migrate", query("Authors :exec", `CREATE TABLE authors (
  id bigserial PRIMARY KEY, name text NOT NULL UNIQUE, bio text, updated_at timestamp NOT NULL DEFAULT (now()), deleted_at timestamp)`))
	r.write("migrate books", query("Books :exec", "CREATE TABLE books (id bigserial PRIMARY KEY, author_id bigint REFERENCES authors, title text)"))
	create := func(name string) call {
		return query("CreateAuthor :one", "INSERT INTO authors (name, bio) VALUES ($1, $2)\nRETURNING "+columns, name, null)
	}
	r.write("create Ann", create("Ann"))
	r.write("create Bob", create("Bob"))
	r.write("create books", query("CreateBooks :exec", "INSERT INTO books (author_id, title) VALUES (1, 'A1'), (2, 'B1')"))

	find := func(id int64) call {
		return query("GetAuthor :one", "SELECT "+columns+" FROM authors\nWHERE id = $1 AND deleted_at IS NULL LIMIT 1", id)
	}
	r.watch("find Ann", find(1))
	r.watch("find Bob", find(2))
	r.watch("optional filter", query("Search :many", "SELECT "+columns+" FROM authors WHERE ($1::text IS NULL OR name = $1) ORDER BY id", "Ann"))
	r.watch("no filter", query("Search :many", "SELECT "+columns+" FROM authors WHERE ($1::text IS NULL OR name = $1) ORDER BY id", null))
	r.watch("embed", query("BooksOf :many", "SELECT authors.id, authors.name, books.id, books.title FROM authors JOIN books ON books.author_id = authors.id WHERE authors.id = $1", 1))
	r.watch("page", query("ListAuthors :many", "SELECT "+columns+" FROM authors ORDER BY name LIMIT $1 OFFSET $2", int32(2), int32(1)))
	if r.backend.isPostgres() {
		r.watch("slice", query("ByIDs :many", "SELECT "+columns+" FROM authors WHERE id = ANY($1::bigint[])", pq.Array([]int64{1, 9})))
	} else {
		r.watch("slice", query("ByIDs :many", "SELECT "+columns+" FROM authors WHERE id IN (?,?)", 1, 9))
	}
	anns := []string{"find Ann", "optional filter", "embed", "slice"}

	save := func(id int64, bio string) call {
		const text = "UPDATE authors SET name = coalesce($1, name), bio = coalesce($2, bio), updated_at = now() WHERE id = $3 RETURNING " + columns
		return query("UpdateAuthor :one", text, null, sql.NullString{String: bio, Valid: true}, id)
	}
	r.write("save", save(2, "b"), anns...)
	r.write("create", create("Cy"), anns...)
	r.write("upsert", query("UpsertAuthor :one", "INSERT INTO authors (name, bio) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET bio = EXCLUDED.bio RETURNING id", "Bob", "c"), anns...)
	r.write("duplicate", func() (any, error) { _, err := create("Ann")(); return refused(err) }, anns...)
	transaction := func(write, read call, end func(*sql.Tx) error) call {
		return func() (seen any, err error) {
			tx, err = r.db.BeginTx(ctx, nil)
			check(r.T, err)
			defer func() { tx = nil }()
			_, written := write()
			seen, err = read()
			return seen, errors.Join(written, err, end(tx))
		}
	}
	r.write("transaction", transaction(save(2, "d"), find(2), (*sql.Tx).Commit), anns...)
	r.write("rollback", transaction(save(1, "e"), find(1), (*sql.Tx).Rollback), anns...)
	r.write("soft delete", query("HideAuthor :exec", "UPDATE authors SET deleted_at = now() WHERE id = $1", 2), anns...)
	r.write("delete", query("DeleteAuthor :exec", "DELETE FROM authors WHERE id = $1", 3), anns...)
	r.write("save the row found", save(1, "f"), "find Bob")
}

// table returns all the rows.
func table(rows *sql.Rows, err error) (any, error) {
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var all [][]any
	for rows.Next() {
		columns, err := rows.Columns()
		row := make([]any, len(columns))
		for i := range row {
			row[i] = new(any)
		}
		if err := errors.Join(err, rows.Scan(row...)); err != nil {
			return nil, err
		}
		all = append(all, row)
	}
	return all, rows.Err()
}
