package lab

import (
	"fmt"
	"math"
	"math/rand/v2"
)

type queryKind string

const (
	pointQuery  queryKind = "point"     // one row, by its key
	rangeQuery  queryKind = "range"     // 20 rows, by their keys
	sumQuery    queryKind = "aggregate" // the sum of a group
	filterQuery queryKind = "filter"    // a count of the rows whose value has passed a bound
	joinQuery   queryKind = "join"      // a row and its group's
	ordersQuery queryKind = "orders"    // a count of rows that are inserted
)

var queryKinds = []queryKind{pointQuery, rangeQuery, sumQuery, filterQuery, joinQuery}

// queries is DUP's workload. Reads use only column a, and none uses the stock,
// while updates fall on any column of either table. So each policy has some
// writes that it can pass over, and that the one before it cannot.
type queries struct {
	kinds   []queryKind
	writes  float64 // as a share of requests
	inserts float64 // as a share of writes
	size    int     // the rows of an update
}

// Its tables.
const (
	itemsTable = iota
	stockTable
	groupsTable
	ordersTable
)

const (
	itemCount   = 200
	groupCount  = itemCount / groupSize
	rangeSize   = 20
	filterBound = 3
)

func (queries) tables(int) []table {
	return []table{
		itemsTable: {name: "items", rows: itemCount}, stockTable: {name: "stock", rows: itemCount},
		groupsTable: {name: "groups", rows: groupCount}, ordersTable: {name: "orders", rows: groupCount, log: true},
	}
}

func (w queries) script(s schema, _ int) (sc script) {
	byKind := make([][]*statement, len(w.kinds))
	for i, kind := range w.kinds {
		byKind[i] = kind.all(s)
		sc.reads = append(sc.reads, byKind[i]...)
	}
	request := func(r *rand.Rand) *statement {
		switch {
		case r.Float64() >= w.writes:
			reads := byKind[r.IntN(len(byKind))]
			return reads[skewed(r, len(reads))]
		case r.Float64() < w.inserts:
			group := r.IntN(groupCount)
			return s.write("INSERT INTO "+s.name(ordersTable)+" (grp, a) VALUES (?, 1)", s.cells(ordersTable, group, 1, 0), group)
		default:
			return s.update(r.IntN(stockTable+1), r.IntN(itemCount-w.size+1), w.size, r.IntN(len(versionColumns)))
		}
	}
	sc.next = func(r *rand.Rand) (b batch) {
		for range readsInBatch {
			b.requests = append(b.requests, request(r))
		}
		return b
	}
	return sc
}

// skewed returns a number below n, with a chance that falls about as Zipf's law has it.
func skewed(r *rand.Rand, n int) int { return min(n, int(math.Pow(float64(n+1), r.Float64()))) - 1 }

// all returns every query of the kind.
func (kind queryKind) all(s schema) (reads []*statement) {
	items := s.name(itemsTable)
	for id := range itemCount {
		group := id / groupSize
		switch {
		case kind == pointQuery:
			reads = append(reads, s.readRow(itemsTable, id))
		case kind == joinQuery:
			text := fmt.Sprintf("SELECT i.a + g.a FROM %s i JOIN %s g ON g.id = i.grp WHERE i.id = ?", items, s.name(groupsTable))
			reads = append(reads, s.read(text, []int{s.cell(itemsTable, id, 0), s.cell(groupsTable, group, 0)}, id))
		case id%groupSize != 0: // the rest have a query for each group
		case kind == rangeQuery && id+rangeSize <= itemCount:
			reads = append(reads, s.read("SELECT a FROM "+items+" WHERE id BETWEEN ? AND ?", s.cells(itemsTable, id, rangeSize, 0), id, id+rangeSize-1))
		case kind == sumQuery:
			reads = append(reads, s.read("SELECT sum(a) FROM "+items+" WHERE grp = ?", s.cells(itemsTable, id, groupSize, 0), group))
		case kind == filterQuery:
			read := s.read("SELECT count(*) FROM "+items+" WHERE grp = ? AND a >= ?", s.cells(itemsTable, id, groupSize, 0), group, filterBound)
			read.atLeast = filterBound
			reads = append(reads, read)
		case kind == ordersQuery:
			reads = append(reads, s.read("SELECT count(*) FROM "+s.name(ordersTable)+" WHERE grp = ?", s.cells(ordersTable, group, 1, 0), group))
		}
	}
	return reads
}
