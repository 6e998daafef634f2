package driver_test

import (
	"context"
	"database/sql"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/nats-io/nats.go"

	cachedpgx "github.com/sqlcache-go/sqlcache/driver/pgx"
	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func TestANewMembersWaitIsNotSpentInATransaction(t *testing.T) {
	f := newFixture(t, "pgx", "idle_in_transaction_session_timeout=1400", "cache_nats="+natstest.Start(t).URL())
	tx := must(f.cached.Begin())
	execute(t, tx, "UPDATE t SET v = 'x'")
	if err := tx.Commit(); err != nil {
		t.Error(err)
	}
}

func TestAResetHookThatDiscardsIsNoPooler(t *testing.T) {
	f := newFixture(t, "pgx")
	discard := stdlib.OptionResetSession(func(ctx context.Context, c *pgx.Conn) error {
		_, err := c.Exec(ctx, "DISCARD ALL")
		return err
	})
	inner := stdlib.GetConnector(*must(pgx.ParseConfig(f.dsn + "&default_query_exec_mode=exec")), discard)
	f.cached = sql.OpenDB(must(cachedpgx.Wrap(inner, sqlcache.Options{NATS: sqlcache.NATS{URL: natstest.Start(t).URL()}})))
	defer f.cached.Close()
	execute(t, f.cached, "UPDATE t SET v = 'x'") // which waits through several readings of the roster
	eventually(t, "a hit", func() bool { got, how := f.read(t.Context(), pointRead, 1); return got == "x" && how == "hit" })
}

func TestExcludedValuesStayOffNATS(t *testing.T) {
	eachDriver(t, []string{"postgres", "sqlite"}, func(t *testing.T, inner string) {
		t.Parallel()
		bus := natstest.Start(t)
		listener := must(nats.Connect(bus.URL()))
		defer listener.Close()
		messages := must(listener.SubscribeSync("sqlcache.>"))
		f := newFixture(t, inner, "cache_exclude=secrets", "cache_nats="+bus.URL())
		execute(t, f.bare, "CREATE TABLE secrets (v text)")
		eventually(t, "a hit", func() bool { _, how := f.read(t.Context(), pointRead, 1); return how == "hit" })
		f.read(t.Context(), "SELECT v FROM secrets")
		var heard string
		eventually(t, "the public value", func() bool {
			execute(t, f.cached, "INSERT INTO secrets VALUES ('hunter2')")
			execute(t, f.cached, "UPDATE t SET v = 'for all' WHERE id = 2")
			execute(t, f.cached, "UPDATE t SET v = 'b' WHERE id = 2")
			for n, _, _ := messages.Pending(); n > 0; n-- {
				heard += string(must(messages.NextMsgWithContext(t.Context())).Data)
			}
			return strings.Contains(heard, "for all") && strings.Contains(heard, "secrets")
		})
		if strings.Contains(heard, "hunter2") {
			t.Error("an excluded table's value was published")
		}
	})
}
