package lab

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"image/png"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

const asWorker = "work"

func TestMain(m *testing.M) {
	if slices.Contains(os.Args, asWorker) {
		if err := Work(os.Stdin, os.Stdout); err != nil {
			os.Exit(1)
		}
		return
	}
	os.Exit(m.Run())
}

func sqliteConfig(t *testing.T, experiments ...string) Config {
	t.Helper()
	site, err := OpenSQLite(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	c := Config{Duration: 20 * time.Millisecond, Seed: 1, Site: site, Worker: []string{os.Args[0], asWorker}, Progress: func(Progress) {}}
	for _, e := range Experiments() {
		if experiments == nil || slices.Contains(experiments, e.Name) {
			c.Experiments = append(c.Experiments, e)
		}
	}
	return c
}

// bareLoad returns a load with no cache, on new tables.
func bareLoad(t *testing.T, site Site, w workload, caches int) *load {
	t.Helper()
	s := schema{SQLite, "t_", w.tables(caches)}
	stage, err := site.set(t.Context(), []schema{s}, needsNothing)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { stage.db.Close() })
	board, err := makeBoard(filepath.Join(t.TempDir(), "board"), s.size())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(board.close)
	return &load{db: stage.db, schema: s, board: board, tally: tally{Counts: map[counter]uint64{}}}
}

// With one client the bounds are equal, so this compares each answer with the database's.
func TestTheBoardPredictsEveryWorkloadsAnswers(t *testing.T) {
	site := sqliteConfig(t).Site
	for _, e := range Experiments() {
		for _, s := range e.series {
			for i, p := range s.points {
				if p.x != 0 && i > 0 { // it differs from the first only in a number
					continue
				}
				l, r := bareLoad(t, site, p.workload, 2), rand.New(rand.NewPCG(1, 1))
				var all []*statement
				for cache := range 2 {
					script := p.workload.script(l.schema, cache)
					for range 12 {
						b := script.next(r)
						all = slices.Concat(all, b.requests, b.transaction)
						for _, request := range b.requests {
							if !request.write && !slices.Contains(script.reads, request) {
								t.Fatalf("%s: %s is not among the reads", s.name, request.text)
							}
						}
					}
				}
				for _, request := range all {
					if err := l.request(request); err != nil {
						t.Fatal(s.name, err)
					}
				}
				held, err := l.schema.versions(t.Context(), l.db)
				if err != nil || !slices.Equal(held, l.board.returned()) || slices.Max(held) == 0 {
					t.Errorf("%s at %s: the database's versions are not the board's: %v", s.name, p.label, err)
				}
				if l.audit.Checked == 0 || l.audit.Stale+l.audit.Impossible > 0 {
					t.Errorf("%s at %s: %+v", s.name, p.label, l.audit)
				}
			}
		}
	}
}

func TestAReadIsJudgedByTheWritesAroundIt(t *testing.T) {
	l := bareLoad(t, sqliteConfig(t).Site, requests{rows: 1}, 1)
	read, write := l.schema.readRow(0, 0), []*statement{l.schema.update(0, 0, 1, 0)}
	apply := func() {
		if err := l.commit(write); err != nil {
			t.Fatal(err)
		}
	}
	for _, step := range []struct {
		name              string
		do                func()
		stale, impossible uint64
	}{
		{"a write under way does not show", func() { l.board.begin(write) }, 0, 0},
		{"it has returned, and does not show", func() { l.board.finish(write) }, 1, 0},
		{"it shows", apply, 0, 0},
		{"one shows that nobody made", apply, 0, 1},
		{"a write under way shows", func() { l.board.begin(write) }, 0, 0},
	} {
		step.do()
		l.audit = audit{}
		if err := l.read(read); err != nil || l.audit.Stale != step.stale || l.audit.Impossible != step.impossible {
			t.Errorf("%s: got %+v, %v", step.name, l.audit, err)
		}
	}
}

func TestACountIsJudgedByTheRowsThatHavePassedItsBound(t *testing.T) {
	l := bareLoad(t, sqliteConfig(t).Site, queries{}, 1)
	read := filterQuery.all(l.schema)[0]
	for n := 1; n <= filterBound+1; n++ {
		if err := l.write(l.schema.update(itemsTable, 0, 2, 0)); err != nil {
			t.Fatal(err)
		}
		got, err := l.query(read)
		if least, most := l.board.bounds(read); err != nil || least != got || most != got || (got == 2) != (n >= filterBound) {
			t.Errorf("after %d writes: got %d, bounds %d and %d, %v", n, got, least, most, err)
		}
	}
}

// Two caches with no NATS promise nothing, but nothing in their options says so.
func TestAStrongSchemeThatIsStaleFails(t *testing.T) {
	c := sqliteConfig(t)
	unsound := *findSeries("locking-1to1")
	unsound.schemes, unsound.points = []scheme{{name: "unsound", options: "cache_update=invalidate"}}, unsound.points[:1]
	c.Experiments = []*Experiment{{Name: "locking", series: []*series{&unsound}}}
	report, err := Run(t.Context(), c)
	if err != nil {
		t.Fatal(err)
	}
	if r := report.Results[0]; !r.Strong || r.Measures == nil || r.Stale == 0 || !r.Verified || !strings.Contains(r.Problem, "reads were stale: SELECT a") {
		t.Errorf("got %+v, %+v", r, r.Measures)
	}
	if best := report.Series[0].Best; best != "" {
		t.Errorf("%s is recommended", best)
	}
}

