package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf16"

	"github.com/spf13/cobra"

	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func newStatsCommand() *cobra.Command {
	var addr string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "stats [ADDRESS]",
		Short: "Show what a running program's cache has done",
		Long: `Show what a running program's cache has done since the database was opened.

ADDRESS is the value of cache_admin in the program's DSN: the path of a unix
socket, or a loopback host:port.`,
		Example: `  sqlcache stats /tmp/app.sock
  sqlcache stats --admin 127.0.0.1:7070 --json`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("admin") {
				args = append(args, addr)
			}
			switch {
			case len(args) == 0:
				return usagef(`no address: put cache_admin=/tmp/app.sock in the program's DSN, and run "sqlcache stats /tmp/app.sock"`)
			case len(args) > 1:
				return usagef("%d addresses: give one, as an argument or with --admin", len(args))
			}
			client, err := admin.NewClient(args[0])
			if err != nil {
				return usageError{err}
			}
			report, err := client.Stats(cmd.Context())
			if err != nil {
				return err
			}
			if asJSON {
				return writeJSON(cmd.OutOrStdout(), report)
			}
			return writeReport(cmd.OutOrStdout(), report)
		},
	}
	cmd.Flags().StringVar(&addr, "admin", "", "the program's cache_admin `address`")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON instead of a table")
	return cmd
}

// writeJSON also escapes the controls that JSON allows to stand, such as the
// one-character CSI, since JSON is read in terminals too.
func writeJSON(w io.Writer, r admin.Report) error {
	text, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	var out strings.Builder
	for _, c := range string(text) {
		if c == '\n' || unicode.IsPrint(c) {
			out.WriteRune(c)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, c) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	_, err = fmt.Fprintln(w, out.String())
	return err
}

func writeReport(w io.Writer, r admin.Report) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "%s (pid %d)\n", printable(r.Program), r.PID)
	for _, s := range r.Caches {
		writeCache(table, s)
	}
	return table.Flush()
}

func writeCache(table io.Writer, s sqlcache.Stats) {
	row := func(name, value string) { fmt.Fprintf(table, "  %s\t%s\n", name, value) }
	reasons := func(name string, counts map[string]uint64) {
		row(name, count(sum(counts)))
		for _, reason := range commonestFirst(counts) {
			row("  "+printable(reason), count(counts[reason]))
		}
	}

	fmt.Fprintf(table, "\n%s on %s: policy %s, mode %s\n", printable(s.Driver),
		printable(cmp.Or(s.Database, "(not connected yet)")), printable(s.Policy), printable(s.Mode))
	rate := "-"
	if s.Hits+s.Misses > 0 {
		rate = percent(s.HitRate())
	}
	row("hit rate", rate)
	row("hits", count(s.Hits))
	row("  shared misses", count(s.SharedMisses))
	row("misses", count(s.Misses))
	reasons("bypasses", s.Bypasses)
	row("invalidations", count(s.Invalidations))
	reasons("wide invalidations", s.WideInvalidations)
	row("discarded fills", count(s.DiscardedFills))
	row("evictions", count(s.Evictions))
	row("expirations", count(s.Expirations))
	row("verified", count(s.Verified))
	row("mismatches", count(s.Mismatches))
	row("entries", count(s.Entries))
	row("memory", size(s.Bytes)+" of "+size(s.MaxBytes))
}

func sum(counts map[string]uint64) (total uint64) {
	for _, n := range counts {
		total += n
	}
	return total
}

func commonestFirst(counts map[string]uint64) []string {
	return slices.SortedFunc(maps.Keys(counts), func(a, b string) int {
		return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b))
	})
}
