package orm

import (
	"database/sql"
	"errors"
	"testing"

	"github.com/jmoiron/sqlx"
)

func TestSqlx(t *testing.T) { compare(t, everywhere, sqlxWork) }

func sqlxWork(r *trial) {
	type author struct {
		ID      int64
		Name    string
		Bio     sql.NullString
		Deleted bool
	}
	db := sqlx.NewDb(r.db, r.driver)
	named := func(query string, arg any) call {
		return func() (any, error) { return affected(db.NamedExec(query, arg)) }
	}
	exec := func(query string, args ...any) call {
		return func() (any, error) { return affected(db.Exec(db.Rebind(query), args...)) }
	}
	const insert = "INSERT INTO authors (id, name, bio) VALUES (:id, :name, :bio)"

	r.write("migrate", exec("CREATE TABLE authors (id bigint PRIMARY KEY, name varchar(50) NOT NULL UNIQUE, bio text, deleted boolean NOT NULL DEFAULT false)"))
	r.write("migrate books", exec("CREATE TABLE books (id bigint PRIMARY KEY, author_id bigint, title text, FOREIGN KEY (author_id) REFERENCES authors (id) ON DELETE CASCADE)"))
	r.write("create", named(insert, []author{{ID: 1, Name: "Ann"}, {ID: 2, Name: "Bob"}}))
	r.write("create books", exec("INSERT INTO books VALUES (1, 1, 'A1'), (2, 2, 'B1')"))

	find := func(q sqlx.Queryer, id int64) call {
		return func() (any, error) {
			var a author
			return &a, sqlx.Get(q, &a, db.Rebind("SELECT id, name, bio, deleted FROM authors WHERE id = ? AND NOT deleted"), id)
		}
	}
	r.watch("find Ann", find(db, 1))
	r.watch("find Bob", find(db, 2))
	byName, err := db.PrepareNamed("SELECT id, name FROM authors WHERE name = :name")
	check(r.T, err)
	defer byName.Close()
	r.watch("prepared", func() (any, error) { var a author; return &a, byName.Get(&a, author{Name: "Ann"}) })
	r.watch("in", func() (any, error) {
		query, args, err := sqlx.In("SELECT title FROM books WHERE author_id IN (?) ORDER BY id", []int64{1, 9})
		var titles []string
		return &titles, errors.Join(err, db.Select(&titles, db.Rebind(query), args...))
	})
	r.watch("join", func() (any, error) {
		var books []struct {
			Title  string
			Author author
		}
		return &books, db.Select(&books, `SELECT title, a.name AS "author.name" FROM books b JOIN authors a ON a.id = author_id ORDER BY b.id`)
	})
	r.watch("map", func() (any, error) {
		row := map[string]any{}
		return row, db.QueryRowx("SELECT * FROM authors WHERE id = 2").MapScan(row)
	})
	anns := []string{"find Ann", "prepared", "in"}

	const save = "UPDATE authors SET name = :name, bio = :bio WHERE id = :id"
	r.write("save", named(save, author{ID: 2, Name: "Rob", Bio: sql.NullString{String: "b", Valid: true}}), anns...)
	upsert := insert + " ON CONFLICT (id) DO UPDATE SET bio = excluded.bio"
	if r.backend == onMySQL {
		upsert = insert + " ON DUPLICATE KEY UPDATE bio = VALUES(bio)"
	}
	r.write("upsert", named(upsert, []author{{ID: 2, Name: "Rob"}, {ID: 3, Name: "Cy"}}), anns...)
	r.write("duplicate", func() (any, error) { _, err := db.NamedExec(insert, author{ID: 1}); return refused(err) }, anns...)
	transaction := func(a author, end func(*sqlx.Tx) error) call {
		return func() (any, error) {
			tx := db.MustBegin()
			_, saved := tx.NamedExec(save, a)
			seen, err := find(tx, a.ID)()
			return seen, errors.Join(saved, err, end(tx))
		}
	}
	r.write("transaction", transaction(author{ID: 2, Name: "Bert"}, (*sqlx.Tx).Commit), anns...)
	r.write("rollback", transaction(author{ID: 1, Name: "Nan"}, (*sqlx.Tx).Rollback), anns...)
	r.write("soft delete", exec("UPDATE authors SET deleted = true WHERE id = ?", 2), anns...)
	r.write("delete", exec("DELETE FROM authors WHERE id = ?", 2), anns...)
	r.write("save the row found", named(save, author{ID: 1, Name: "Anne"}), "find Bob")
}
