package lab

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A rig is a session under way: its tables, its workers, and any server that they need.
type rig struct {
	*session
	config *Config
	dir    string // for boards and journals
	stage  *stage
	touch  string // a table for first writes
	crew   crew
	server *nats.Conn // serve's, or nil
	stop   func()     // stops serve
	// err is why the session cannot go on.
	err error
}

// openRig starts the workers. It makes all the tables first, since DDL would
// empty their caches. Its own error is the site's; a worker's is left in the rig.
func openRig(ctx context.Context, c *Config, s *session, prefix, dir string) (r *rig, err error) {
	r = &rig{session: s, config: c, dir: dir, stop: func() {}}
	first := schema{c.Site.engine(), prefix, []table{{name: "touch", rows: 1}}}
	schemas := []schema{first}
	for i, t := range s.trials {
		t.schema = schema{first.engine, fmt.Sprintf("%s%d_", prefix, i), t.at().workload.tables(len(t.seats))}
		schemas = append(schemas, t.schema)
	}
	if err := os.Mkdir(dir, 0o700); err != nil {
		return nil, err
	}
	if r.stage, err = c.Site.set(ctx, schemas, s.needs()); err != nil {
		return nil, err
	}
	r.touch, r.err = first.name(0), r.hire(ctx)
	return r, nil
}

func (r *rig) hire(ctx context.Context) error {
	for range r.seats() {
		p, err := startProcess(r.config.Worker)
		if err != nil {
			return err
		}
		r.crew = append(r.crew, p)
	}
	_, err := r.crew.ask(ctx, func(i int) order {
		seat := r.seats()[i]
		o := &opening{Address: r.stage.address, Options: seat.options}
		if seat.nats {
			o.NATS = new(busAt(r.config.NATS))
		}
		if seat.behind() {
			o.Journal = filepath.Join(r.dir, "journal"+strconv.Itoa(i))
		}
		return order{Verb: verbOpen, Open: o}
	})
	return err
}

// begin makes the rig ready. Serve starts only now, as it answers every database on its NATS.
func (r *rig) begin(ctx context.Context) error {
	seat, peers := r.seats()[0], 0
	if seat.served() {
		conn, stop, err := serve(busAt(r.config.NATS), seat)
		if err != nil {
			return err
		}
		r.server, r.stop = conn, stop
	}
	// With no roster to say who is there, it would be stale until it had heard of them.
	if seat.isOneOf(sqlcache.CoherenceBroadcast) {
		peers = len(r.crew) - 1
	}
	_, err := r.crew.ask(ctx, func(int) order { return order{Verb: verbMeet, Peers: peers, Touch: r.touch} })
	return err
}

// dismiss closes the handles of all but the first n workers.
func (r *rig) dismiss(ctx context.Context, n int) error {
	leaving := r.crew[n:]
	defer leaving.end()
	r.crew = r.crew[:n]
	return leaving.each(ctx, verbClose)
}

// run times a trial for about so long, and fills in its results.
func (r *rig) run(ctx context.Context, t *trial, timed, extra time.Duration) error {
	if err := r.dismiss(ctx, len(t.seats)); err != nil {
		return err
	}
	path := filepath.Join(r.dir, t.schema.prefix+"board")
	board, err := makeBoard(path, t.schema.size())
	if err != nil {
		return err
	}
	defer board.close()
	_, err = r.crew.ask(ctx, func(i int) order {
		return order{Verb: verbBrief, Trial: &briefing{
			Series: t.series.name, Point: t.point, Prefix: t.schema.prefix, Board: path, Cache: i, Caches: len(t.seats), Seed: r.config.Seed,
		}}
	})
	if err != nil {
		return err
	}
	if err := r.start(ctx, t, withWarmUp(timed)-timed); err != nil {
		return err
	}
	tallies, err := r.time(ctx, t, timed, extra)
	if err != nil {
		return err
	}
	audits, err := r.audit(ctx)
	if err != nil {
		return err
	}
	for i, result := range t.results {
		result.fill(tallyOf(t, i, tallies), auditOf(t, i, audits))
	}
	t.versions = board.returned()
	return nil
}

