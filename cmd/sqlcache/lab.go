package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sqlcache-go/sqlcache/cmd/sqlcache/internal/lab"
)

const (
	labWorker = "lab-worker"
	// How long most trials are timed for.
	fullTrial, quickTrial       = time.Second, 200 * time.Millisecond
	shortestTrial, longestTrial = 10 * time.Millisecond, 10 * time.Minute
)

type labFlags struct {
	lab.Config
	experiments    []string
	dsn, out, from string
	list, json     bool
}

func newLabCommand() *cobra.Command {
	var f labFlags
	cmd := &cobra.Command{
		Use:   "lab [EXPERIMENT...]",
		Short: "Measure the schemes against one another, to choose one",
		Long: `Run experiments that are modelled on those of the caching papers, on the real
driver, with each cache in a process of its own. Print each scheme's throughput,
latency, hit rate, stale reads, messages and database load, say which did best,
and write JSON and plots. Fail if a scheme that promises fresh reads was stale.

All of them take about eight minutes, or with --quick under two.

The lab runs on embedded SQLite and NATS unless told otherwise. With --dsn it
makes a database of its own if the login may, and otherwise tables named
sqlcache_lab_*. It touches no others, and removes all that it made.`,
		Example: `  sqlcache lab --quick
  sqlcache lab --list
  sqlcache lab feed hicon --dsn 'postgres://app@localhost/shop?sslmode=disable'
  sqlcache lab bidding --scheme ttl,broadcast --duration 5s --out bids`,
		ValidArgsFunction: func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
			return experimentNames(), cobra.ShellCompDirectiveNoFileComp
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := f.resolve(cmd, args); err != nil {
				return err
			}
			switch {
			case f.list:
				return listExperiments(cmd.OutOrStdout(), f.Experiments, f.json)
			case cmd.Flags().Changed("from"):
				return f.replot(cmd)
			default:
				return f.run(cmd)
			}
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&f.Quick, "quick", false, "run every experiment, with fewer and shorter trials, within two minutes")
	flags.BoolVar(&f.list, "list", false, "list the experiments and their schemes, and run none")
	flags.StringSliceVar(&f.experiments, "experiment", nil, "run only these `names`, which may also be given as arguments")
	flags.StringSliceVar(&f.Schemes, "scheme", nil, "try only the schemes with these `names`, or values of cache_coherence")
	flags.DurationVar(&f.Duration, "duration", 0, fmt.Sprintf("how long most trials are timed for (default %v, or %v with --quick)", fullTrial, quickTrial))
	flags.Uint64Var(&f.Seed, "seed", 1, "the seed of the workloads")
	flags.StringVar(&f.dsn, "dsn", "", "run on this PostgreSQL or MySQL `DSN`, or beside this SQLite file")
	flags.StringVar(&f.out, "out", "sqlcache-lab", "the `folder` for "+resultsFile+" and the plots")
	flags.BoolVar(&f.json, "json", false, "print the JSON in place of the tables")
	flags.StringVar(&f.from, "from", "", "measure nothing, but print and plot this earlier "+resultsFile+" `file`")
	addNATSFlags(cmd, &f.NATS, "use")
	completeWith(cmd, "experiment", experimentNames()...)
	return cmd
}

// newLabWorkerCommand does not heed an interrupt, which a terminal sends it too. The lab ends it.
func newLabWorkerCommand() *cobra.Command {
	return &cobra.Command{
		Use: labWorker, Hidden: true,
		RunE: func(cmd *cobra.Command, _ []string) error { return lab.Work(cmd.InOrStdin(), cmd.OutOrStdout()) },
	}
}

func experimentNames() (names []string) {
	for _, e := range lab.Experiments() {
		names = append(names, e.Name)
	}
	return names
}

