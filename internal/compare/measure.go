package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"runtime/pprof"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A turn is short so that the sides of a round meet the same machine. One with
	// several goroutines is this many times longer, to dwarf their starting and stopping.
	sharedTurn = 6
	// warmRounds are not counted. They find how many calls fill each side's turn.
	warmRounds = 4
)

// A spread is a median and the quartiles around it.
type spread struct {
	Low    float64 `json:"p25"`
	Median float64 `json:"median"`
	High   float64 `json:"p75"`
}

func spreadOf(values []float64) spread {
	v := slices.Sorted(slices.Values(values))
	return spread{v[len(v)/4], (v[(len(v)-1)/2] + v[len(v)/2]) / 2, v[len(v)-1-len(v)/4]}
}

type cellResult struct {
	Name     string       `json:"name"`
	Rounds   int          `json:"rounds"`
	Sides    []sideResult `json:"sides"` // the first is the baseline
	Verdicts []verdict    `json:"limits,omitempty"`
	cell     cell
}

// A sideResult's figures are for one call. The means include what a median
// passes over, such as the rounds in which the collector ran.
type sideResult struct {
	Name      sideName `json:"name"`
	Nanos     spread   `json:"ns"`
	Ratio     spread   `json:"ratio"` // to the baseline in the same round
	MeanNanos float64  `json:"mean_ns"`
	CPUNanos  float64  `json:"mean_client_cpu_ns"`
	Allocs    float64  `json:"allocs"`
	Counts    counts   `json:"counts"`
}

// A runner takes one side's turns.
type runner struct {
	*side
	cell   cell
	script script
	writer *worker // of script.beside

	next, nextBeside int    // places in the script
	perTurn          int    // calls
	before           counts // all that was not measured

	nanos, allocs []float64 // for a call, in each round
	calls         int
	wall, cpu     time.Duration
}

func measure(ctx context.Context, site *site, c cell, o options) (cellResult, error) {
	script := c.script(site.rows)
	var runners []*runner
	for _, name := range c.chosen(o.sides) {
		if name == pgpool && site.pool == nil {
			continue
		}
		s, err := site.open(name, script.calls[0])
		if err != nil {
			return cellResult{}, err
		}
		defer s.close()
		for range c.goroutines + min(len(script.beside), 1) {
			w := &worker{ctx: context.Background(), side: s}
			if c.cancellable {
				var cancel context.CancelFunc
				w.ctx, cancel = context.WithCancel(w.ctx)
				defer cancel()
			}
			s.workers = append(s.workers, w)
		}
		r := &runner{side: s, cell: c, script: script, writer: s.workers[len(s.workers)-1]}
		if err := r.warm(ctx, o.turn); err != nil {
			return cellResult{}, err
		}
		runners = append(runners, r)
	}
	runtime.GC()
	if err := race(ctx, runners, o.time); err != nil {
		return cellResult{}, err
	}
	return summarize(ctx, c, runners)
}

// race runs rounds, in each of which every side has a turn, in a new order.
func race(ctx context.Context, runners []*runner, length time.Duration) error {
	random := rand.New(rand.NewPCG(1, 1))
	for start := time.Now(); ; {
		if slices.ContainsFunc(runners, (*runner).spent) {
			if len(runners[0].nanos) == 0 {
				return errors.New("too few -rows for one round")
			}
			return nil
		}
		for _, i := range random.Perm(len(runners)) {
			if err := runners[i].turn(ctx); err != nil {
				return err
			}
		}
		if time.Since(start) >= length {
			return nil
		}
	}
}

func (r *runner) spent() bool { return r.script.once && r.next+r.perTurn > len(r.script.calls) }

func (r *runner) warm(ctx context.Context, length time.Duration) (err error) {
	if err := r.connect(ctx, len(r.workers), point.call(0)); err != nil {
		return err
	}
	for i := range r.script.warm {
		if !r.caches() {
			break
		}
		if err := r.workers[0].do(r.script.warm[i:i+1], 0, 2); err != nil {
			return err
		}
	}
	least := 4 * r.cell.goroutines
	if len(r.workers) > 1 {
		length *= sharedTurn
	}
	period := max(r.script.period, 1)
	r.perTurn = least
	for round := range warmRounds {
		if _, err := r.counts(ctx); err != nil { // which lets the cache-aside's Sets land
			return err
		}
		if r.perTurn = (r.perTurn + period - 1) / period * period; r.spent() {
			break
		}
		if err := r.turn(ctx); err != nil {
			return err
		}
		r.perTurn = max(least, int(float64(length)/max(slices.Min(r.nanos[min(round, 1):]), 1)))
	}
	r.perTurn = (r.perTurn + period - 1) / period * period
	r.nanos, r.allocs, r.calls, r.wall, r.cpu = nil, nil, 0, 0, 0
	r.before, err = r.counts(ctx)
	return err
}