func TestLostAndDoubledWritesFail(t *testing.T) {
	r := new(Result)
	if r.verify([]int64{3, 1, 0}, []int64{1, 2, 0}); r.Verified || r.Problem != "the database lacks 2 writes, and has 1 too many" {
		t.Errorf("got %+v", r)
	}
}

func TestAWorkerThatDiesFailsItsTrials(t *testing.T) {
	c := sqliteConfig(t, "replicas")
	c.Schemes, c.Worker, c.Secrets = []string{"bare"}, []string{os.Args[0], "-s3cr3t"}, []string{"", "s3cr3t"}
	report, err := Run(t.Context(), c)
	if r := report.Results[0]; err != nil || r.Measures != nil || r.Problem != "a worker died: flag provided but not defined: -***" {
		t.Errorf("got %+v, %v", r, err)
	}
}

func TestAWorkerEndsWithItsInputAmidAnOrder(t *testing.T) {
	// The order is never finished, since nobody takes its reply.
	replies, out := io.Pipe()
	defer replies.Close()
	if err := Work(strings.NewReader(`{"Verb": "none"}`), out); err != nil {
		t.Error(err)
	}
}

func TestTheMeterCountsWhatReachesTheDatabase(t *testing.T) {
	l := bareLoad(t, sqliteConfig(t).Site, requests{rows: 2}, 1)
	var file string
	if err := l.db.QueryRow("SELECT file FROM pragma_database_list").Scan(&file); err != nil {
		t.Fatal(err)
	}
	for options, fetches := range map[string]uint64{"": 3, "cache_update=invalidate": 1} {
		w := new(worker)
		if err := w.open(&opening{Address: address{Engine: SQLite, DSN: file}, Options: options}); err != nil {
			t.Fatal(err)
		}
		defer w.db.Close()
		reads, writes := l.schema.byRow()
		w.meter.watch(reads)
		l.db = w.db
		if err := l.read(reads[0], reads[0], reads[0]); err != nil {
			t.Fatal(err)
		}
		if err := l.write(writes...); err != nil {
			t.Fatal(err)
		}
		const transaction = 4
		got, _ := w.beneath()
		if got[countFetches] != fetches || got[countHits] != 3-fetches || got[countStatements] < fetches+transaction ||
			options == "" && got[countStatements] != fetches+transaction {
			t.Errorf("%q: got %v", options, got)
		}
	}
}

func TestQuickCoversEveryExperimentAndEveryScheme(t *testing.T) {
	kinds := func(quick bool) map[string]bool {
		c, tried := sqliteConfig(t), map[string]bool{}
		c.Quick = quick
		_, sessions := schedule(&c)
		for _, s := range sessions {
			if !slices.IsSortedFunc(s.trials, func(a, b *trial) int { return len(b.seats) - len(a.seats) }) {
				t.Errorf("a session of %s would have to grow", s.seats()[0].name)
			}
			for _, trial := range s.trials {
				for _, seat := range trial.seats {
					if trial.essential {
						tried[fmt.Sprint(trial.series.name, seat.option("cache_coherence"), seat.option("cache_policy"), seat.locking, seat.workers, seat.behind())] = true
					}
				}
			}
		}
		return tried
	}
	quick := kinds(true)
	for kind := range kinds(false) {
		if !quick[kind] {
			t.Errorf("--quick may leave out %s", kind)
		}
	}
}

// The machine is simulated, by how long it takes over a session and a trial.
func TestAQuickRunKeepsToItsBudget(t *testing.T) {
	for _, machine := range []struct {
		session, trial      time.Duration
		shortens, leavesOut bool
	}{
		{100 * time.Millisecond, 30 * time.Millisecond, false, false},
		{time.Second, 150 * time.Millisecond, true, false},
		{1500 * time.Millisecond, 300 * time.Millisecond, true, true},
	} {
		c := sqliteConfig(t)
		c.Quick, c.Duration = true, 200*time.Millisecond
		_, sessions := schedule(&c)
		b := newBudget(&c, sessions)
		var elapsed time.Duration
		var shortened, leftOut bool
		for _, s := range sessions {
			elapsed += machine.session
			for _, trial := range s.trials {
				timed, _ := b.grant(elapsed, c.length(trial), trial.essential)
				if timed == 0 {
					if leftOut = true; trial.essential {
						t.Errorf("%s was left out", trial.series.name)
					}
					continue
				}
				shortened, elapsed = shortened || timed < c.length(trial), elapsed+withWarmUp(timed)+machine.trial
				b.trials.note(machine.trial)
			}
			b.sessions.note(machine.session)
		}
		if elapsed > quickLimit || machine.shortens && !shortened || leftOut != machine.leavesOut {
			t.Errorf("%+v: took %v; shortened %t, left out %t", machine, elapsed, shortened, leftOut)
		}
	}
}

