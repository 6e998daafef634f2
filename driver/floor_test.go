package driver_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"
)

// pgxIdle is longer than pgx lets a connection idle before it pings.
const pgxIdle = 1100 * time.Millisecond

func TestAHitOnAnIdleConnectionMakesNoRoundTrip(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "pgx")
	f.cached.SetMaxOpenConns(1)
	backend, _ := f.read(t.Context(), "SELECT pg_backend_pid()")
	lastHeard := func() string {
		t.Helper()
		at, err := queryText(t.Context(), f.bare, "SELECT state_change FROM pg_stat_activity WHERE pid = $1::text::int", backend)
		if err != nil || at == "" {
			t.Fatalf("the backend was last heard at %q: %v", at, err)
		}
		return at
	}
	f.expect("a", "miss", pointRead, 1)
	before := lastHeard()
	time.Sleep(pgxIdle)
	if f.expect("a", "hit", pointRead, 1); lastHeard() != before {
		t.Error("the hit reached the server")
	}

	// Bare pgx would find the connection dead before it became a sql.Conn.
	execute(t, f.bare, "SELECT pg_terminate_backend($1::text::int, 10000)", backend)
	conn, err := f.cached.Conn(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	execute(t, conn, "UPDATE t SET v = v || 'x' WHERE id = 1")
	if got, err := queryText(t.Context(), conn, pointRead, 1); got != "ax" || err != nil {
		t.Errorf("on the new connection, got %q, %v", got, err)
	}
}

func TestAStatementOfADeadIdleConnectionIsPreparedAgain(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "pgx")
	f.cached.SetMaxOpenConns(1)
	backend, _ := f.read(t.Context(), "SELECT pg_backend_pid()")
	stmt, err := f.cached.PrepareContext(t.Context(), pointRead)
	if err != nil {
		t.Fatal(err)
	}
	defer stmt.Close()
	execute(t, f.bare, "SELECT pg_terminate_backend($1::text::int, 10000)", backend)
	time.Sleep(pgxIdle)
	var v string
	if err := stmt.QueryRowContext(t.Context(), 2).Scan(&v); v != "b" || err != nil {
		t.Errorf("got %q, %v", v, err)
	}
}

func TestAPooledConnectionWithATransactionOpenIsStillDiscarded(t *testing.T) {
	f := newFixture(t, "pgx")
	f.cached.SetMaxOpenConns(1)
	execute(t, f.cached, "BEGIN; UPDATE t SET v = 'x' WHERE id = 1")
	f.expect("a", "miss", pointRead, 1)
}

// The first caller's query waits for a lock, until all the others are waiting too.
func TestAThousandMissesSendOneQuery(t *testing.T) {
	const callers, connections = 1000, 20
	eachDriver(t, postgresDrivers, func(t *testing.T, inner string) {
		f := newFixture(t, inner)
		f.cached.SetMaxOpenConns(connections)
		f.cached.SetMaxIdleConns(connections)
		await := func(what string, holds func() bool) {
			t.Helper()
			for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(5 * time.Millisecond) {
				if time.Now().After(deadline) {
					t.Fatal("waiting for ", what)
				}
			}
		}
		conns := make([]*sql.Conn, connections)
		for i := range conns {
			conns[i], _ = f.cached.Conn(t.Context())
			if _, err := queryText(t.Context(), conns[i], pointRead, 3); err != nil {
				t.Fatal(err)
			}
		}
		for _, conn := range conns {
			_ = conn.Close()
		}

		for id, want := range map[int]struct {
			v           string
			cancelFirst bool
			queries     uint64
		}{1: {"a", false, 1}, 2: {"b", true, 2}} {
			lock, err := f.bare.BeginTx(t.Context(), nil)
			if err != nil {
				t.Fatal(err)
			}
			execute(t, lock, "LOCK t")
			before, waits := f.stats().Misses, f.cached.Stats().WaitCount
			ctx, cancel := context.WithCancel(t.Context())
			first := make(chan error, 1)
			go func() {
				_, err := queryText(ctx, f.cached, pointRead, id)
				first <- err
			}()
			await("the first query", func() bool { return f.stats().Misses > before })
			var others sync.WaitGroup
			for range callers - 1 {
				others.Go(func() {
					if got, err := queryText(t.Context(), f.cached, pointRead, id); got != want.v || err != nil {
						t.Errorf("got %q, %v", got, err)
					}
				})
			}
			await("the others", func() bool { return f.cached.Stats().WaitCount-waits >= callers-connections })
			if want.cancelFirst {
				cancel()
				await("the first caller to give up", func() bool { return len(first) > 0 })
			}
			err = errors.Join(lock.Rollback(), <-first)
			others.Wait()
			if cancel(); (err != nil) != want.cancelFirst || f.stats().Misses-before != want.queries {
				t.Errorf("%+v: the first caller got %v, and %d queries were sent", want, err, f.stats().Misses-before)
			}
		}
	})
}

