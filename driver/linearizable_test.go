package driver_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const (
	registerRows   = 5
	registerGroups = 3
)

// registers model the table r (id, grp, val), indexed by id.
type registers [registerRows]register

type register struct {
	present  bool
	grp, val int
}

// A registerOp is a call on the table, and what it does to the model.
type registerOp struct {
	name  string
	apply func(r *registers) (output string)
}

var registerModel = porcupine.Model{
	Init: func() any { return registers{} },
	Step: func(state, input, output any) (bool, any) {
		r := state.(registers)
		got := input.(registerOp).apply(&r)
		return got == output, r
	},
	DescribeOperation: func(input, output any) string { return fmt.Sprintf("%s -> %q", input.(registerOp).name, output) },
}

// selectRegisters is the model's "SELECT id, val ... ORDER BY val DESC LIMIT limit".
func selectRegisters(limit int, where func(id int, r register) bool) func(*registers) string {
	return func(r *registers) string {
		var ids []int
		for id, row := range r {
			if row.present && where(id, row) {
				ids = append(ids, id)
			}
		}
		slices.SortFunc(ids, func(a, b int) int { return r[b].val - r[a].val })
		var lines []string
		for _, id := range ids[:min(limit, len(ids))] {
			lines = append(lines, fmt.Sprint(id, r[id].val))
		}
		return strings.Join(lines, "; ")
	}
}

// A registerClient makes random calls, one at a time, and records them.
type registerClient struct {
	id      int
	db      *sql.DB
	dice    *rand.Rand
	spell   func(string) string
	epoch   time.Time
	history []porcupine.Operation
}

func (c *registerClient) record(op registerOp, call func() (string, error)) error {
	start := time.Since(c.epoch)
	output, err := call()
	if err != nil {
		return fmt.Errorf("%s: %w", op.name, err)
	}
	c.history = append(c.history, porcupine.Operation{
		ClientId: c.id, Input: op, Output: output, Call: int64(start), Return: int64(time.Since(c.epoch)),
	})
	return nil
}

// unique returns a value that no other write uses, so that a stale read
// cannot pass for a fresh one. It is as likely to rank low as high.
func (c *registerClient) unique() int { return c.dice.IntN(100)*1_000_000 + len(c.history)*100 + c.id }

func (c *registerClient) read(ctx context.Context, on executor) error {
	id, grp := c.dice.IntN(registerRows), c.dice.IntN(registerGroups)
	query, arg := "SELECT id, val FROM r WHERE id = $1", id
	apply := selectRegisters(1, func(i int, _ register) bool { return i == id })
	switch c.dice.IntN(4) {
	case 0:
		query = "SELECT b.id, b.val FROM r a JOIN r b ON b.id = a.grp WHERE a.id = $1"
		apply = func(r *registers) string {
			return selectRegisters(1, func(i int, _ register) bool { return r[id].present && i == r[id].grp })(r)
		}
	case 1:
		query, arg = "SELECT id, val FROM r WHERE grp = $1 ORDER BY val DESC", grp
		apply = selectRegisters(registerRows, func(_ int, r register) bool { return r.grp == grp })
	case 2:
		query, arg = "SELECT id, val FROM r WHERE grp <= $1 ORDER BY val DESC LIMIT 2", grp
		apply = selectRegisters(2, func(_ int, r register) bool { return r.grp <= grp })
	}
	return c.record(registerOp{fmt.Sprint(query, " ", arg), apply}, func() (string, error) {
		return queryText(ctx, on, c.spell(query), arg)
	})
}

func (c *registerClient) write(ctx context.Context) error {
	id, grp, val := c.dice.IntN(registerRows), c.dice.IntN(registerGroups), c.unique()
	statement, args := "DELETE FROM r WHERE id = $1", []any{id}
	change := func(r *register) { r.present = false }
	switch c.dice.IntN(5) {
	case 0, 1:
		statement, args = "UPDATE r SET val = $1 WHERE id = $2", []any{val, id}
		change = func(r *register) { r.val = val }
	case 2, 3:
		statement, args = "UPDATE r SET grp = $1 WHERE id = $2", []any{grp, id}
		change = func(r *register) { r.grp = grp }
	}
	op := registerOp{fmt.Sprint(statement, " ", args), func(r *registers) string {
		if !r[id].present {
			return "0"
		}
		change(&r[id])
		return "1"
	}}
	return c.record(op, func() (string, error) {
		result, err := c.db.ExecContext(ctx, c.spell(statement), args...)
		if err != nil {
			return "", err
		}
		affected, err := result.RowsAffected()
		return fmt.Sprint(affected), err
	})
}

// transact replaces two rows at once, taking their locks in order. Only its
// Commit is in the history, since nothing may show before that.
func (c *registerClient) transact(ctx context.Context) error {
	const upsert = "INSERT INTO r VALUES ($1, $2, $3) ON CONFLICT (id) DO UPDATE SET grp = excluded.grp, val = excluded.val"
	tx, err := c.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	first, val := c.dice.IntN(registerRows-1), c.unique()
	rows := []register{{true, c.dice.IntN(registerGroups), val}, {true, c.dice.IntN(registerGroups), val + 50}}
	for i, row := range rows {
		if _, err := tx.ExecContext(ctx, c.spell(upsert), first+i, row.grp, row.val); err != nil {
			return errors.Join(err, tx.Rollback())
		}
	}
	if c.dice.IntN(4) == 0 {
		return tx.Rollback()
	}
	op := registerOp{fmt.Sprint("commit ", rows, " at ", first), func(r *registers) string {
		copy(r[first:], rows)
		return ""
	}}
	return c.record(op, func() (string, error) { return "", tx.Commit() })
}

