// Package workload generates twin cases that are hostile to a value-aware
// cache: few rows, few values, many spellings of each, and reads that repeat.
//
// Every statement has one right answer. Limits come with total orders, no
// write depends on the order in which it meets rows, values that are equal
// but print differently are never merged, and sessions never wait for each other.
package workload

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
)

// A Dialect is a database's SQL.
type Dialect int

// The dialects.
const (
	Postgres Dialect = iota
	SQLite
	MySQL
)

// workingSet is the number of reads in use at a time. It is small so that a
// stale result is read again before a later write happens to drop it.
const workingSet = 8

// Script returns a twin case, with a schema of its own and at least the given
// number of steps. The same arguments give the same script.
func Script(d Dialect, seed uint64, steps int) string {
	g := &generator{dialect: d, dice: newDice(seed)}
	g.values = g.dice
	s := script{generator: g}
	s.sessions = [2]session{{name: "a"}, {name: pick(g.dice, "b", "b", "c")}}

	fmt.Fprintf(&s.text, "== seed %d\n", seed)
	if g.mysql() {
		s.text.WriteString("open: " + g.mysqlParameters() + "\n")
	}
	for _, statement := range g.newSchema() {
		if g.mysql() { // the first rows need not fit
			statement = strings.Replace(mysqlSpelling.Replace(statement), "INSERT INTO", "INSERT IGNORE INTO", 1)
		}
		s.text.WriteString("setup: " + statement + "\n")
	}
	// Scripts differ in what they dwell on, which finds more than one even mix does.
	g.inUse, g.plainPercent = some(g.dice, len(g.tables), g.tables), pick(g.dice, 10, 30, 80)
	for len(s.reads) < workingSet {
		s.addRead()
	}
	for s.steps < steps {
		s.step()
	}
	return s.text.String()
}

// A generator writes statements against one schema.
type generator struct {
	dialect Dialect
	// dice decides a statement's shape and values its constants, so that one
	// shape can be had again with other constants.
	dice, values dice
	tables       []*table
	inUse        []*table // those that reads and writes name
	views        []relation
	plainPercent int  // of reads
	inline       bool // the statement cannot take arguments
	aliases      int
}

// shaped returns a generator for one statement of the given shape.
func (g *generator) shaped(shape uint64) *generator {
	shaped := *g
	shaped.dice, shaped.values = newDice(shape), g.dice
	return &shaped
}

func (g *generator) postgres() bool { return g.dialect == Postgres }

// A script interleaves two sessions' statements.
type script struct {
	*generator
	text        strings.Builder
	steps       int
	sessions    [2]session
	reads       []string
	readShapes  []uint64
	writeShapes []uint64
}

type session struct {
	name      string
	open      bool // in a transaction
	viaTx     bool // that BeginTx began
	savepoint bool
	locks     []int // the lock groups that the transaction has written
}

func (s *script) emit(sess *session, verb, statement string) {
	if s.mysql() {
		statement = mysqlSpelling.Replace(statement)
	}
	fmt.Fprintf(&s.text, "%s %s: %s\n", sess.name, verb, s.bind(statement))
	s.steps++
}

func (s *script) step() {
	i := s.dice.IntN(2)
	sess, other := &s.sessions[i], &s.sessions[1-i]
	switch n := s.dice.IntN(1000); {
	case n < 40:
		s.addRead()
	case n < 210:
		s.write(sess, other)
	case n < 225, n < 350 && sess.open:
		s.transact(sess)
	case n >= 995 && !sess.open && !other.open:
		s.changeSchema(sess)
	case n == 994 && s.postgres():
		s.emit(sess, "exec", "SET TIME ZONE "+pick(s.dice, "'UTC'", "'UTC'", "'Asia/Tokyo'"))
	case n == 994 && s.mysql():
		s.emit(sess, "exec", "SET time_zone = "+pick(s.dice, "'+00:00'", "'+00:00'", "'+09:00'"))
	default:
		s.emit(sess, "query", pick(s.dice, s.reads...))
	}
}

