package orm

import (
	"errors"
	"testing"
	"time"

	"entgo.io/ent/dialect/sql"

	"github.com/sqlcache-go/sqlcache/examples/orm/ent"
	"github.com/sqlcache-go/sqlcache/examples/orm/ent/author"
	"github.com/sqlcache-go/sqlcache/examples/orm/ent/book"
	"github.com/sqlcache-go/sqlcache/examples/orm/ent/tag"
)

func TestClient(t *testing.T) { compare(t, everywhere, work) }

func work(r *trial) {
	ctx, client := r.Context(), ent.NewClient(ent.Driver(sql.OpenDB(r.backend.entDialect(), r.db)))
	migrate := func() (any, error) { return nil, client.Schema.Create(ctx) }

	r.write("migrate", migrate)
	ann := client.Author.Create().SetName("Ann").SetLinks([]string{"a"}).SaveX(ctx)
	bob := client.Author.Create().SetName("Bob").SaveX(ctx)
	old := client.Tag.Create().SetName("old").SaveX(ctx)
	books := client.Book.CreateBulk(
		client.Book.Create().SetTitle("A1").SetAuthor(ann).AddTags(old),
		client.Book.Create().SetTitle("B1").SetAuthor(bob),
	).SaveX(ctx)

	r.watch("find Ann", func() (any, error) { return client.Author.Get(ctx, ann.ID) })
	r.watch("find Bob", func() (any, error) {
		return client.Author.Query().Where(author.ID(bob.ID), author.DeletedAtIsNil()).Only(ctx)
	})
	r.watch("by name", func() (any, error) { return client.Author.Query().Where(author.Name("Ann")).Only(ctx) })
	r.watch("preload", func() (any, error) {
		return client.Author.Query().Where(author.ID(ann.ID)).WithBooks(func(q *ent.BookQuery) {
			q.Order(book.ByID()).WithTags(func(q *ent.TagQuery) { q.Order(tag.ByID()) })
		}).Only(ctx)
	})
	r.watch("traverse", func() (any, error) { return books[0].QueryAuthor().Only(ctx) })
	r.watch("has", func() (any, error) {
		return client.Author.Query().Where(author.HasBooksWith(book.HasTags())).Order(author.ByBooksCount(), author.ByID()).IDs(ctx)
	})
	r.watch("exists", func() (any, error) { return client.Author.Query().Where(author.NameContainsFold("cy")).Exist(ctx) })
	r.watch("sum", func() (any, error) { return client.Author.Query().Aggregate(ent.Sum(author.FieldAge)).Int(ctx) })
	anns := []string{"find Ann", "by name", "preload", "traverse"}

	r.write("save", func() (any, error) { return bob.Update().AddAge(1).AppendLinks([]string{"b"}).Save(ctx) }, anns...)
	r.write("create", func() (any, error) { return client.Author.Create().SetName("Cy").Save(ctx) }, anns...)
	r.write("add an edge", func() (any, error) { return books[1].Update().AddTags(old).Save(ctx) }, anns...)
	r.write("upsert", func() (any, error) {
		return client.Author.Create().SetName("Bob").SetAge(50).OnConflictColumns(author.FieldName).UpdateNewValues().ID(ctx)
	}, anns...)
	transaction := func(id int, end func(*ent.Tx) error) call {
		return func() (any, error) {
			tx, err := client.Tx(ctx)
			check(r.T, err)
			saved, err := tx.Author.UpdateOneID(id).SetAge(7).Save(ctx)
			return saved, errors.Join(err, end(tx))
		}
	}
	r.write("transaction", transaction(bob.ID, (*ent.Tx).Commit), anns...)
	r.write("rollback", transaction(ann.ID, (*ent.Tx).Rollback), anns...)
	r.write("soft delete", func() (any, error) { return bob.Update().SetDeletedAt(time.Unix(2e9, 0).UTC()).Save(ctx) }, anns...)
	r.write("delete", func() (any, error) { return nil, client.Author.DeleteOne(bob).Exec(ctx) }, "find Ann", "by name", "preload")
	r.write("save the row found", func() (any, error) { return ann.Update().SetAge(31).AddBooks(books[1]).Save(ctx) }, "find Bob")
	r.write("migrate again", migrate)
}
