package orm

import (
	"context"
	"errors"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"entgo.io/ent/dialect"
	"entgo.io/ent/dialect/sql"
	"entgo.io/ent/dialect/sql/schema"
	"entgo.io/ent/dialect/sql/sqlgraph"
	"entgo.io/ent/schema/field"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

var generate = flag.Bool("generate", false, "also generate ent's client and test that, which means building ent's generator")

func TestEntsExample(t *testing.T) {
	driver, err := Ent(pgtest.New(t).DSN())
	check(t, err)
	defer driver.Close()
	_, err = sqlcache.From(driver.DB())
	check(t, errors.Join(err, driver.DB().Ping()))
}

// TestEntsGeneratedClient runs testdata/ent/client_test.go in a copy of this module.
func TestEntsGeneratedClient(t *testing.T) {
	if !*generate {
		t.Skip("it needs -generate")
	}
	checkout, err := filepath.Abs("../..")
	check(t, err)
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS("testdata/ent")))
	for _, name := range []string{"go.mod", "go.sum", "trial_test.go"} {
		text, err := os.ReadFile(name)
		check(t, errors.Join(err, os.WriteFile(filepath.Join(dir, name), text, 0o600)))
	}
	for _, args := range [][]string{
		// The x/tools that ent asks for is too old for this Go.
		{"mod", "edit", "-replace", "github.com/sqlcache-go/sqlcache=" + checkout, "-require", "golang.org/x/tools@v0.50.0"},
		{"run", "-mod=mod", "generate.go"},
		{"test", "-mod=mod", "."},
	} {
		cmd := exec.CommandContext(t.Context(), "go", args...)
		cmd.Dir = dir
		cmd.Env = append(cmd.Environ(), "GOWORK=off")
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v: %v\n%s", cmd, err, out)
		}
	}
}

// TestEnt makes the calls on ent's runtime that a generated client makes.
func TestEnt(t *testing.T) { compare(t, []backend{onPgx, onSQLite, onMySQL}, entWork) }

func entTables(more ...*schema.Column) []*schema.Table {
	key := func() *schema.Column { return &schema.Column{Name: "id", Type: field.TypeInt, Increment: true} }
	authors := schema.NewTable("authors").AddPrimary(key()).
		AddColumn(&schema.Column{Name: "name", Type: field.TypeString, Unique: true}).
		AddColumn(&schema.Column{Name: "age", Type: field.TypeInt, Default: 0}).
		AddColumn(&schema.Column{Name: "deleted", Type: field.TypeBool, Nullable: true})
	for _, column := range more {
		authors.AddColumn(column)
	}
	owner := &schema.Column{Name: "author_books", Type: field.TypeInt, Nullable: true}
	books := schema.NewTable("books").AddPrimary(key()).AddColumn(&schema.Column{Name: "name", Type: field.TypeString}).AddColumn(owner).
		AddForeignKey(&schema.ForeignKey{
			Symbol: "books_authors", Columns: []*schema.Column{owner}, RefTable: authors, RefColumns: authors.PrimaryKey, OnDelete: schema.SetNull,
		})
	return []*schema.Table{authors, books}
}