// start fills the caches, and lets the warm-up empty them as far as the writes do.
func (r *rig) start(ctx context.Context, t *trial, warmUp time.Duration) error {
	turns := []crew{r.crew}
	if t.series.writer != nil { // it goes first, or busy tables would seem as old as the rest
		turns = []crew{r.crew[:1], r.crew[1:]}
	}
	for _, workers := range turns {
		if err := workers.each(ctx, verbMeet, verbReadAll, verbStart); err != nil {
			return err
		}
		if err := sleep(ctx, warmUp); err != nil {
			return err
		}
	}
	return nil
}

func (r *rig) time(ctx context.Context, t *trial, timed, extra time.Duration) ([]reply, error) {
	before := delivered(r.server)
	if err := r.crew.each(ctx, verbMark); err != nil {
		return nil, err
	}
	const step = 25 * time.Millisecond
	for wait, limit := timed, time.Now().Add(timed+extra); time.Now().Before(limit); wait = step {
		if err := sleep(ctx, wait); err != nil {
			return nil, err
		}
		counts, err := r.crew.all(ctx, verbCount)
		if err != nil {
			return nil, err
		}
		if enough(t, counts) {
			break
		}
	}
	served := delivered(r.server) - before
	tallies, err := r.crew.all(ctx, verbStop)
	if err == nil {
		tallies[0].Tally.Counts[countMessages] += served
	}
	return tallies, err
}

// enough reports whether each result would rest on some writes and hits, and on whole batches.
func enough(t *trial, counts []reply) bool {
	const fewWrites = 20
	var writes uint64
	for _, r := range counts {
		writes += r.Tally.Counts[countWrites]
	}
	for i, result := range t.results {
		total := tallyOf(t, i, counts)
		if n := total.Counts; n[countBatches] < uint64(total.Workers) || n[countReads]+n[countWrites] < fewRequests || result.Options != "" && n[countHits] == 0 {
			return false
		}
	}
	return writes >= fewWrites
}

// audit ends a trial with reads that leave nothing to luck. Every cache reads all
// that it may hold. Then all read one row, one writes it, and all read it again:
// a scheme that can be stale is, unless the copy expires just then.
func (r *rig) audit(ctx context.Context) ([]reply, error) {
	if err := r.crew.each(ctx, verbReadAll, verbProbeRead); err != nil {
		return nil, err
	}
	const rounds = 3
	for range rounds {
		if err := r.crew[:1].each(ctx, verbProbe); err != nil {
			return nil, err
		}
		if err := r.crew.each(ctx, verbProbeRead); err != nil {
			return nil, err
		}
	}
	return r.crew.all(ctx, verbAudit)
}

func tallyOf(t *trial, result int, replies []reply) *tally {
	total := new(tally)
	from, to := t.seatsOf(result)
	for _, r := range replies[from:to] {
		total.add(r.Tally)
	}
	return total
}

func auditOf(t *trial, result int, replies []reply) (total audit) {
	from, to := t.seatsOf(result)
	for _, r := range replies[from:to] {
		total.add(r.Audit)
	}
	return total
}

// verify compares the boards with the database. It comes after the handles have
// closed, so that write-behind has nothing left to write. If the session has been
// cut short, it still does so for the trials that were over.
func (r *rig) verify(ctx context.Context) error {
	if r.err == nil {
		r.err = r.dismiss(ctx, 0)
	}
	if r.crew.end(); r.err != nil && r.seats()[0].behind() {
		return nil
	}
	const patience = 4 * time.Second
	late, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(patience, cancel) })()
	for _, t := range r.trials {
		if t.versions == nil {
			continue
		}
		held, err := t.schema.versions(late, r.stage.db)
		if err != nil {
			return fmt.Errorf("cannot check the versions: %w", err)
		}
		for _, result := range t.results {
			result.verify(t.versions, held)
		}
	}
	return nil
}

// close may be called on a nil rig.
func (r *rig) close() error {
	if r == nil {
		return nil
	}
	r.crew.end()
	r.stop()
	return r.stage.clear()
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
