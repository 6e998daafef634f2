package lab

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"
)

// A workload says what each cache's clients do.
type workload interface {
	tables(caches int) []table
	script(s schema, cache int) script
}

type script struct {
	// reads holds every read that next may return.
	reads []*statement
	next  func(*rand.Rand) batch
	// A paced script's rests run from when a batch was due, and not from its end.
	paced bool
}

// A batch is some requests, then one transaction, then a rest.
type batch struct {
	requests    []*statement
	transaction []*statement
	rest        time.Duration
}

const readsInBatch = 10

// pick returns one of rows, and with a chance of share one of the hot that start at first.
func pick(r *rand.Rand, rows, first, hot int, share float64) int {
	if r.Float64() < share {
		return first + r.IntN(hot)
	}
	return (first + hot + r.IntN(rows-hot)) % rows
}

// inOrder makes a transaction that takes its row locks in the order that all do, so that none deadlocks.
func inOrder(writes []*statement, rows []int) (transaction []*statement) {
	slices.Sort(rows)
	for _, row := range slices.Compact(rows) {
		transaction = append(transaction, writes[row])
	}
	return transaction
}

// transactions is HOTCOLD, UNIFORM or HICON: a batch reads rows, and then updates some of them.
type transactions struct {
	rows, hot int
	private   bool // each cache has other hot rows
	hotShare  float64
	writes    float64 // the chance that a row which is read is updated
}

func (w transactions) tables(int) []table { return []table{{name: "rows", rows: w.rows}} }

func (w transactions) script(s schema, cache int) script {
	reads, writes := s.byRow()
	first := 0
	if w.private {
		first = cache * w.hot
	}
	return script{reads: reads, next: func(r *rand.Rand) (b batch) {
		var updated []int
		for range readsInBatch {
			row := pick(r, w.rows, first, w.hot, w.hotShare)
			if b.requests = append(b.requests, reads[row]); r.Float64() < w.writes {
				updated = append(updated, row)
			}
		}
		b.transaction = inOrder(writes, updated)
		return b
	}}
}

// quotes is FEED. The writer is paced, or a scheme that slowed it would seem kind
// to readers. They rest, since a reader that only hits would never leave its core.
type quotes struct {
	rows, hot   int
	hotShare    float64
	updates     int
	every, rest time.Duration
}

func (w quotes) tables(int) []table { return []table{{name: "quotes", rows: w.rows}} }

func (w quotes) script(s schema, cache int) script {
	reads, writes := s.byRow()
	if cache == 0 {
		return script{paced: true, next: func(r *rand.Rand) batch {
			return batch{transaction: inOrder(writes, r.Perm(w.hot)[:w.updates]), rest: w.every}
		}}
	}
	return script{reads: reads, next: func(r *rand.Rand) batch {
		b := batch{rest: w.rest}
		for range readsInBatch {
			b.requests = append(b.requests, reads[pick(r, w.rows, 0, w.hot, w.hotShare)])
		}
		return b
	}}
}

// requests is batches of single reads and writes, shuffled, in an exact ratio.
type requests struct {
	rows          int
	private       bool // each cache has that many rows of its own
	reads, writes int
	counters      bool // the reads are of a column that is never written
	batch         int
	rest          time.Duration
}

func (w requests) tables(caches int) []table {
	if !w.private {
		caches = 1
	}
	return []table{{name: "items", rows: w.rows * caches}}
}

func (w requests) script(s schema, cache int) script {
	reads, writes := s.byRow()
	first := 0
	if w.private {
		first = cache * w.rows
	}
	reads, writes = reads[first:][:w.rows], writes[first:][:w.rows]
	if w.counters {
		for i := range reads {
			reads[i] = s.read("SELECT b FROM "+s.name(0)+" WHERE id = ?", s.cells(0, first+i, 1, 1), first+i)
		}
	}
	return script{reads: reads, next: func(r *rand.Rand) batch {
		b := batch{rest: w.rest}
		for _, n := range r.Perm(w.batch) {
			from := reads
			if n%(w.reads+w.writes) < w.writes {
				from = writes
			}
			b.requests = append(b.requests, from[r.IntN(w.rows)])
		}
		return b
	}}
}

// pages change at random, each at a rate of its own, and the first cache makes
// the changes. Each is a table, since that is what has an age.
type pages struct {
	count             int
	busiest, quietest time.Duration // the mean time between changes
	reads             int
	every             time.Duration
}

func (w pages) tables(int) (tables []table) {
	for i := range w.count {
		tables = append(tables, table{name: "page_" + string(rune('a'+i)), rows: 1})
	}
	return tables
}

func (w pages) script(s schema, cache int) script {
	var reads []*statement
	var upTo []float64 // the pages' changes a second, as a running total
	total := 0.0
	for i := range w.count {
		total += math.Pow(w.busiest.Seconds()/w.quietest.Seconds(), float64(i)/float64(w.count-1)) / w.busiest.Seconds()
		reads, upTo = append(reads, s.readRow(i, 0)), append(upTo, total)
	}
	if cache == 0 {
		return script{paced: true, next: func(r *rand.Rand) batch {
			page, _ := slices.BinarySearch(upTo, r.Float64()*total)
			return batch{requests: []*statement{s.update(page, 0, 1, 0)}, rest: time.Duration(r.ExpFloat64() / total * float64(time.Second))}
		}}
	}
	return script{reads: reads, paced: true, next: func(r *rand.Rand) batch {
		b := batch{rest: w.every}
		for range w.reads {
			b.requests = append(b.requests, reads[r.IntN(w.count)])
		}
		return b
	}}
}
