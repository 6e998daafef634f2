package pg

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A logReader follows the log that the triggers write. Its place there is a
// snapshot: each reading gives what has become visible since the last, however
// long ago it was written, and whichever connection it is made on.
type logReader struct {
	tap  *tap
	sink coherence.FeedSink

	// Guarded by the Follower's Check:
	snapshot   string // empty before the first reading
	began      store.Instant
	generation uint64
	pruned     store.Instant
	epoch      string
	// prepared are the transactions that were so at the first reading. A crash may have taken their rows.
	prepared []uint32
	// stumbles counts the readings that have failed in a row, perhaps over a row's encoding or their number.
	stumbles int
}

const pruneInterval = 5 * time.Second

// A logPage is the answer of _sqlcache.read.
type logPage struct {
	Version  int
	Snapshot string
	Changes  []logRecord
}

// A logRecord is one statement's rows, or with no XID, any change to a table.
type logRecord struct {
	XID           uint64
	Rel           uint32 // 0 for DDL
	Verb          string
	Age           float64 // in seconds
	Before, After []string
}

var (
	snapshotText = regexp.MustCompile(`^\d+:\d+:[\d,]*$`)
	logVerbs     = map[string]odg.Verb{"I": odg.Insert, "U": odg.Update, "D": odg.Delete}
)

func newLogReader(t *tap, sink coherence.FeedSink) *logReader {
	return &logReader{tap: t, sink: sink, pruned: store.Now()}
}

func (l *logReader) pull(ctx context.Context) error {
	err := l.read(ctx)
	if _, refused := l.tap.monitor.dialect.client.ServerError(err); err != nil {
		if refused || errors.Is(err, errNoAnswer) {
			l.stumbles++
		}
		l.tap.failed(ctx, err)
	}
	return err
}

// A crash empties the log, and shows in the time at which the statistics were reset.
const readSQL = `SELECT pg_catalog.json_build_object('epoch', pg_catalog.date_part('epoch', pg_catalog.pg_stat_get_bgwriter_stat_reset_time())::pg_catalog.text,
	'prepared', %s, 'page', _sqlcache.read(%s, %t AND pg_catalog.current_setting('client_encoding') = 'UTF8'))::pg_catalog.text`

const preparedSQL = `ARRAY(SELECT transaction::pg_catalog.text::pg_catalog.int8 FROM pg_catalog.pg_prepared_xacts WHERE database = pg_catalog.current_database())`

func (l *logReader) read(ctx context.Context) error {
	t, began := l.tap, store.Now()
	if generation := t.monitor.db.Generation(); !t.WantsRows() && generation != l.generation {
		l.snapshot, l.generation = "", generation // the tables may have other names
	}
	since, prepared, first := "'"+l.snapshot+"'", "NULL", l.snapshot == "" || l.stumbles > 1
	if first {
		// The tables' ages take a reading of the whole log.
		if since, prepared = "NULL", preparedSQL; t.pull == nil || l.stumbles > 0 {
			since = "pg_catalog.txid_current_snapshot()"
		}
	}
	var now struct {
		Epoch    string
		Prepared []uint32
		Page     logPage
	}
	if err := t.ask(ctx, &now, fmt.Sprintf(readSQL, prepared, since, t.WantsRows() && !first && l.stumbles == 0)); err != nil {
		return err
	}
	page := &now.Page
	if err := page.checkVersion(); err != nil {
		return err
	}
	if !snapshotText.MatchString(page.Snapshot) {
		return notInstalled(t.kind)
	}
	if !first && (now.Epoch != l.epoch || slices.ContainsFunc(l.prepared, page.shows)) {
		l.snapshot = ""
		return l.read(ctx)
	}
	if first {
		l.epoch, l.prepared = now.Epoch, now.Prepared
		l.sink.Restart()
	}
	if err := l.deliver(ctx, page.Changes, first); err != nil {
		return err
	}
	l.snapshot, l.began, l.stumbles = page.Snapshot, began, 0
	l.sink.Reached(began)

	// Writers prune the log as they go, but not all of them may, and the last leave some.
	if began > l.pruned.Add(pruneInterval) {
		var some bool
		_ = t.ask(ctx, &some, `SELECT pg_catalog.to_json(_sqlcache.prune())::pg_catalog.text`) // it can wait
		if l.pruned = began; some {
			l.pruned = began.Add(pruneInterval/50 - pruneInterval)
		}
	}
	return nil
}

