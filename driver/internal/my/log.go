package my

import (
	"context"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A logReader follows the log that the triggers write. Rows are numbered as they
// are written, and not as they commit, so it keeps asking for each number that it
// has passed over, until a dirty read shows that the row was rolled back.
type logReader struct {
	tap  *tap
	sink coherence.FeedSink

	// Guarded by the Follower's Check:
	place
	connection int64
	generation uint64
	swept      store.Instant
}

// A place is what has been delivered: every row up to last, but for those in gaps.
type place struct {
	epoch string // empty if there is no place
	last  int64
	gaps  []gap // in order
	// withheld is set if the login may not read the rows' values.
	withheld bool
}

type gap struct {
	first, last int64
	since       store.Instant
}

func (g gap) String() string { return fmt.Sprintf("id BETWEEN %d AND %d", g.first, g.last) }

const (
	// gapPatience is how long a trigger may take between drawing a number and inserting its row.
	gapPatience = 10 * time.Second
	maxGaps     = 16_384
	// maxRecords is the most rows that are worth reading, rather than starting afresh.
	maxRecords = 10_000
)

func (l *logReader) pull(ctx context.Context) error {
	err := l.read(ctx)
	if err != nil && ctx.Err() == nil && !l.tap.monitor.replaced.Load() {
		l.tap.Report(cause(diagnose(err)))
	}
	return err
}

func (l *logReader) read(ctx context.Context) error {
	t, began := l.tap, store.Now()
	generation := t.monitor.db.Generation()
	if !t.WantsRows() && generation != l.generation {
		l.epoch = "" // the tables may have other names
	}
	var (
		at         = l.place
		connection = l.connection
		sweeps     = began > l.swept.Add(time.Second)
		records    [][]string
		afresh     bool
	)
	err := t.link.use(ctx, func(ctx context.Context, c dialect.Conn) (err error) {
		// A server that crashed may give out the same numbers again.
		if afresh = at.epoch == "" || connection != t.connections.Load(); !afresh {
			if records, afresh, err = at.next(ctx, c, t.WantsRows()); err != nil {
				return err
			}
		}
		switch {
		case afresh:
			connection, at.epoch = t.connections.Load(), ""
			records, err = at.start(ctx, c, t.pull != nil)
		case sweeps:
			err = at.sweep(ctx, c)
		}
		return err
	})
	if err != nil {
		return err
	}
	if afresh {
		l.sink.Restart()
	} else {
		at.pass(records)
	}
	if err := l.deliver(ctx, records, afresh); err != nil {
		return err
	}
	if l.place, l.connection, l.generation = at, connection, generation; sweeps {
		l.swept = began
	}
	l.sink.Reached(began)
	return nil
}

// next returns the rows that have committed since p, as id, table, verb and image.
func (p *place) next(ctx context.Context, c dialect.Conn, values bool) (records [][]string, lost bool, err error) {
	var query strings.Builder
	image, first := "NULL", p.last+1
	if values && !p.withheld {
		image = "image"
	}
	fmt.Fprintf(&query, "SELECT id, table_name, verb, %s FROM sqlcache_log WHERE id > %d", image, p.last)
	for _, g := range p.gaps {
		first = min(first, g.first)
		query.WriteString(" OR " + g.String())
	}
	fmt.Fprintf(&query, " ORDER BY id LIMIT %d", maxRecords+1)
	records, err = dialect.Ask(ctx, c, query.String())
	if diagnose(err) == errNotGranted && image != "NULL" { //nolint:errorlint // it is never wrapped
		p.withheld = true
		return p.next(ctx, c, values)
	}
	if err != nil {
		return nil, false, err
	}
	// What had been pruned before that query has been before this one.
	state, err := askLogState(ctx, c)
	lost = state.epoch != p.epoch || state.pruned >= first || state.newest < p.last || len(records) > maxRecords || len(p.gaps) > maxGaps
	return records, lost, err
}

// start sets p at the log's end. With ages, it returns each table's last row, with its age in place of its id.
func (p *place) start(ctx context.Context, c dialect.Conn, ages bool) (records [][]string, err error) {
	state, err := askLogState(ctx, c)
	if err != nil {
		return nil, err
	}
	holes, err := dialect.Ask(ctx, c, fmt.Sprintf(`SELECT previous + 1, id - 1 FROM (
			SELECT id, IFNULL(LAG(id) OVER (ORDER BY id), %d) AS previous FROM sqlcache_log WHERE id > %[1]d AND id <= %d
			UNION ALL SELECT %[2]d + 1, GREATEST(IFNULL(MAX(id), 0), %[1]d) FROM sqlcache_log WHERE id <= %[2]d
		) numbered WHERE id > previous + 1 ORDER BY id LIMIT %d`, state.pruned, state.newest, maxGaps+1))
	if err == nil && ages {
		records, err = dialect.Ask(ctx, c, `SELECT TIMESTAMPDIFF(MICROSECOND, MAX(written), UTC_TIMESTAMP(6)), table_name, '', NULL
			FROM sqlcache_log GROUP BY table_name`)
	}
	if err != nil {
		return nil, err
	}
	if len(holes) > maxGaps {
		return nil, problem("the log has too many gaps; is auto_increment_increment above 1?")
	}
	*p = place{epoch: state.epoch, last: state.newest}
	for _, hole := range holes {
		p.gaps = append(p.gaps, gap{integer(hole[0]), integer(hole[1]), store.Now()})
	}
	return records, nil
}

// pass moves p past records, which are in order.
func (p *place) pass(records [][]string) {
	if len(records) == 0 {
		return
	}
	newest := integer(records[len(records)-1][0])
	open := p.gaps
	if newest > p.last {
		open, p.last = append(slices.Clip(open), gap{p.last + 1, newest, store.Now()}), newest
	}
	p.gaps = nil
	for _, g := range open {
		for ; len(records) > 0 && integer(records[0][0]) <= g.last; records = records[1:] {
			id := integer(records[0][0])
			if id > g.first {
				p.gaps = append(p.gaps, gap{g.first, id - 1, g.since})
			}
			g.first = max(g.first, id+1)
		}
		if g.first <= g.last {
			p.gaps = append(p.gaps, g)
		}
	}
}

// sweep forgets the old gaps in which not even an open transaction has a row.
func (p *place) sweep(ctx context.Context, c dialect.Conn) error {
	const atOnce = 256
	now, empty := store.Now(), map[gap]bool{}
	for old := range slices.Chunk(slices.DeleteFunc(slices.Clone(p.gaps), func(g gap) bool { return now < g.since.Add(gapPatience) }), atOnce) {
		tests := make([]string, len(old))
		for i, g := range old {
			tests[i] = "EXISTS (SELECT id FROM sqlcache_log WHERE " + g.String() + ")"
		}
		var row []string
		_, err := c.ExecContext(ctx, "SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED", nil)
		if err == nil {
			row, err = askValues(ctx, c, tests...)
		}
		if err == nil {
			_, err = c.ExecContext(ctx, "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED", nil)
		}
		if err != nil {
			return problem("the log cannot be read: " + cause(err)) // which closes the connection, whatever its level
		}
		for i, g := range old {
			empty[g] = row[i] == "0"
		}
	}
	p.gaps = slices.DeleteFunc(slices.Clone(p.gaps), func(g gap) bool { return empty[g] })
	return nil
}

var logVerbs = map[string]odg.Verb{"i": odg.Insert, "u": odg.Update, "d": odg.Delete}

func (l *logReader) deliver(ctx context.Context, records [][]string, first bool) error {
	if len(records) == 0 {
		return nil
	}
	t, m := l.tap, l.tap.monitor
	cat, err := m.catalog(ctx)
	if err != nil {
		return err
	}
	s, err := cat.schema(ctx, m.server.fold(m.server.database))
	if err != nil {
		return err
	}
	graphName := func(table string) odg.Table { return m.db.Table(name{s.name, table}.String()) }
	w := m.db.NewWrite()
	for _, r := range records {
		table, reached := m.server.fold(r[1]), map[string]bool{}
		change := imageChange(s.tables[table], logVerbs[r[2]], r[3])
		change.Table = graphName(table)
		var age time.Duration
		if first {
			age = time.Duration(integer(r[0])) * time.Microsecond
		}
		t.Changed(change.Table.Name, age)
		w.Add(cat.generation, change, "")
		s.coverage.cascade(table, &change, reached)
		for child := range reached {
			t.Changed(graphName(child).Name, age)
			w.Add(cat.generation, odg.Change{Table: graphName(child)}, "")
		}
	}
	if !cat.current() {
		w.AddEverything("")
	}
	if !first {
		l.sink.Deliver([]store.Notice{{Changes: w.Changes()}})
	}
	return nil
}

// imageChange reads what package install's triggers log. A column that the image
// lacks, being generated or newer than the trigger, may have changed.
func imageChange(t *table, verb odg.Verb, image string) odg.Change {
	change := odg.Change{Verb: verb, Changed: odg.AllColumns()}
	fields := strings.Split(image, ",")
	if t == nil || len(fields)%4 != 0 {
		return change
	}
	unchanged := map[string]bool{}
	for cell := range slices.Chunk(fields, 4) {
		spelling, _ := hex.DecodeString(cell[0])
		col := t.column(strings.ToLower(string(spelling)))
		if col == nil || col.generation != "" {
			continue
		}
		// Two instants can be one time on the writer's clock.
		unchanged[col.name] = cell[1] == "1" && col.scalar.family != timestamps
		change.Old, change.New = appendLogged(change.Old, col, cell[2]), appendLogged(change.New, col, cell[3])
	}
	if verb == odg.Update {
		var names []string
		for _, col := range t.columns {
			if !unchanged[col.name] {
				names = append(names, col.name)
			}
		}
		change.Changed = odg.ColumnsOf(names...)
	}
	return change
}

func appendLogged(row odg.Row, col *column, logged string) odg.Row {
	var v odg.Value
	if text, err := hex.DecodeString(logged); logged == "-" {
		v = odg.Null()
	} else if family := col.scalar.family; err == nil && len(text) <= install.MySQLValueBytes && family != timestamps && family != uuids {
		v = col.scalar.Result(text)
	}
	if v.Known() {
		row = append(row, odg.Cell{Column: col.name, Value: v})
	}
	return row
}
