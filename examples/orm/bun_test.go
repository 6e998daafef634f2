package orm

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/uptrace/bun"
	"github.com/uptrace/bun/dialect/mysqldialect"
	"github.com/uptrace/bun/dialect/pgdialect"
	"github.com/uptrace/bun/dialect/sqlitedialect"
	"github.com/uptrace/bun/migrate"
	"github.com/uptrace/bun/schema"
)

func TestBun(t *testing.T) { compare(t, []backend{onPq, onSQLite, onMySQL}, bunWork) }

type bunAuthor struct {
	bun.BaseModel `bun:"table:authors,alias:a"`

	ID        int64  `bun:",pk,autoincrement"`
	Name      string `bun:",unique,notnull"`
	Age       int
	Links     map[string]string
	Photo     []byte
	Born      time.Time  `bun:",nullzero"`
	CreatedAt time.Time  `bun:",nullzero,notnull,default:current_timestamp" json:"-"`
	DeletedAt time.Time  `bun:",soft_delete,nullzero" json:"-"`
	Books     []*bunBook `bun:"rel:has-many,join:id=author_id"`
}

type bunBook struct {
	bun.BaseModel `bun:"table:books,alias:b"`

	ID       int64 `bun:",pk,autoincrement"`
	AuthorID int64
	Title    string
	Price    float64
	Author   *bunAuthor `bun:"rel:belongs-to,join:author_id=id"`
}

