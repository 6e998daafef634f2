package main

import (
	"slices"

	"github.com/spf13/cobra"
)

var breakdowns = []string{"peer", "table", "statement"}

func newStatsCommand() *cobra.Command {
	var flags sourceFlags
	var by string
	var limit int
	cmd := &cobra.Command{
		Use:   "stats [ADDRESS | --nats URL]",
		Short: "Show what running programs' caches have done",
		Long: `Show what running programs' caches have done since each database was opened: by
peer, and then for the busiest tables and statements.

For one program in full, give ADDRESS, the value of cache_admin in its DSN: the
path of a unix socket, or a host:port.

For a row on every peer, give --nats the value of cache_nats in their DSNs.`,
		Example: `  sqlcache stats /tmp/app.sock
  sqlcache stats --admin 127.0.0.1:7070 --json
  sqlcache stats --nats nats://127.0.0.1:4222 --by statement
  sqlcache stats --nats tls://bus:4222 --nats-creds app.creds --wait 3s`,
		RunE: func(cmd *cobra.Command, addrs []string) error {
			switch {
			case by != "" && !slices.Contains(breakdowns, by):
				return usagef("--by %q is no way to list them: give peer, table or statement", withoutDSN(by))
			case limit < 0:
				return usagef("--limit is negative: give a number of rows, or 0 for all")
			case by != "" && !cmd.Flags().Changed("limit"):
				limit = 0
			}
			from, err := flags.open(cmd, addrs)
			if err != nil {
				return err
			}
			defer from.close()
			report, err := flags.stats(cmd.Context(), from)
			if err != nil {
				return err
			}
			if flags.asJSON {
				return writeJSON(cmd.OutOrStdout(), report, "  ")
			}
			s, all := newScreen(cmd.OutOrStdout()), addUp(report.Caches)
			switch _, oneProgram := from.(program); {
			case by == "table":
				s.tables(all.Tables, limit)
			case by == "statement":
				s.statements(all.Statements, limit)
			case by == "peer":
				s.peers(report.Caches)
			case oneProgram:
				s.program(report)
				s.busiest(all, limit)
			default:
				s.peers(report.Caches)
				s.totals(all)
				s.busiest(all, limit)
			}
			return s.flush(cmd.OutOrStdout())
		},
	}
	flags.add(cmd)
	cmd.Flags().StringVar(&by, "by", "", "list only each `peer`, table or statement")
	cmd.Flags().IntVar(&limit, "limit", 10, "the most tables and statements to list, or 0 for all, as with --by")
	completeWith(cmd, "by", breakdowns...)
	return cmd
}
