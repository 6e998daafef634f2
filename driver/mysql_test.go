package driver_test

import (
	"strings"
	"testing"

	"github.com/sqlcache-go/sqlcache/coherence"
	_ "github.com/sqlcache-go/sqlcache/driver/mysql"
	"github.com/sqlcache-go/sqlcache/internal/mysqltest"
	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/twin"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// These tests take turns, since DDL anywhere on a server empties every cache of it.

// TestMySQLTwin prepares one case in four, unless -all-modes is given.
func TestMySQLTwin(t *testing.T) {
	for _, mode := range []string{"direct", "prepared"} {
		t.Run(mode, func(t *testing.T) {
			twins := twin.MySQL(t)
			twins.Prepared = mode == "prepared"
			runTwinCases(t, twins, "mysql", func(i int) bool { return *allModes || twins.Prepared == (i%4 == 0) })
		})
	}
}

// TestMySQLRandom shares -ops with TestRandom, and runs a quarter as many.
func TestMySQLRandom(t *testing.T) {
	for i, policy := range []string{"value", "value", "column"} {
		t.Run(policy, func(t *testing.T) {
			runRandom(t, twin.MySQL(t), "mysql", policy, *randomSeed*100_000_000+uint64(70+i)*1_000_000, *randomOps/12)
		})
	}
}

// TestMySQLOutside sends generated writes past the cache: one script's, unless -all-modes is given.
func TestMySQLOutside(t *testing.T) {
	ops := 1
	if *allModes {
		ops = *randomOps / 100
	}
	total := runRandom(t, twin.MySQLOutside(t), "mysql", "value", *randomSeed*100_000_000+80_000_000, ops)
	if t.Logf("%d cached answers changed", total.Converged); total.Converged < total.Calls/200 {
		t.Error("too few cached answers changed, so the run shows little")
	}
}

var mysqlSpelling = strings.NewReplacer("$1", "?", "$2", "?", "$3", "?",
	"ON CONFLICT (id) DO UPDATE SET grp = excluded.grp, val = excluded.val", "ON DUPLICATE KEY UPDATE grp = VALUES(grp), val = VALUES(val)")

func TestMySQLLinearizable(t *testing.T) {
	checkMySQLLinearizable(t, 500, "")
}

func TestMySQLLinearizableUnderServer(t *testing.T) {
	url, ready, ended := natstest.Start(t).URL(), make(chan struct{}), make(chan error, 1)
	go func() {
		ended <- coherence.Serve(t.Context(), coherence.ServeOptions{NATS: sqlcache.NATS{URL: url}, Ready: func() { close(ready) }})
	}()
	select {
	case <-ready:
		t.Cleanup(func() {
			if err := <-ended; err != nil {
				t.Error(err)
			}
		})
	case err := <-ended:
		t.Fatal(err)
	}
	checkMySQLLinearizable(t, 150, "&cache_coherence=server&cache_nats="+url)
}

func checkMySQLLinearizable(t *testing.T, calls int, options string) {
	// The model counts the rows that match, and reads the latest commit within a transaction.
	dsn := mysqltest.New(t).DSN("clientFoundRows=true", "tx_isolation='READ-COMMITTED'")
	execute(t, openHandle(t, "mysql", dsn), "CREATE TABLE r (id int PRIMARY KEY, grp int, val int)")
	dsn += "&cache_ttl=0&cache_size=16MB" + options
	checkLinearizableIn(t, mysqlSpelling.Replace, calls,
		openHandle(t, "sqlcache-mysql", dsn), openHandle(t, "sqlcache-mysql", dsn+"&cache_policy=table&interpolateParams=true"))
}