func (f *labFlags) resolve(cmd *cobra.Command, args []string) error {
	var names []string
	for name := range strings.FieldsFuncSeq(strings.Join(append(args, f.experiments...), ","), func(r rune) bool { return r == ',' }) {
		if looksLikeAddress(name) || strings.Contains(name, "=") {
			return usagef("lab's arguments are experiments: give a DSN with --dsn, in quotes")
		}
		if names = append(names, strings.ToLower(name)); !slices.Contains(experimentNames(), strings.ToLower(name)) {
			return usagef("there is no experiment %q: choose from %s", name, strings.Join(experimentNames(), ", "))
		}
	}
	f.Experiments = slices.DeleteFunc(slices.Clone(lab.Experiments()), func(e *lab.Experiment) bool { return names != nil && !slices.Contains(names, e.Name) })
	for _, word := range f.Schemes {
		if !slices.ContainsFunc(f.Experiments, func(e *lab.Experiment) bool { return e.Tries(word) }) {
			return usagef(`these experiments have no scheme %q: run "sqlcache lab --list" for theirs`, withoutDSN(word))
		}
	}
	given := cmd.Flags().Changed
	if !given("duration") {
		if f.Duration = fullTrial; f.Quick {
			f.Duration = quickTrial
		}
	}
	switch {
	case f.Duration < shortestTrial || f.Duration > longestTrial:
		return usagef("--duration %v is not one for a single trial: give from %v to %v", f.Duration, shortestTrial, longestTrial)
	case f.out == "":
		return usagef("--out is empty: give a folder")
	case given("from") && (names != nil || slices.ContainsFunc([]string{"quick", "scheme", "duration", "seed", "dsn", "nats"}, given)):
		return usagef("--from measures nothing: give it only --out and --json")
	default:
		return nil
	}
}

func (f *labFlags) run(cmd *cobra.Command) error {
	executable, err := os.Executable()
	if err != nil {
		return fmt.Errorf("cannot find this program, which the lab runs again for each cache (%w): run it by its full path", err)
	}
	f.Worker = []string{executable, labWorker}
	report, err := f.measure(cmd)
	if report == nil || !slices.ContainsFunc(report.Results, func(r *lab.Result) bool { return r.Measures != nil || r.Problem != "" }) {
		if err = errors.Join(cmd.Context().Err(), withoutCancel(err)); err != nil {
			return err
		}
		return fmt.Errorf("nothing could be measured (%s was not run, since %s)", report.Results[0].Scheme, report.Results[0].Skipped)
	}
	// Minutes of measuring are kept, whatever cut them short.
	return errors.Join(cmd.Context().Err(), err, f.publish(cmd.OutOrStdout(), report))
}

// withoutCancel keeps an interrupt from being reported twice.
func withoutCancel(err error) error {
	if errors.Is(err, context.Canceled) && !errors.Is(err, lab.ErrUntidy) {
		return nil
	}
	return err
}

func (f *labFlags) measure(cmd *cobra.Command) (_ *lab.Report, err error) {
	leave, err := f.openSite(cmd)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, leave()) }()
	stopNATS, err := f.openNATS(cmd)
	if err != nil {
		return nil, err
	}
	defer stopNATS()
	if err := checkFolder(f.out); err != nil {
		return nil, err
	}
	progress := newLabProgress(cmd.ErrOrStderr(), f.Site.String())
	defer progress.end()
	f.Progress = progress.show
	return lab.Run(cmd.Context(), f.Config)
}

func (f *labFlags) replot(cmd *cobra.Command) error {
	file, err := os.Open(f.from)
	if err != nil {
		return usagef("cannot open --from (%v): give the %s of an earlier run", errors.Unwrap(err), resultsFile)
	}
	const largest = 64 << 20
	report, err := lab.ReadReport(io.LimitReader(file, largest))
	if file.Close(); err != nil {
		return usagef("cannot use --from, since %v: give the %s of an earlier run", err, resultsFile)
	}
	if err := checkFolder(f.out); err != nil {
		return err
	}
	return f.publish(cmd.OutOrStdout(), report)
}
