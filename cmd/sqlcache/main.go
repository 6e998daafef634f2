// Command sqlcache inspects the programs that use an sqlcache driver,
// installs feeds, serves cache_coherence=server, and runs a demonstration and experiments.
// docs/cli.md is its manual.
package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"regexp"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
)

const (
	exitFailure     = 1
	exitUsage       = 2
	exitInterrupted = 130
)

func main() {
	// Standard error is for the one line of a failure. What the demo's caches
	// would log, it reports from their counters.
	slog.SetDefault(slog.New(slog.DiscardHandler))
	// Otherwise "sqlcache demo | head -1" would die before it had tidied up.
	signal.Ignore(syscall.SIGPIPE)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	// A second Ctrl-C ends a command that is stuck. It must come a second later,
	// since a wrapper such as timeout(1) may deliver the first one twice.
	context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, stop) })
	os.Exit(run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

// comment matches SQL that would be taken for a flag.
var comment = regexp.MustCompile(`^--\s`)

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

// run returns the exit status. A failure is one line on stderr.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	root := &cobra.Command{
		Use:     "sqlcache",
		Short:   "Set up, inspect and try out sqlcache, a caching driver for Go's database/sql",
		Args:    refuseUnknownCommand,
		Version: version(),
		// Cobra checks the arguments only of a command that can run.
		RunE:                       func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
		SilenceErrors:              true,
		SilenceUsage:               true,
		SuggestionsMinimumDistance: 2,
	}
	root.SetFlagErrorFunc(explainFlagError)
	root.AddCommand(newStatsCommand(), newTopCommand(), newExplainCommand(), newGraphCommand(), newFlushCommand(), newDoctorCommand())
	root.AddCommand(newServeCommand(), newInstallCommand(), newUninstallCommand(), newDemoCommand(), newLabCommand(), newLabWorkerCommand())
	for i, arg := range args {
		if comment.MatchString(arg) {
			args[i] = " " + arg
		}
	}
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)

	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	status, message := exitFailure, strings.TrimPrefix(err.Error(), "sqlcache: ")
	switch {
	case isUsage(err):
		status = exitUsage
	case ctx.Err() != nil:
		status = exitInterrupted
		// Anything joined to the cancellation is a failure to tidy up.
		if message == context.Canceled.Error() {
			message = "interrupted"
		}
	}
	fmt.Fprintln(stderr, "sqlcache:", printable(message))
	return status
}