// readInTransaction relies on each statement's seeing the latest commit: by
// READ COMMITTED on PostgreSQL, and on SQLite by holding the write lock.
func (c *registerClient) readInTransaction(ctx context.Context) error {
	tx, err := c.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	return errors.Join(c.read(ctx, tx), c.read(ctx, tx), tx.Commit())
}

func (c *registerClient) run(ctx context.Context, calls int) (err error) {
	for i := 0; i < calls && err == nil; i++ {
		switch n := c.dice.IntN(100); {
		case n < 7:
			err = c.write(ctx)
		case n < 11:
			err = c.transact(ctx)
		case n < 14:
			err = c.readInTransaction(ctx)
		default:
			err = c.read(ctx, c.db)
		}
	}
	return err
}

func TestLinearizable(t *testing.T) {
	for i, inner := range innerDrivers {
		// The handles differ in policy, as they may.
		for j, second := range []string{"value", "table"} {
			if i%2 != j && !*allModes {
				continue
			}
			t.Run(inner+"/value+"+second, func(t *testing.T) {
				dsn := emptyDSN(t, inner)
				execute(t, openHandle(t, inner, dsn), "CREATE TABLE r (id int PRIMARY KEY, grp int, val int)")
				checkLinearizable(t, 600,
					openHandle(t, "sqlcache-"+inner, dsn+"&cache_ttl=0"),
					openHandle(t, "sqlcache-"+inner, dsn+"&cache_ttl=0&cache_policy="+second))
			})
		}
	}
}

// Under validate, even other programs' writes count. A feed must not spoil
// what holds of our own, though it reports each of them again.
func TestLinearizableWithTheTriggers(t *testing.T) {
	for _, inner := range []string{"postgres", "sqlite"} {
		for name, second := range map[string]string{"cache_coherence=validate": inner, "cache_feed=triggers": "sqlcache-" + inner} {
			t.Run(inner+"/"+name, func(t *testing.T) {
				dsn := emptyDSN(t, inner)
				bare, request := openHandle(t, inner, dsn), install.Request{Feed: sqlcache.FeedTriggers}
				execute(t, bare, "CREATE TABLE r (id int PRIMARY KEY, grp int, val int)")
				if inner != "sqlite" {
					execute(t, bare, install.Postgres(request))
				} else if _, err := install.RunSQLite(t.Context(), bare, request); err != nil {
					t.Fatal(err)
				}
				checkLinearizable(t, 300, openHandle(t, "sqlcache-"+inner, dsn+"&cache_size=16MB&cache_ttl=0&"+name), openHandle(t, second, dsn))
			})
		}
	}
}

func checkLinearizable(t *testing.T, calls int, handles ...*sql.DB) {
	checkLinearizableIn(t, func(text string) string { return text }, calls, handles...)
}

// checkLinearizableIn has spell turn PostgreSQL's SQL into the handles'.
func checkLinearizableIn(t *testing.T, spell func(string) string, calls int, handles ...*sql.DB) {
	const clientCount = 6
	var (
		wg      sync.WaitGroup
		clients [clientCount]registerClient
		epoch   = time.Now()
	)
	for i := range clients {
		db := handles[i%len(handles)]
		db.SetMaxIdleConns(clientCount)
		clients[i] = registerClient{id: i, db: db, spell: spell, dice: rand.New(rand.NewPCG(*randomSeed, uint64(i))), epoch: epoch}
		wg.Go(func() {
			if err := clients[i].run(t.Context(), calls); err != nil {
				t.Error(err)
			}
		})
	}
	if wg.Wait(); t.Failed() {
		return
	}
	var history []porcupine.Operation
	for _, c := range clients {
		history = append(history, c.history...)
	}
	for i, db := range handles {
		cache, err := sqlcache.From(db)
		if err != nil {
			continue // it is another program's
		}
		stats := cache.Stats()
		t.Logf("handle %d: %d hits, %d misses, %d invalidations, %d discarded fills, bypasses %v",
			i, stats.Hits, stats.Misses, stats.Invalidations, stats.DiscardedFills, stats.Bypasses)
		if stats.Hits == 0 || stats.Invalidations == 0 {
			t.Errorf("handle %d had no hits or no invalidations, so the history shows nothing", i)
		}
	}
	if result, info := porcupine.CheckOperationsVerbose(registerModel, history, time.Minute); result != porcupine.Ok {
		page := filepath.Join(t.ArtifactDir(), "history.html")
		t.Errorf("the history of %d calls is %s; run with -artifacts to keep %s (%v)",
			len(history), result, page, porcupine.VisualizePath(registerModel, info, page))
	}
}

func TestRegisterModelRejectsAStaleRead(t *testing.T) {
	put := registerOp{"put", func(r *registers) string {
		r[0] = register{present: true, val: 7}
		return ""
	}}
	get := registerOp{"get", selectRegisters(1, func(int, register) bool { return true })}
	for output, want := range map[string]bool{"0 7": true, "": false} {
		history := []porcupine.Operation{{Input: put, Output: "", Call: 1, Return: 2}, {Input: get, Output: output, Call: 3, Return: 4}}
		if got := porcupine.CheckOperations(registerModel, history); got != want {
			t.Errorf("a read of %q after the write is linearizable: %t, want %t", output, got, want)
		}
	}
}
