//go:build unix

package clustertest

import (
	"fmt"
	"math"
	"strings"
	"sync/atomic"

	"github.com/anishathalye/porcupine"
)

// The table r has a few groups of rows. Each operation keeps to one group, so
// that their histories can be checked apart.
const (
	groupRows = 2
	// busyGroups are written at random.
	busyGroups = 2
	// quietGroup is written only when a test says so. A stale result there is not
	// put right by the next write, and a lock there holds up nobody else.
	quietGroup = busyGroups
	groups     = busyGroups + 1
)

func (s *site) createRegisters() {
	s.tb.Helper()
	s.exec("CREATE TABLE r (id int PRIMARY KEY, grp int NOT NULL, side int NOT NULL, v text NOT NULL, n int NOT NULL)")
	for id := range groups * groupRows {
		s.exec("INSERT INTO r VALUES ($1, $2, 0, '', 0)", id, id/groupRows)
	}
}

// A group is the model's state.
type group [groupRows]struct {
	side, n int
	v       string
}

// An operation is a call on the table, and what it does to the model.
type operation struct {
	group      int
	verb       verb
	statements []statement
	apply      func(g *group) (rows string)
}

func (o operation) String() string { return fmt.Sprint(o.statements) }

func (o operation) request() request { return request{Verb: o.verb, Statements: o.statements} }

func rowID(grp, row int) int { return grp*groupRows + row }

func readRow(grp, row int) operation {
	return operation{grp, doQuery, []statement{stmt("SELECT v, n FROM r WHERE id = $1", rowID(grp, row))},
		func(g *group) string { return fmt.Sprint(g[row].v, " ", g[row].n) }}
}

// readSide has rows enter and leave its result.
func readSide(grp, side int) operation {
	return operation{grp, doQuery, []statement{stmt("SELECT id, v FROM r WHERE grp = $1 AND side = $2 ORDER BY id", grp, side)},
		func(g *group) string {
			var lines []string
			for row, r := range g {
				if r.side == side {
					lines = append(lines, fmt.Sprint(rowID(grp, row), " ", r.v))
				}
			}
			return strings.Join(lines, "; ")
		}}
}

// readSum cannot be patched.
func readSum(grp int) operation {
	return operation{grp, doQuery, []statement{stmt("SELECT sum(n) FROM r WHERE grp = $1", grp)},
		func(g *group) string { return fmt.Sprint(g[0].n + g[1].n) }}
}

func readsOf(grp int) []operation {
	return []operation{readRow(grp, 0), readRow(grp, 1), readSide(grp, 0), readSum(grp)}
}

var lastValue atomic.Int64

// set writes a value that no other write does, so that a stale read cannot pass
// for a fresh one.
func set(grp, row int) operation {
	v := fmt.Sprint(secret, lastValue.Add(1))
	return write(grp, stmt("UPDATE r SET v = $1 WHERE id = $2", v, rowID(grp, row)), func(g *group) { g[row].v = v })
}

func increment(grp, row int) operation {
	return write(grp, stmt("UPDATE r SET n = n + 1 WHERE id = $1", rowID(grp, row)), func(g *group) { g[row].n++ })
}

func move(grp, row, side int) operation {
	return write(grp, stmt("UPDATE r SET side = $1 WHERE id = $2", side, rowID(grp, row)), func(g *group) { g[row].side = side })
}

func write(grp int, s statement, change func(*group)) operation {
	return operation{grp, doExec, []statement{s}, func(g *group) string {
		change(g)
		return ""
	}}
}

// transaction writes both rows, taking their locks in order.
func transaction(grp int) operation {
	first, second := set(grp, 0), increment(grp, 1)
	return operation{grp, doTransaction, append(first.statements, second.statements...),
		func(g *group) string { return first.apply(g) + second.apply(g) }}
}

// An event is an operation and how it went.
type event struct {
	operation
	reply
	by *process // nil for the bare driver
}

var model = porcupine.Model{
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		parts := make([][]porcupine.Operation, groups)
		for _, op := range history {
			grp := op.Input.(operation).group
			parts[grp] = append(parts[grp], op)
		}
		return parts
	},
	Init: func() any { return group{} },
	Step: func(state, input, output any) (bool, any) {
		g := state.(group)
		rows := input.(operation).apply(&g)
		return rows == output, g
	},
	DescribeOperation: func(input, output any) string { return fmt.Sprintf("%s -> %q", input, output) },
}

// historyOf leaves out the failures that can have had no effect. Any other write
// that failed may take effect at any later time, or never.
func historyOf(events []event) []porcupine.Operation {
	var history []porcupine.Operation
	clients := map[string]int{}
	for _, e := range events {
		end := int64(e.End)
		if e.Err != "" {
			if end = math.MaxInt64; e.verb == doQuery || e.Effect == 0 {
				continue
			}
		}
		client := fmt.Sprint(e.by, e.verb == doQuery)
		if _, known := clients[client]; !known {
			clients[client] = len(clients)
		}
		history = append(history, porcupine.Operation{ClientId: clients[client], Input: e.operation, Output: e.Rows, Call: int64(e.Effect), Return: end})
	}
	return history
}