func (r *runner) turn(ctx context.Context) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	first, n := r.next, r.perTurn
	r.next += n
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	pprof.Do(ctx, pprof.Labels("cell", r.cell.name(), "side", string(r.name)), func(context.Context) {
		stopWriting := r.startWriting()
		cpu, start := cpuTime(), time.Now()
		err = r.share(first, n)
		wall := time.Since(start)
		r.calls, r.wall, r.cpu = r.calls+n, r.wall+wall, r.cpu+cpuTime()-cpu
		r.nanos = append(r.nanos, float64(wall)/float64(n))
		err = errors.Join(err, stopWriting())
	})
	runtime.ReadMemStats(&after)
	r.allocs = append(r.allocs, float64(after.Mallocs-before.Mallocs)/float64(n))
	if err == nil && r.script.reuse && r.caches() {
		return r.reuse(ctx, first, n)
	}
	return err
}

// share divides n calls among the cell's goroutines.
func (r *runner) share(first, n int) error {
	goroutines := r.cell.goroutines
	if goroutines == 1 {
		return r.workers[0].do(r.script.calls, first, first+n)
	}
	var wg sync.WaitGroup
	errs := make([]error, goroutines)
	for i, w := range r.workers[:goroutines] {
		wg.Go(func() { errs[i] = w.do(r.script.calls, first+i*n/goroutines, first+(i+1)*n/goroutines) })
	}
	wg.Wait()
	if i := slices.IndexFunc(errs, func(err error) bool { return err != nil }); i >= 0 {
		return errs[i]
	}
	return nil
}

// startWriting returns once the stream of writes, if there is one, is under way.
func (r *runner) startWriting() (stop func() error) {
	if r.script.beside == nil {
		return func() error { return nil }
	}
	write := func() error {
		r.nextBeside++
		return r.writer.do(r.script.beside, r.nextBeside-1, r.nextBeside)
	}
	var stopped atomic.Bool
	started, done := make(chan struct{}), make(chan error)
	go func() {
		err := write()
		for close(started); err == nil && !stopped.Load(); {
			err = write()
		}
		done <- err
	}()
	<-started
	return func() error {
		stopped.Store(true)
		return <-done
	}
}

// reuse reads a turn's results again, so that the statement stays worth caching,
// and shows that the misses did store them.
func (r *runner) reuse(ctx context.Context, first, n int) error {
	before, beforeErr := r.counts(ctx)
	err := r.workers[0].do(r.script.calls, first, first+n)
	after, afterErr := r.counts(ctx)
	if err := errors.Join(beforeErr, err, afterErr); err != nil {
		return err
	}
	if again := after.minus(before); again.Hits == 0 { // a full cache may refuse some
		return fmt.Errorf("%s did not keep what it had just read: %+v", r.name, again)
	}
	r.before = r.before.minus(before.minus(after))
	return nil
}

func summarize(ctx context.Context, c cell, runners []*runner) (cellResult, error) {
	baseline := runners[0].nanos
	result := cellResult{Name: c.name(), Rounds: len(baseline), cell: c}
	for _, r := range runners {
		total, err := r.counts(ctx)
		if err != nil {
			return result, err
		}
		ratios := make([]float64, len(baseline))
		for round := range ratios {
			ratios[round] = r.nanos[round] / baseline[round]
		}
		s := sideResult{
			Name: r.name, Nanos: spreadOf(r.nanos), Ratio: spreadOf(ratios), Allocs: spreadOf(r.allocs).Median,
			MeanNanos: float64(r.wall) / float64(r.calls), CPUNanos: float64(r.cpu) / float64(r.calls), Counts: total.minus(r.before),
		}
		if r.caches() && c.confirm != nil && !c.confirm(r.name, s.Counts) {
			return result, fmt.Errorf("%s did not take the path that the cell measures: %+v", r.name, s.Counts)
		}
		result.Sides = append(result.Sides, s)
		for _, l := range c.limits {
			if l.side == r.name {
				result.Verdicts = append(result.Verdicts, l.verdict(s, result.Sides[0]))
			}
		}
	}
	return result, nil
}
