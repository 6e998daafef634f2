package driver_test

import (
	"strings"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/twin"
)

func TestMySQLLargeStatements(t *testing.T) {
	script := strings.NewReplacer(
		"$LIST", strings.Repeat("7,", 5_000)+"1",
		"$PARENTHESES", strings.Repeat("(", 300)+"grp"+strings.Repeat(")", 300),
		"$CHAIN", strings.Repeat("id = 9 OR ", 3_000)+"id = 1",
		"$UNIONS", strings.Repeat("SELECT v FROM t WHERE id = 9 UNION ", 300)+"SELECT v FROM t WHERE id = 1",
	).Replace(`
== statements beyond the parser's limits
warm: SELECT count(*) FROM u
warm: SELECT grp FROM t WHERE id IN ($LIST)
warm: SELECT $PARENTHESES AS n FROM t WHERE id = 1
warm: SELECT grp FROM t WHERE $CHAIN
warm: $UNIONS
exec: UPDATE t SET v = 'x', grp = 1 + $PARENTHESES WHERE $CHAIN
hit: SELECT count(*) FROM u
read: SELECT grp FROM t WHERE id IN ($LIST)
read: SELECT $PARENTHESES AS n FROM t WHERE id = 1
read: SELECT grp FROM t WHERE $CHAIN
read: $UNIONS
`)
	if _, err := twin.MySQL(t).Run(t.Context(), must(twin.Parse(script))[0]); err != nil {
		t.Error(err)
	}
}