// shape returns a new shape, or else one of the last few.
func (s *script) shape(recent *[]uint64) uint64 {
	if len(*recent) > 0 && s.dice.percent(40) {
		return pick(s.dice, (*recent)[max(0, len(*recent)-workingSet):]...)
	}
	shape := s.dice.Uint64()
	*recent = append(*recent, shape)
	return shape
}

func (s *script) addRead() {
	s.reads = append(s.reads, s.shaped(s.shape(&s.readShapes)).read())
	s.reads = s.reads[max(0, len(s.reads)-workingSet):]
}

func (s *script) write(sess, other *session) {
	g := s.shaped(s.shape(&s.writeShapes))
	t := pick(g.dice, g.inUse...)
	if slices.Contains(other.locks, t.lockGroup) {
		return
	}
	if sess.open {
		sess.locks = append(sess.locks, t.lockGroup)
	}
	statement := g.write(t)
	verb := "exec"
	if strings.Contains(statement, "RETURNING") != g.dice.percent(10) {
		verb = "query"
	}
	s.emit(sess, verb, statement)
}

func (s *script) transact(sess *session) {
	switch {
	case !sess.open:
		s.begin(sess)
	case !sess.savepoint && s.dice.percent(30):
		sess.savepoint = true
		s.emit(sess, "exec", "SAVEPOINT s")
	case sess.savepoint && s.dice.percent(60):
		sess.savepoint = false
		s.emit(sess, "exec", pick(s.dice, "ROLLBACK TO s", "ROLLBACK TO s", "RELEASE s"))
	default:
		end := pick(s.dice, "commit", "commit", "rollback")
		if sess.viaTx {
			s.emit(sess, "tx", end)
		} else {
			s.emit(sess, "exec", strings.ToUpper(end))
		}
		*sess = session{name: sess.name}
	}
}

func (s *script) begin(sess *session) {
	sess.open, sess.viaTx = true, s.dice.percent(50)
	strict := s.postgres() && s.dice.percent(20)
	switch {
	case sess.viaTx && strict:
		s.emit(sess, "tx", "begin repeatable read")
	case sess.viaTx && s.mysql() && s.dice.percent(60):
		s.emit(sess, "tx", "begin read committed")
	case sess.viaTx:
		s.emit(sess, "tx", "begin")
	case strict:
		s.emit(sess, "exec", "BEGIN ISOLATION LEVEL REPEATABLE READ")
	default:
		s.emit(sess, "exec", "BEGIN")
	}
}

// changeSchema keeps the other session out until it is done, since DDL blocks readers.
func (s *script) changeSchema(sess *session) {
	inTransaction := s.dice.percent(40)
	if inTransaction {
		s.emit(sess, "exec", "BEGIN")
	}
	for _, statement := range s.schemaChange() {
		s.emit(sess, "exec", statement)
	}
	if inTransaction {
		for _, read := range s.reads {
			s.emit(sess, "query", read)
		}
		s.emit(sess, "exec", pick(s.dice, "COMMIT", "ROLLBACK"))
	}
}

type dice struct{ *rand.Rand }

func newDice(seed uint64) dice { return dice{rand.New(rand.NewPCG(seed, 0))} }

func (d dice) percent(n int) bool { return d.IntN(100) < n }

func pick[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

// some returns from one to most of the choices, in random order.
func some[T any](d dice, most int, choices []T) []T {
	return shuffled(d, choices)[:1+d.IntN(min(most, len(choices)))]
}

func shuffled[T any](d dice, choices []T) []T {
	choices = slices.Clone(choices)
	d.Shuffle(len(choices), func(i, j int) { choices[i], choices[j] = choices[j], choices[i] })
	return choices
}

// list joins the text of each item with commas.
func list[T any](items []T, text func(T) string) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = text(item)
	}
	return strings.Join(texts, ", ")
}
