package lab

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// An order is one line of JSON from the lab to a worker, which answers with a
// reply. A pipe keeps credentials out of command lines and environments. Both
// ends are one executable, so the format has no version.
type order struct {
	Verb  verb
	Open  *opening  `json:",omitempty"`
	Trial *briefing `json:",omitempty"`
	Peers int       // for verbMeet
	Touch string    // for verbMeet, a table to write
}

type verb string

// The verbs, in the order of their use.
const (
	verbOpen      verb = "open"
	verbMeet      verb = "meet"
	verbBrief     verb = "brief"
	verbReadAll   verb = "read-all"
	verbStart     verb = "start"
	verbMark      verb = "mark"  // timing starts
	verbCount     verb = "count" // returns the counts since then
	verbStop      verb = "stop"  // returns the tally
	verbProbeRead verb = "probe-read"
	verbProbe     verb = "probe-write"
	verbAudit     verb = "audit" // returns the audit, and ends the trial
	verbClose     verb = "close"
)

type opening struct {
	Address address
	Options string // empty for no cache
	NATS    *busAddress
	Journal string
}

// A briefing names a point of the catalogue, which the worker has too.
type briefing struct {
	Series        string
	Point         int
	Prefix, Board string
	Cache, Caches int
	Seed          uint64
}

type reply struct {
	Err   string `json:",omitempty"`
	Tally *tally `json:",omitempty"`
	Audit audit
}

// meetTimeout is generous: peers that can hear one another meet within a second or two.
const meetTimeout = 15 * time.Second

// Work is a worker's whole life: it follows the orders on in. It returns when in
// ends, even amid a statement, so that no worker outlives the lab.
func Work(in io.Reader, out io.Writer) error {
	orders, ended := make(chan order, 1), make(chan error, 2)
	go func() {
		for decoder := json.NewDecoder(in); ; {
			var o order
			if err := decoder.Decode(&o); errors.Is(err, io.EOF) {
				ended <- nil
				return
			} else if err != nil {
				ended <- errors.New(`this is a part of "sqlcache lab": run that`)
				return
			}
			orders <- o
		}
	}()
	go func() {
		w, encoder := new(worker), json.NewEncoder(out)
		for o := range orders {
			r, err := w.follow(o)
			if err != nil {
				r.Err = err.Error()
			}
			if err := encoder.Encode(r); err != nil {
				ended <- err
				return
			}
		}
	}()
	return <-ended
}

// A worker is one process's handle.
type worker struct {
	engine Engine
	db     *sql.DB
	cache  *sqlcache.Cache // nil if there is none
	meter  *meter
	bus    *nats.Conn // nil without NATS
	hint   string

	trial   briefing
	clients int
	load    *load
	// What had been counted beneath the load when timing started, and when that was.
	counts map[counter]uint64
	events map[string]uint64
	marked time.Time
}

func (w *worker) follow(o order) (r reply, err error) {
	switch l := w.load; o.Verb {
	case verbOpen:
		err = w.open(o.Open)
	case verbMeet:
		err = w.meet(o.Peers, o.Touch)
	case verbBrief:
		err = w.brief(*o.Trial)
	case verbReadAll:
		if w.cache != nil {
			err = l.read(l.script.reads...)
		}
	case verbStart:
		l.start(w.clients, w.trial.Seed, uint64(w.trial.Cache))
	case verbMark:
		l.note(func(t *tally) { *t = tally{Counts: map[counter]uint64{}} })
		w.counts, w.events = w.beneath()
		w.marked = time.Now()
	case verbCount:
		l.note(func(t *tally) { r.Tally, err = &tally{Counts: maps.Clone(t.Counts)}, l.err })
		w.complete(r.Tally)
	case verbStop:
		l.note(func(t *tally) { r.Tally, *t = new(*t), tally{Counts: map[counter]uint64{}} })
		w.complete(r.Tally)
		err = l.stop()
	case verbProbeRead:
		err = l.read(l.schema.readRow(0, 0))
	case verbProbe:
		err = l.write(l.schema.update(0, 0, 1, 0))
	case verbAudit:
		r.Audit, w.load = l.audit, nil
		l.board.close()
	case verbClose:
		if err = w.db.Close(); w.bus != nil {
			w.bus.Close()
		}
	}
	return r, err
}