func (p *logPage) shows(xid uint32) bool {
	var numbers []uint64
	for _, text := range strings.FieldsFunc(p.Snapshot, func(r rune) bool { return r == ':' || r == ',' }) {
		n, _ := strconv.ParseUint(text, 10, 64) // they are digits
		numbers = append(numbers, n)
	}
	return (&sighting{Next: numbers[1], Running: numbers[2:]}).shows(xid)
}

func (l *logReader) deliver(ctx context.Context, records []logRecord, first bool) error {
	t, count := l.tap, len(records)
	if records = slices.DeleteFunc(records, func(r logRecord) bool { return r.Rel == 0 }); len(records) < count && !first {
		l.sink.Redefined()
	}
	if len(records) == 0 {
		return nil
	}
	cat, err := t.monitor.catalog(ctx)
	if err != nil {
		return err
	}
	oids := make([]string, len(records))
	for i, r := range records {
		oids[i] = strconv.FormatUint(uint64(r.Rel), 10)
	}
	families, err := load(ctx, cat, cat.families, familiesSQL, slices.Compact(slices.Sorted(slices.Values(oids)))...)
	if err != nil {
		return err
	}

	var transactions []*reported
	byXID, shapes := map[uint64]*reported{}, map[uint32]*shape{}
	for i, r := range records {
		table := t.monitor.db.Table(families[oids[i]])
		if table.Name == "" {
			continue // it has been dropped
		}
		// A statement's time may be long before its commit.
		if age := time.Duration(r.Age * float64(time.Second)); first {
			t.Changed(table.Name, age)
		} else {
			t.Changed(table.Name, min(age, time.Duration(store.Now()-l.began)))
		}
		if first || !t.WantsRows() {
			continue
		}
		if r.Verb == "V" {
			r.XID = 0 // it stands for many
		}
		txn := byXID[r.XID]
		if txn == nil {
			txn = t.newReported(uint32(r.XID))
			byXID[r.XID], txn.generation, transactions = txn, cat.generation, append(transactions, txn)
		}
		if shapes[r.Rel] == nil && len(r.Before)+len(r.After) > 0 {
			if shapes[r.Rel], err = cat.shapeOf(ctx, oids[i], nil); err != nil {
				return err
			}
		}
		for _, c := range r.changes(table, shapes[r.Rel]) {
			txn.write.Add(cat.generation, c, "")
		}
	}
	l.sink.Deliver(t.notices(transactions))
	return nil
}

// changes pairs an update's rows by their order. Were that to be wrong, the
// pairs would still take the table from what it was to what it is.
func (r *logRecord) changes(table odg.Table, s *shape) (changes []odg.Change) {
	verb := logVerbs[r.Verb]
	switch {
	case s == nil || len(r.Before)+len(r.After) == 0:
		return []odg.Change{{Table: table, Verb: verb, Changed: odg.AllColumns()}}
	case verb == odg.Update && len(r.Before) == len(r.After):
		for i := range r.Before {
			changes = append(changes, s.change(odg.Update, parseRecord(r.Before[i]), parseRecord(r.After[i])))
		}
		return changes
	}
	for _, text := range r.Before {
		changes = append(changes, s.change(odg.Delete, parseRecord(text), nil))
	}
	for _, text := range r.After {
		changes = append(changes, s.change(odg.Insert, nil, parseRecord(text)))
	}
	return changes
}
