package orm

import (
	"context"
	"database/sql"
	"testing"
	"testing/fstest"

	"github.com/pressly/goose/v3"
	"github.com/pressly/goose/v3/lock"
)

func TestGoose(t *testing.T) { compare(t, []backend{onPq, onSQLite, onMySQL}, gooseWork) }

func gooseWork(r *trial) {
	dialect, options := goose.DialectSQLite3, []goose.ProviderOption{goose.WithGoMigrations(goose.NewGoMigration(5,
		&goose.GoFunc{RunTx: func(ctx context.Context, tx *sql.Tx) error {
			_, err := tx.ExecContext(ctx, "UPDATE authors SET name = 'Rob' WHERE id = 2")
			return err
		}}, nil))}
	index := "CREATE INDEX"
	trigger := "CREATE TRIGGER log AFTER UPDATE ON authors BEGIN INSERT INTO log VALUES (new.name); END;"
	if r.backend == onMySQL {
		dialect, trigger = goose.DialectMySQL, "CREATE TRIGGER log AFTER UPDATE ON authors FOR EACH ROW BEGIN INSERT INTO log VALUES (new.name); END;"
	}
	if r.backend.isPostgres() {
		locker, err := lock.NewPostgresSessionLocker()
		check(r.T, err)
		dialect, options, index = goose.DialectPostgres, append(options, goose.WithSessionLocker(locker)), "CREATE INDEX CONCURRENTLY"
		trigger = `CREATE FUNCTION log() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO log VALUES (new.name); RETURN new; END $$;
			CREATE TRIGGER log AFTER UPDATE ON authors FOR EACH ROW EXECUTE FUNCTION log();`
	}
	file := func(up, down string) *fstest.MapFile {
		return &fstest.MapFile{Data: []byte("-- +goose Up\n" + up + "\n-- +goose Down\n" + down + "\n")}
	}
	provider, err := goose.NewProvider(dialect, r.db, fstest.MapFS{
		"1_tables.sql": file("CREATE TABLE authors (id int PRIMARY KEY, name varchar(50));\nCREATE TABLE log (name text);\n"+
			"INSERT INTO authors VALUES (1, 'Ann'), (2, 'Bob');", ""),
		"2_column.sql":  file("ALTER TABLE authors ADD COLUMN age int DEFAULT 7;", "ALTER TABLE authors DROP COLUMN age;"),
		"3_index.sql":   file("-- +goose NO TRANSACTION\n"+index+" by_name ON authors (name);", ""),
		"4_trigger.sql": file("-- +goose StatementBegin\n"+trigger+"\n-- +goose StatementEnd", ""),
		"6_broken.sql":  file("DELETE FROM authors;\nINSERT INTO authors VALUES (3, 'Cy', 1), (3, 'Cy', 1);", ""),
	}, options...)
	check(r.T, err)
	ctx := r.Context()
	up := func() (any, error) {
		result, err := provider.UpByOne(ctx)
		if err != nil {
			return nil, err
		}
		return result.Source.Version, nil
	}

	r.write("create", up)
	r.watch("find Ann", func() (any, error) { return table(r.db.Query("SELECT id, name FROM authors WHERE id = 1")) })
	r.watch("log", func() (any, error) { return table(r.db.Query("SELECT name FROM log")) })
	r.watch("all", func() (any, error) { return table(r.db.Query("SELECT * FROM authors ORDER BY id")) })
	r.write("add a column", up)
	r.write("add an index", up)
	r.write("add a trigger", up)
	r.write("migrate in Go", up, "find Ann")
	r.write("fail", func() (any, error) { _, err := up(); return refused(err) }, "find Ann", "log")
	r.write("version", func() (any, error) { return provider.GetDBVersion(ctx) }, "find Ann", "log")
	r.write("down", func() (any, error) { undone, err := provider.DownTo(ctx, 1); return len(undone), err })
}