func TestWhatASiteCannotRunIsSkippedWithTheReason(t *testing.T) {
	c := sqliteConfig(t, "feed", "locking", "alex")
	c.Site, c.NoServe = &serverSite{limit: limits{connections: 50, noInstall: "may not"}}, "no serve"
	results, _ := schedule(&c)
	for _, want := range []struct{ series, point, scheme, reason string }{
		{"feed", "12", "o2pl dynamic", ""},
		{"feed", "20", "o2pl dynamic", "more than the 50 connections"},
		{"feed", "20", "bare", ""},
		{"feed", "2", "validate", "may not"},
		{"alex", "1", "ttl 100ms", ""},
		{"alex", "1", "ttl 100ms+revalidate", "may not"},
		{"locking-1to1", "2", "write-behind", "may not"},
		{"locking-1to1", "2", "serial", "no serve"},
	} {
		i := slices.IndexFunc(results, func(r *Result) bool {
			return r.Series == want.series && r.Point == want.point && r.Scheme == want.scheme
		})
		if got := results[i].Skipped; !strings.Contains(got, want.reason) || (got == "") != (want.reason == "") {
			t.Errorf("%+v: got %q", want, got)
		}
	}
}

func TestVerdicts(t *testing.T) {
	result := func(scheme string, rate, stale float64) *Result {
		r := &Result{Scheme: scheme, Options: "some", Strong: stale == 0, Measures: &Measures{Reads: 1000, Throughput: rate, StaleShare: stale}}
		if scheme == "bare" {
			r.Options = ""
		}
		return r
	}
	few := result("a", 10, 0)
	few.Reads = 10
	for want, results := range map[string][]*Result{
		"b, with 3.0 times the bare driver's throughput":             {result("bare", 10, 0), result("a", 20, 0), result("b", 30, 0)},
		"a (level with b), but the bare driver does as well":         {result("bare", 31, 0), result("a", 30, 0), result("b", 29, 0)},
		"a, but the bare driver has 2.0 times its throughput":        {result("bare", 20, 0), result("a", 10, 0)},
		"a; t beats it, but can be stale (up to 5.0% of reads here)": {result("t", 20, 0.05), result("a", 10, 0)},
		"t; it can be stale (up to 5.0% of reads here)":              {result("t", 20, 0.05)},
		"a (from too few requests to rely on: raise --duration)":     {few},
		"nothing to compare": {result("bare", 10, 0), {Scheme: "a", Skipped: "no"}},
	} {
		if _, got := judge(throughput, results); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	slow, quick := result("slow", 1, 0), result("quick", 1, 0)
	slow.Batch.Mean, quick.Batch.Mean = time.Second, time.Millisecond
	if best, _ := judge(batchTime, []*Result{slow, quick}); best != "quick" {
		t.Errorf("the best time is %s's", best)
	}
}

// --scheme, a lack of time and a site's limits may each leave any few results.
func TestAnyPartOfASeriesCanBePlotted(t *testing.T) {
	c, random := sqliteConfig(t), rand.New(rand.NewPCG(1, 2))
	results, _ := schedule(&c)
	for _, name := range []string{"dup-mixes", "feed", "bidding", "alex"} {
		for _, share := range []float64{0, 0.3} {
			saved := Report{Format: reportFormat}
			for _, r := range results {
				if r.Series == name && (saved.Results == nil || random.Float64() < share) {
					n := random.Uint64N(3) * random.Uint64N(1000)
					r.Measures = &Measures{Seconds: 1, Reads: n, Throughput: float64(n), Statements: n}
					saved.Results = append(saved.Results, r)
				}
			}
			text, err := json.Marshal(saved)
			if err != nil {
				t.Fatal(err)
			}
			report, err := ReadReport(bytes.NewReader(text))
			if err != nil {
				t.Fatal(err)
			}
			figure, ok := report.Figure(report.Series[0])
			var file bytes.Buffer
			if err := figure.WritePNG(&file); err != nil || !ok {
				t.Fatalf("%s: %v", name, err)
			}
			if size, err := png.DecodeConfig(&file); err != nil || size.Width != 1000 {
				t.Errorf("%s: got %+v, %v", name, size, err)
			}
		}
	}
}

func TestAnInterruptKeepsWhatWasChecked(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	c := sqliteConfig(t, "dup")
	c.Progress = func(p Progress) {
		if p.Done == 2 {
			cancel()
		}
	}
	report, err := Run(ctx, c)
	if err != nil {
		t.Fatal(err)
	}
	measured := 0
	for _, r := range report.Results {
		if r.Measures != nil && r.Verified {
			measured++
		} else if r.Measures != nil || r.Problem != "" || r.Skipped != "the run was cut short" {
			t.Errorf("got %+v", r)
		}
	}
	if measured != 2 {
		t.Errorf("%d trials were kept", measured)
	}
}
