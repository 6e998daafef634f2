package pg

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strconv"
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
	// stumbled is set if the last reading failed, perhaps over a row's encoding or size.
	stumbled bool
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

func (l *logReader) run(ctx context.Context, interval time.Duration) {
	for {
		began := store.Now()
		_ = l.tap.Check(ctx, l.pull) // pull has reported it
		// However slow the readings, they leave the server half the time to itself.
		took := time.Duration(store.Now() - began)
		if !pause(ctx, max(interval-took, min(took, interval))) {
			return
		}
	}
}

func (l *logReader) pull(ctx context.Context) error {
	err := l.read(ctx)
	if _, refused := l.tap.monitor.dialect.client.ServerError(err); err != nil {
		l.stumbled = refused || err == errNoAnswer //nolint:errorlint // it is never wrapped
		l.tap.failed(ctx, err)
	}
	return err
}

func (l *logReader) read(ctx context.Context) error {
	t, began := l.tap, store.Now()
	if generation := t.monitor.db.Generation(); !t.WantsRows() && generation != l.generation {
		l.snapshot, l.generation = "", generation // the tables may have other names
	}
	since, first := "'"+l.snapshot+"'", l.snapshot == ""
	if first && t.pull == nil {
		since = "pg_catalog.txid_current_snapshot()" // nobody wants the tables' ages
	} else if first {
		since = "NULL"
	}
	var page logPage
	query := fmt.Sprintf(`SELECT _sqlcache.read(%s, %t AND pg_catalog.current_setting('client_encoding') = 'UTF8')::pg_catalog.text`,
		since, t.WantsRows() && !first && !l.stumbled)
	if err := t.ask(ctx, &page, query); err != nil {
		return err
	}
	if err := page.checkVersion(); err != nil {
		return err
	}
	if !snapshotText.MatchString(page.Snapshot) {
		return notInstalled(t.kind)
	}
	if first {
		l.sink.Restart()
	}
	if err := l.deliver(ctx, page.Changes, first); err != nil {
		return err
	}
	l.snapshot, l.began, l.stumbled = page.Snapshot, began, false
	l.sink.Reached(began)

	// Writers prune the log as they go, but not what the last of them leave.
	if began > l.pruned.Add(pruneInterval) {
		l.pruned = began
		_ = t.ask(ctx, new([]string), `SELECT pg_catalog.json_build_array(_sqlcache.prune())::pg_catalog.text`) // it can wait
	}
	return nil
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