// manyRows returns a fixture with many rows, and a way to read some of them by key.
func manyRows(t *testing.T, options ...string) (f *fixture, read func(from, to int) (hits, misses, rested uint64)) {
	t.Helper()
	f = newFixture(t, "sqlite", options...)
	execute(t, f.bare, "WITH RECURSIVE n (i) AS (SELECT 4 UNION ALL SELECT i + 1 FROM n WHERE i < 9999) INSERT INTO t SELECT i, 0, 'v' FROM n")
	return f, func(from, to int) (hits, misses, rested uint64) {
		before := f.stats()
		for id := from; id < to; id++ {
			if _, err := queryText(t.Context(), f.cached, pointRead, id); err != nil {
				t.Fatal(err)
			}
		}
		after := f.stats()
		return after.Hits - before.Hits, after.Misses - before.Misses, after.Bypasses["not-reused"] - before.Bypasses["not-reused"]
	}
}

func TestAStatementThatIsNeverReusedRestsAndIsTriedAgain(t *testing.T) {
	for name, waste := range map[string]struct {
		options []string
		do      func(f *fixture, read func(from, to int) (_, _, _ uint64))
	}{
		"evicted": {[]string{"cache_size=1MB"}, func(_ *fixture, read func(from, to int) (_, _, _ uint64)) { read(1000, 3000) }},
		"invalidated": {nil, func(f *fixture, read func(from, to int) (_, _, _ uint64)) {
			for range 300 {
				read(1, 2)
				execute(f.T, f.cached, "UPDATE t SET v = v || 'x' WHERE id = 1")
			}
		}},
		"expired": {[]string{"cache_ttl=500ms"}, func(_ *fixture, read func(from, to int) (_, _, _ uint64)) {
			read(1000, 1300)
			time.Sleep(500 * time.Millisecond)
			read(1300, 1301)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			f, read := manyRows(t, waste.options...)
			waste.do(f, read)
			if _, misses, rested := read(5000, 5160); misses != 10 || rested != 150 {
				t.Errorf("of 160 new reads, %d were stored and %d were not", misses, rested)
			}
			f.expect("3", "miss", "SELECT max(id) FROM t WHERE grp = 20")
			for range 40 {
				read(100, 110)
			}
			if hits, _, rested := read(100, 110); hits < 9 || rested > 0 {
				t.Errorf("once ten rows were hot, %d were hits, and %d were not stored", hits, rested)
			}
		})
	}
}

func TestAColdStartRestsNothing(t *testing.T) {
	f, read := manyRows(t)
	read(1, 2001)
	execute(t, f.cached, "UPDATE t SET v = 'w'")
	read(1, 2001)
	execute(t, f.cached, "CREATE TABLE other (id int)")
	read(1, 2001)
	if hits, _, _ := read(1, 2001); hits != 2000 {
		t.Errorf("%d hits", hits)
	}
	// Nor do writes to results that have been of use.
	for id := 1; id <= 600; id++ {
		execute(t, f.cached, "UPDATE t SET v = 'x' WHERE id = $1", id)
	}
	if _, misses, _ := read(1, 601); misses != 600 {
		t.Errorf("%d were stored", misses)
	}
}

func TestCopiesThatACallerKeepsStayItsOwn(t *testing.T) {
	f := newFixture(t, "sqlite")
	const query = "SELECT CAST(v AS blob) AS bytes FROM t WHERE id = 1"
	f.cached.SetMaxOpenConns(1)
	var names [][]string
	var kept keeper
	for i := range 600 {
		rows, err := f.cached.QueryContext(t.Context(), query)
		if err != nil {
			t.Fatal(err)
		}
		columns, err := rows.Columns()
		if err != nil || !rows.Next() || rows.Scan(&kept) != nil || rows.Close() != nil || rows.Err() != nil || columns[0] != "bytes" || kept[i][0] != 'a' {
			t.Fatalf("read %d gave %q and %q: %v", i, columns, kept, err)
		}
		columns[0], kept[i][0] = fmt.Sprint(i), byte(i)
		names, _ = append(names, append(columns, "more")), append(kept[i], '!')
	}
	for i := range names {
		if names[i][0] != fmt.Sprint(i) || kept[i][0] != byte(i) {
			t.Fatalf("copy %d became %q and %q", i, names[i], kept[i])
		}
	}
	if s := f.stats(); s.Hits != 599 {
		t.Errorf("%d hits", s.Hits)
	}
}

// A keeper holds on to the driver's bytes, as it may with a driver that never reuses them.
type keeper [][]byte

func (k *keeper) Scan(v any) error {
	*k = append(*k, v.([]byte))
	return nil
}
