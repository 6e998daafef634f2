package lite

import (
	"context"
	"database/sql/driver"
	"errors"
	"slices"
	"strconv"
	"time"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// Beyond these, a pull learns only which tables have changed.
const (
	maxPulledEntries = 4096
	maxPulledBytes   = 4 << 20
)

// An entry is a row of the log.
type entry struct {
	id          uint64
	table       string
	at          int64 // in milliseconds, by the writer's wall clock
	kind, image string
}

func (e entry) is(other entry) bool {
	return e.id == other.id && e.table == other.table && e.at == other.at
}

func (e entry) age() time.Duration { return time.Since(time.UnixMilli(e.at)) }

// pull has the form of dialect.Read.Pull.
func (s *session) pull(ctx context.Context) error {
	err := s.catchUp(ctx)
	if err != nil && ctx.Err() == nil {
		s.tail.follower.Report(err.Error())
	}
	return err
}

// catchUp reads the schema's version after the log. If that is as it was before
// the last pull, then the triggers have stood unaltered throughout.
func (s *session) catchUp(ctx context.Context) error {
	t, main := s.tail, s.attached[0]
	const attempts = 4
	for range attempts {
		var deliver func(*schema)
		var readErr error
		if t.version != "" {
			deliver, readErr = s.readLog(ctx)
		}
		if isBusy(readErr) {
			return readErr // to ask again would be to wait again
		}
		current, err := s.recheckSchema(ctx, main)
		switch {
		case err != nil:
			return err
		case current.version != t.version:
			t.version, t.last = current.version, entry{}
		case readErr != nil:
			return readErr
		default:
			deliver(current)
			return nil
		}
	}
	return errors.New("the schema keeps changing")
}

func isBusy(err error) bool {
	const primary = 0xff
	e, ok := errors.AsType[*sqlite.Error](err)
	return ok && e.Code()&primary == sqlite3.SQLITE_BUSY
}

// readLog returns how to tell the follower of what is new.
func (s *session) readLog(ctx context.Context) (deliver func(*schema), err error) {
	t := s.tail
	if t.last.id == 0 {
		return s.readVersions(ctx, false)
	}
	image := "image"
	if !t.follower.WantsRows() {
		image = "NULL"
	}
	entries, err := s.readEntries(ctx, "SELECT id, tbl, at, kind, "+image+" FROM main.sqlcache_log WHERE id >= "+
		strconv.FormatUint(t.last.id, 10)+" ORDER BY id LIMIT "+strconv.Itoa(maxPulledEntries))
	switch n := len(entries); {
	case err != nil:
		return nil, err
	case n > 0 && entries[0].id > t.last.id:
		return s.readVersions(ctx, true)
	case n == 0 || !entries[0].is(t.last) || entries[n-1].id != t.last.id+uint64(n-1):
		// Someone has deleted entries, so ids that are awaited as echoes may be used again.
		dialect.NoteOutsideDDL(s.dialect.store, s.attached[0].db)
		t.last = entry{}
		return s.readVersions(ctx, false)
	case n == maxPulledEntries:
		return s.readVersions(ctx, true)
	default:
		return func(current *schema) { t.deliverEntries(current, entries[1:]) }, nil
	}
}

// latestEntries gives the last entry of each table, whether or not it has been
// pruned, and whether what has been pruned is all accounted for.
const latestEntries = `SELECT max(id), tbl, at,
	(SELECT min(id) - 1 FROM main.sqlcache_log) = (SELECT coalesce(max(id), 0) FROM main.sqlcache_versions), NULL
FROM (SELECT id, tbl, at FROM main.sqlcache_versions UNION ALL SELECT id, tbl, at FROM main.sqlcache_log)
GROUP BY tbl ORDER BY 1`

// readVersions goes by table. Unless it is to resume, all that is cached is in doubt.
func (s *session) readVersions(ctx context.Context, resume bool) (deliver func(*schema), err error) {
	if err := install.CheckSQLite(s.asker(ctx)); err != nil {
		return nil, err
	}
	s.dialect.installed.Store(true)
	latest, err := s.readEntries(ctx, latestEntries)
	if err != nil {
		return nil, err
	}
	if len(latest) == 0 {
		return nil, install.ErrAbsent
	}
	t := s.tail
	return func(*schema) {
		if accounted := latest[0].kind == "1"; resume && accounted {
			t.deliverTables(latest)
			return
		}
		t.follower.Restart()
		for _, e := range latest {
			t.follower.Changed(e.table, e.age())
		}
		t.last = latest[len(latest)-1]
	}, nil
}

func (s *session) readEntries(ctx context.Context, query string) (entries []entry, err error) {
	rows, err := s.conn.QueryContext(ctx, query, nil)
	if err != nil {
		return nil, err
	}
	room := maxPulledBytes
	err = dialect.Drain(rows, func(row []driver.Value) {
		id, _ := row[0].(int64)
		e := entry{id: uint64(id), table: dialect.Text(row[1]), kind: dialect.Text(row[3])}
		e.at, _ = row[2].(int64)
		if image := dialect.Text(row[4]); len(image) <= room {
			e.image, room = image, room-len(image)
		}
		entries = append(entries, e)
	})
	return entries, err
}

func (t *tail) deliverTables(latest []entry) {
	var changes []odg.Change
	for _, e := range latest {
		if e.id > t.last.id {
			changes = append(changes, odg.Change{Table: t.claim.db.Table(e.table)})
			t.follower.Changed(e.table, e.age())
		}
	}
	t.follower.Deliver([]store.Notice{{Changes: changes}})
	t.last = latest[len(latest)-1]
}

func (t *tail) deliverEntries(current *schema, entries []entry) {
	if len(entries) == 0 {
		return
	}
	latest := map[string]entry{}
	for _, e := range entries {
		latest[e.table] = e
	}
	if t.follower.WantsRows() {
		parts := t.split(entries)
		if slices.ContainsFunc(parts, func(p part) bool { return p.mark == store.Mark{} }) {
			t.claim.store.AwaitEchoes(t.claim.db, func(table string) bool { return latest[table].id != 0 })
			parts = t.split(entries)
		}
		notices := make([]store.Notice, len(parts))
		for i, p := range parts {
			notices[i] = store.Notice{Mark: p.mark, Changes: changesOf(t.claim.db, current, p.entries, p.mark == store.Mark{})}
		}
		t.follower.Deliver(notices)
	}
	for table, e := range latest {
		t.follower.Changed(table, e.age())
	}
	last := entries[len(entries)-1]
	t.last = entry{id: last.id, table: last.table, at: last.at}
}