func bunWork(r *trial) {
	var dialect schema.Dialect = pgdialect.New()
	conflict, excluded := "CONFLICT (name) DO UPDATE", "EXCLUDED.age"
	switch r.backend {
	case onSQLite:
		dialect = sqlitedialect.New()
	case onMySQL:
		dialect, conflict, excluded = mysqldialect.New(), "DUPLICATE KEY UPDATE", "VALUES(age)"
	}
	db, ctx := bun.NewDB(r.db, dialect), r.Context()
	migrations := migrate.NewMigrations()
	migrateWith := func(name string, up func() error) call {
		return func() (any, error) {
			migrations.Add(migrate.Migration{Name: name, Up: func(context.Context, *migrate.Migrator, *migrate.Migration) error { return up() }})
			migrator := migrate.NewMigrator(db, migrations)
			if err := errors.Join(migrator.Init(ctx), migrator.Lock(ctx)); err != nil {
				return nil, err
			}
			group, err := migrator.Migrate(ctx)
			return group.String(), errors.Join(err, migrator.Unlock(ctx))
		}
	}

	r.write("migrate", migrateWith("1", func() error {
		_, authors := db.NewCreateTable().Model((*bunAuthor)(nil)).Exec(ctx)
		_, books := db.NewCreateTable().Model((*bunBook)(nil)).WithForeignKeys().Exec(ctx)
		return errors.Join(authors, books)
	}))
	ann := &bunAuthor{Name: "Ann", Age: 30, Links: map[string]string{"home": "it's"}, Photo: []byte{0, 255}, Born: time.Date(2000, 1, 2, 3, 4, 5, 0, time.UTC)}
	bob := &bunAuthor{Name: "Bob", Age: 40, Links: map[string]string{"now": "today"}, Photo: []byte{1}, Born: ann.Born.AddDate(-10, 0, 0)}
	r.write("create", func() (any, error) { return affected(db.NewInsert().Model(&[]*bunAuthor{ann, bob}).Exec(ctx)) })
	books := []bunBook{{AuthorID: ann.ID, Title: "A1", Price: 9.5}, {AuthorID: bob.ID, Title: "B1"}, {AuthorID: bob.ID, Title: "B2"}}
	r.write("create books", func() (any, error) { return affected(db.NewInsert().Model(&books).Exec(ctx)) })

	find := func(db bun.IDB, id int64) call {
		return func() (any, error) { a := &bunAuthor{ID: id}; return a, db.NewSelect().Model(a).WherePK().Scan(ctx) }
	}
	r.watch("find Ann", find(db, ann.ID))
	r.watch("find Bob", find(db, bob.ID))
	r.watch("by name", func() (any, error) {
		var a bunAuthor
		return &a, db.NewSelect().Model(&a).Where("name IN (?)", bun.List([]string{"Ann", "Al"})).Limit(1).Scan(ctx)
	})
	r.watch("has many", func() (any, error) {
		a := &bunAuthor{ID: ann.ID}
		return a, db.NewSelect().Model(a).WherePK().Relation("Books", func(q *bun.SelectQuery) *bun.SelectQuery { return q.Order("id") }).Scan(ctx)
	})
	r.watch("belongs to", func() (any, error) {
		b := &bunBook{ID: books[0].ID}
		return b, db.NewSelect().Model(b).WherePK().Relation("Author").Scan(ctx)
	})
	r.watch("exists", func() (any, error) {
		return db.NewSelect().Model((*bunAuthor)(nil)).Where("name = ?", "Cy").Exists(ctx)
	})
	r.watch("by time", func() (any, error) {
		return db.NewSelect().Model((*bunAuthor)(nil)).Where("born >= ?", ann.Born).Count(ctx)
	})
	r.watch("page", func() (any, error) {
		var all []bunAuthor
		n, err := db.NewSelect().Model(&all).Order("age DESC", "id").Limit(2).ScanAndCount(ctx)
		return []any{all, n}, err
	})
	r.watch("deleted", func() (any, error) { return db.NewSelect().Model((*bunAuthor)(nil)).WhereDeleted().Count(ctx) })
	anns := []string{"find Ann", "by name", "has many", "belongs to"}

	bob.Age++
	r.write("save", func() (any, error) { return affected(db.NewUpdate().Model(bob).WherePK().Exec(ctx)) }, anns...)
	r.write("update", func() (any, error) {
		return affected(db.NewUpdate().Model(bob).Set("age = age + 1").WherePK().Returning("age").Exec(ctx))
	}, anns...)
	if r.backend != onMySQL { // MariaDB has no WITH before UPDATE
		r.write("bulk update", func() (any, error) {
			books[1].Price, books[2].Price = 3, 4
			return affected(db.NewUpdate().Model(new(books[1:])).Column("price").Bulk().Exec(ctx))
		}, anns...)
	}
	cy := &bunAuthor{Name: "Cy"}
	r.write("insert", func() (any, error) { return affected(db.NewInsert().Model(cy).Exec(ctx)) }, anns...)
	r.write("upsert", func() (any, error) {
		both := []bunAuthor{{Name: "Bob", Age: 50}, {Name: "Dot", Age: 60}}
		return affected(db.NewInsert().Model(&both).On(conflict).Set("age = " + excluded).Exec(ctx))
	}, anns...)
	r.write("duplicate", func() (any, error) {
		_, err := db.NewInsert().Model(&bunAuthor{Name: "Ann"}).Exec(ctx)
		return refused(err)
	}, anns...)
	age := func(db bun.IDB, id int64, age int) error {
		_, err := db.NewUpdate().Model(&bunAuthor{ID: id, Age: age}).Column("age").WherePK().Exec(ctx)
		return err
	}
	r.write("transaction", func() (seen any, err error) {
		err = db.RunInTx(ctx, nil, func(ctx context.Context, tx bun.Tx) (err error) {
			kept := age(tx, bob.ID, 51)
			_ = tx.RunInTx(ctx, nil, func(_ context.Context, tx bun.Tx) error {
				return errors.Join(age(tx, bob.ID, 99), errors.New("back to the savepoint"))
			})
			seen, err = find(tx, bob.ID)()
			return errors.Join(kept, err)
		})
		return seen, err
	}, anns...)
	r.write("rollback", func() (any, error) {
		return refused(db.RunInTx(ctx, nil, func(_ context.Context, tx bun.Tx) error { return errors.Join(age(tx, ann.ID, 0), errors.New("undo")) }))
	}, anns...)
	r.write("soft delete", func() (any, error) { return affected(db.NewDelete().Model(bob).WherePK().Exec(ctx)) }, anns...)
	r.write("delete", func() (any, error) { return affected(db.NewDelete().Model(cy).WherePK().ForceDelete().Exec(ctx)) }, anns...)
	r.write("save the row found", func() (any, error) { return nil, age(db, ann.ID, 31) }, "find Bob")
	r.write("add a column", migrateWith("2", func() error {
		_, err := db.NewAddColumn().Model((*bunAuthor)(nil)).ColumnExpr("country text").Exec(ctx)
		return err
	}))
}