func entWork(r *trial) {
	ctx, driver := r.Context(), sql.OpenDB(r.backend.entDialect(), r.db)
	columns := map[string][]string{"authors": {"id", "name", "age"}, "books": {"id", "name", "author_books"}}
	id := func() *sqlgraph.FieldSpec { return sqlgraph.NewFieldSpec("id", field.TypeInt) }
	migrate := func(more ...*schema.Column) call {
		return func() (any, error) {
			m, err := schema.NewMigrate(driver)
			check(r.T, err)
			return nil, m.Create(ctx, entTables(more...)...)
		}
	}
	node := func(table, name string, age ...int) *sqlgraph.CreateSpec {
		spec := sqlgraph.NewCreateSpec(table, id())
		spec.SetField("name", field.TypeString, name)
		for _, age := range age {
			spec.SetField("age", field.TypeInt, age)
		}
		return spec
	}
	create := func(spec *sqlgraph.CreateSpec, books ...int) call {
		for _, book := range books {
			edge := &sqlgraph.EdgeSpec{Rel: sqlgraph.O2M, Table: "books", Columns: []string{"author_books"}, Target: &sqlgraph.EdgeTarget{IDSpec: id()}}
			edge.Target.Nodes, spec.Edges = append(edge.Target.Nodes, book), append(spec.Edges, edge)
		}
		return func() (any, error) { return spec.ID, sqlgraph.CreateNode(ctx, driver, spec) }
	}
	query := func(on dialect.Driver, table string, where func(*sql.Selector)) call {
		return func() (any, error) {
			var rows [][]any
			spec := sqlgraph.NewQuerySpec(table, columns[table], id())
			spec.Predicate, spec.Limit, spec.ScanValues = where, 2, entRow
			spec.Assign = func(_ []string, row []any) error { rows = append(rows, row); return nil }
			return &rows, sqlgraph.QueryNodes(ctx, on, spec)
		}
	}
	find := func(on dialect.Driver, key int) call {
		return query(on, "authors", sql.AndPredicates(sql.FieldEQ("id", key), sql.FieldIsNull("deleted")))
	}
	save := func(on dialect.Driver, key int, column string, value any) call {
		return func() (any, error) {
			var saved []any
			spec := sqlgraph.NewUpdateSpec("authors", columns["authors"], id())
			spec.Node.ID.Value = key
			spec.SetField(column, field.TypeOther, value)
			spec.ScanValues, spec.Assign = entRow, func(_ []string, row []any) error { saved = slices.Clone(row); return nil }
			return &saved, sqlgraph.UpdateNode(ctx, on, spec)
		}
	}

	r.write("migrate", migrate())
	r.write("create books", func() (any, error) {
		return nil, sqlgraph.BatchCreate(ctx, driver, &sqlgraph.BatchCreateSpec{Nodes: []*sqlgraph.CreateSpec{node("books", "A1"), node("books", "B1")}})
	})
	r.write("create Ann", create(node("authors", "Ann", 30), 1))
	r.watch("find Ann", find(driver, 1))
	r.watch("find Bob", find(driver, 2))
	r.watch("preload", query(driver, "books", sql.FieldIn("author_books", 1)))
	r.watch("has books", query(driver, "authors", func(s *sql.Selector) {
		sqlgraph.HasNeighbors(s.OrderBy("id"), sqlgraph.NewStep(sqlgraph.From("authors", "id"), sqlgraph.Edge(sqlgraph.O2M, false, "books", "author_books")))
	}))
	r.watch("count", func() (any, error) {
		return sqlgraph.CountNodes(ctx, driver, sqlgraph.NewQuerySpec("authors", nil, id()))
	})
	r.watch("by name", query(driver, "authors", sql.FieldEQ("name", "Ann")))
	anns := []string{"find Ann", "by name", "preload"}

	r.write("create Bob", create(node("authors", "Bob", 40), 2), anns...)
	r.write("save", save(driver, 2, "age", 41), anns...)
	upsert := node("authors", "Bob", 50)
	upsert.OnConflict = []sql.ConflictOption{sql.ConflictColumns("name"), sql.ResolveWithNewValues()}
	r.write("upsert", create(upsert), anns...)
	r.write("duplicate", func() (any, error) {
		_, err := create(node("authors", "Ann"))()
		return sqlgraph.IsUniqueConstraintError(err), nil
	}, anns...)
	transaction := func(key int, end func(dialect.Tx) error) call {
		return func() (any, error) {
			tx, err := driver.Tx(ctx)
			check(r.T, err)
			_, saved := save(entTx{driver, tx}, key, "age", 7)()
			seen, err := find(entTx{driver, tx}, key)()
			return seen, errors.Join(saved, err, end(tx))
		}
	}
	r.write("transaction", transaction(2, dialect.Tx.Commit), anns...)
	r.write("rollback", transaction(1, dialect.Tx.Rollback), anns...)
	r.write("soft delete", save(driver, 2, "deleted", true), anns...)
	r.write("delete", func() (any, error) {
		spec := sqlgraph.NewDeleteSpec("authors", id())
		spec.Predicate = sql.FieldEQ("id", 2)
		return sqlgraph.DeleteNodes(ctx, driver, spec)
	}, anns...)
	r.write("save the row found", save(driver, 1, "age", 31), "find Bob")
	r.write("migrate again", migrate())
	r.write("add a column", migrate(&schema.Column{Name: "country", Type: field.TypeString, Default: "NZ"}))
}

// entRow returns somewhere to scan the columns to.
func entRow(columns []string) (row []any, _ error) {
	for range columns {
		row = append(row, new(any))
	}
	return row, nil
}

// An entTx is a driver whose calls all go to one transaction.
type entTx struct {
	dialect.Driver
	tx dialect.Tx
}

func (e entTx) Exec(ctx context.Context, query string, args, v any) error {
	return e.tx.Exec(ctx, query, args, v)
}

func (e entTx) Query(ctx context.Context, query string, args, v any) error {
	return e.tx.Query(ctx, query, args, v)
}

func (e entTx) Tx(context.Context) (dialect.Tx, error) { return dialect.NopTx(e), nil }
