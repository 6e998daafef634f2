// Compare measures sqlcache beside a driver that does nothing, the bare
// drivers, Pgpool-II's query cache and a cache-aside. It starts servers of its
// own. docs/performance.md describes the method.
//
//	go run ./internal/compare
//	go run ./internal/compare -cells '^hit/point/serial' -sides sqlcache-pq -cpuprofile cpu.out
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"regexp"
	"runtime/pprof"
	"slices"
	"syscall"
	"time"
)

type options struct {
	cells, sides *regexp.Regexp
	time, turn   time.Duration
	rows         int
	out, profile string
	list         bool
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "compare:", err)
		os.Exit(1)
	}
}

func parse(args []string, progress io.Writer) (options, error) {
	o := options{cells: regexp.MustCompile(""), sides: regexp.MustCompile("")}
	flags := flag.NewFlagSet("compare", flag.ContinueOnError)
	flags.SetOutput(progress)
	flags.TextVar(o.cells, "cells", o.cells, "run the cells whose names match this `regexp`")
	flags.TextVar(o.sides, "sides", o.sides, "run each cell's baseline, and the sides that match this `regexp`")
	flags.DurationVar(&o.time, "time", 3*time.Second, "how long to measure each cell")
	flags.DurationVar(&o.turn, "turn", 5*time.Millisecond, "about how long a serial turn lasts; shorter is steadier on a busy machine")
	flags.IntVar(&o.rows, "rows", 100_000, "rows in the table; a cell that must not repeat a key ends when it has read them all")
	flags.StringVar(&o.out, "out", "", "write compare.md, compare.json and compare.png in this `folder` (default: a new temporary one)")
	flags.StringVar(&o.profile, "cpuprofile", "", "write a CPU profile, with the tags cell and side, to this `file`")
	flags.BoolVar(&o.list, "list", false, "name the cells, and run nothing")
	switch err := flags.Parse(args); {
	case err != nil:
		return o, err
	case flags.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q; choose cells with -cells", flags.Arg(0))
	case o.time <= 0 || o.turn <= 0:
		return o, errors.New("-time and -turn must be positive")
	case o.rows < minRows:
		return o, fmt.Errorf("-rows must be at least %d", minRows)
	case !slices.ContainsFunc(everySide, func(s sideName) bool { return o.sides.MatchString(string(s)) }):
		return o, fmt.Errorf("-sides %q matches none of %v", o.sides, everySide)
	}
	return o, nil
}

// run fails on a wrong answer, or if a cell did not take the path that it is
// named for. A limit that is not met is only reported.
func run(ctx context.Context, args []string, out, progress io.Writer) (err error) {
	o, err := parse(args, progress)
	if err != nil {
		return err
	}
	cells := slices.DeleteFunc(everyCell(), func(c cell) bool { return !o.cells.MatchString(c.name()) })
	if len(cells) == 0 {
		return fmt.Errorf("-cells %q matches no cell; -list names them", o.cells)
	}
	if o.list {
		for _, c := range cells {
			fmt.Fprintln(out, c.name())
		}
		return nil
	}
	if o.out == "" {
		o.out, err = os.MkdirTemp("", "sqlcache-compare-")
	} else {
		err = os.MkdirAll(o.out, 0o755)
	}
	if err != nil {
		return err
	}

	site, err := newSite(ctx, o.rows)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, site.close()) }()
	r := newReport(site, o)
	if slices.ContainsFunc(cells, func(c cell) bool { return slices.Contains(c.chosen(o.sides), pgpool) }) {
		if r.Pgpool, err = site.startPgpool(ctx, progress); err != nil {
			return err
		}
	}
	if o.profile != "" {
		f, err := os.Create(o.profile)
		if err != nil {
			return err
		}
		defer f.Close()
		if err := pprof.StartCPUProfile(f); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	var failures error
	for i, c := range cells {
		fmt.Fprintf(progress, "%d/%d %s\n", i+1, len(cells), c.name())
		result, err := measure(ctx, site, c, o)
		if ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", c.name(), err))
			continue
		}
		r.Cells = append(r.Cells, result)
	}
	if len(r.Cells) == 0 {
		return failures
	}
	r.markdown(out)
	if err := r.save(o.out); err != nil {
		return errors.Join(failures, err)
	}
	fmt.Fprintln(progress, "The tables, JSON and picture are in", o.out)
	return failures
}