func (w *worker) open(o *opening) error {
	inner, err := o.Address.connector()
	if err != nil {
		return err
	}
	w.engine, w.meter = o.Address.Engine, &meter{Connector: inner}
	var connector driver.Connector = w.meter
	if o.Options != "" {
		if connector, err = w.wrap(o); err != nil {
			return err
		}
	}
	w.db = sql.OpenDB(connector)
	if o.Options != "" {
		if w.cache, err = sqlcache.From(w.db); err != nil {
			return err
		}
	}
	return w.db.PingContext(context.Background())
}

func (w *worker) wrap(o *opening) (driver.Connector, error) {
	// These two stand in for the real ones, without which the rest would be refused.
	query := "?" + o.Options
	if o.NATS != nil {
		query += "&cache_nats=nats://lab"
	}
	if o.Journal != "" {
		query += "&cache_journal=lab"
		w.hint = "/* sqlcache:write-behind */ "
	}
	_, options, err := option.Split(query, option.SQLite)
	if err != nil {
		return nil, err
	}
	options.Journal = o.Journal
	switch {
	case o.NATS != nil:
		if w.bus, err = dial(*o.NATS); err != nil {
			return nil, err
		}
		options.NATS = sqlcache.NATS{Conn: w.bus}
	case options.Coherence == sqlcache.CoherenceO2PL:
		options.Coherence = "" // it is only the default, and without NATS may not be asked for
	}
	return w.engine.wrap(w.meter, options)
}

// meet returns once the handle may serve hits, and has heard of that many peers.
// A process's first write waits until all must know of it, so that is made now.
func (w *worker) meet(peers int, touch string) error {
	if w.bus == nil {
		return nil
	}
	if touch != "" {
		if _, err := w.db.ExecContext(context.Background(), "UPDATE "+touch+" SET a = a + 1 WHERE id = 0"); err != nil {
			return fmt.Errorf("the first write failed: %w", err)
		}
	}
	for deadline := time.Now().Add(meetTimeout); ; time.Sleep(5 * time.Millisecond) {
		switch s := w.cache.Stats().Cluster; {
		case s.Connected && s.Coherent && s.Peers >= peers:
			return nil
		case time.Now().After(deadline):
			return fmt.Errorf("the caches did not meet in %v: one knows %d peers, and waits for [%s]", meetTimeout, s.Peers, strings.Join(s.WaitingFor, "; "))
		}
	}
}

func (w *worker) brief(b briefing) error {
	p := findSeries(b.Series).points[b.Point]
	board, err := openBoard(b.Board)
	if err != nil {
		return err
	}
	s := schema{w.engine, b.Prefix, p.workload.tables(b.Caches)}
	w.trial, w.clients = b, p.clients
	w.load = &load{db: w.db, schema: s, script: p.workload.script(s, b.Cache), board: board, hint: w.hint, tally: tally{Counts: map[counter]uint64{}}}
	w.meter.watch(w.load.script.reads)

	// Connecting is not to be timed.
	w.db.SetMaxIdleConns(p.clients)
	for range p.clients {
		conn, err := w.db.Conn(context.Background())
		if err != nil {
			return err
		}
		defer conn.Close()
	}
	return nil
}

// beneath returns the counts that are not the load's own.
func (w *worker) beneath() (counts map[counter]uint64, events map[string]uint64) {
	counts = map[counter]uint64{countStatements: w.meter.statements.Load(), countFetches: w.meter.fetches.Load(), countMessages: delivered(w.bus)}
	if w.cache != nil {
		stats := w.cache.Stats()
		counts[countHits], events = stats.Hits, eventsOf(stats)
	}
	return counts, events
}

func (w *worker) complete(t *tally) {
	t.Elapsed, t.Workers = time.Since(w.marked), 1
	counts, events := w.beneath()
	t.Counts, t.Events = sum(t.Counts, since(counts, w.counts)), since(events, w.events)
}
