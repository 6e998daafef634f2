package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	tea "charm.land/bubbletea/v2"
	"github.com/spf13/cobra"

	"github.com/sqlcache-go/sqlcache/internal/admin"
)

func newTopCommand() *cobra.Command {
	var flags sourceFlags
	var interval time.Duration
	var samples int
	cmd := &cobra.Command{
		Use:   "top [ADDRESS | --nats URL]",
		Short: "Watch running programs' caches",
		Long: `Watch the rates of hits, misses and invalidations, in all and for each statement,
table or peer. Tab changes the list, space pauses, and q quits.

Into a pipe, or with --json or --count, it prints a line for each interval.`,
		Example: `  sqlcache top /tmp/app.sock
  sqlcache top --nats nats://127.0.0.1:4222 --json --count 10`,
		RunE: func(cmd *cobra.Command, addrs []string) error {
			switch {
			case interval < 50*time.Millisecond:
				return usagef("--interval %v is too short: give one of 50ms or more", interval)
			case samples < 0:
				return usagef("--count is negative: give a number of intervals")
			case !cmd.Flags().Changed("wait"):
				flags.wait = min(defaultWait, interval*2/3)
			}
			from, err := flags.open(cmd, addrs)
			if err != nil {
				return err
			}
			defer from.close()
			m := &meter{interval: interval, read: func(ctx context.Context) (admin.Report, error) { return flags.stats(ctx, from) }}
			if _, err := m.next(cmd.Context()); err != nil {
				return err
			}
			out := cmd.OutOrStdout()
			if flags.asJSON || samples > 0 || !isTerminal(out) || os.Getenv("TERM") == "dumb" {
				return printSamples(cmd.Context(), out, m, samples, flags.asJSON)
			}
			ctx, stop := context.WithCancel(cmd.Context())
			defer stop()
			view := &topView{ctx: ctx, meter: m, colour: newScreen(out).colour}
			if _, err = tea.NewProgram(view, tea.WithContext(ctx), tea.WithOutput(out), tea.WithoutSignalHandler()).Run(); err != nil && ctx.Err() == nil {
				return fmt.Errorf("cannot use the terminal (%w): add --count or --json", err)
			}
			return nil
		},
	}
	flags.add(cmd)
	cmd.Flags().DurationVar(&interval, "interval", time.Second, "the time between readings")
	cmd.Flags().IntVar(&samples, "count", 0, "stop after so many intervals")
	return cmd
}

// printSamples ends without an error when it is interrupted, or its reader has gone.
func printSamples(ctx context.Context, w io.Writer, m *meter, samples int, asJSON bool) error {
	const format = "%-8s  %8s  %10s  %10s  %10s  %15s  %9s\n"
	if !asJSON {
		fmt.Fprintf(w, format, "TIME", "HIT RATE", "HITS/S", "MISSES/S", "BYPASSES/S", "INVALIDATIONS/S", "MEMORY")
	}
	for n := 0; samples == 0 || n < samples; n++ {
		s, err := m.next(ctx)
		if errors.Is(err, context.Canceled) {
			return nil
		} else if err != nil {
			return err
		}
		if asJSON {
			err = writeJSON(w, s, "")
		} else {
			_, err = fmt.Fprintf(w, format, s.Time.Format(time.TimeOnly), s.hitRate(), rate(s.Hits), rate(s.Misses), rate(s.Bypasses), rate(s.Invalidations), size(s.Bytes))
		}
		if err != nil {
			break
		}
	}
	return nil
}
