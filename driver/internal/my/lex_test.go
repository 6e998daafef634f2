package my

import (
	"context"
	"strings"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func TestRedactionHidesEveryLiteral(t *testing.T) {
	const text = "SELECT `a b`, _utf8'secret', x'5ec2e7', 0x5ec2e7, \"secret\" /* secret */ FROM t WHERE n = -5.2e7 AND v = ? # secret"
	want := "SELECT `a b`, ?, ?, ?, ? FROM t WHERE n = -? AND v = ?"
	if got := newSource(text, lexMode{}).redact(); got != want {
		t.Errorf("got %s", got)
	}
	if got := newSource("SELECT 1, 'secret", lexMode{}).redact(); strings.Contains(got, "secret") {
		t.Errorf("got %s", got)
	}
}

// FuzzCompile looks for a text that panics. Its catalog has one table, t.
func FuzzCompile(f *testing.F) {
	for _, text := range []string{
		"SELECT a, count(*) FROM t x JOIN (SELECT * FROM t) y USING (a) WHERE a IN (1, ?) GROUP BY 1 ORDER BY a LIMIT 1 OFFSET 2",
		"INSERT INTO t (a) VALUES (1), () AS n ON DUPLICATE KEY UPDATE a = 2 RETURNING a",
		"DELETE FROM t AS", "DELETE FROM d.t AS x WHERE a = 1", "UPDATE dual, t SET a = 1", "UPDATE t SET a = 'x\\",
		"WITH w (a) AS (TABLE t) SELECT @a := f(1); CALL", "SET", "TRUNCATE", "/*! */ x'", "SELECT * FROM dual JOIN t",
	} {
		f.Add(text)
	}
	options, _ := option.Complete(sqlcache.Options{Size: 1 << 20})
	s, err := store.New(options)
	if err != nil {
		f.Fatal(err)
	}
	defer s.Close()
	m := &monitor{dialect: &Dialect{store: s}, db: s.Join("fuzz")}
	m.unreachable.Store(true)
	m.loading = make(chan struct{}, 1)
	d := newSchema("d", &listing{
		tables:  [][]string{{"t", "BASE TABLE", "InnoDB"}},
		columns: [][]string{{"t", "a", "int", "", "", "NO", "auto_increment", ""}},
		keys:    [][]string{{"t", "PRIMARY", "a", ""}},
	}, server{})
	id := &identity{settings: &settings{database: "d"}, catalog: &catalog{monitor: m, facts: &facts{}, schemas: map[string]*schema{"d": d}}, alike: true}
	f.Fuzz(func(_ *testing.T, text string) {
		newSource(text, lexMode{}).redact()
		newCompiler(context.Background(), m, id).compile(lex(text, lexMode{}))
	})
}
