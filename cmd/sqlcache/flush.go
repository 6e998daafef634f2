package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/sqlcache-go/sqlcache/internal/admin"
)

func newFlushCommand() *cobra.Command {
	var flags sourceFlags
	var tables []string
	cmd := &cobra.Command{
		Use:   "flush [TABLE...]",
		Short: "Drop the cached results of some tables, or all of them",
		Long: `Drop the cached results that read the tables, which are named as in SQL, or with
no table every result. Each handle also tells its peers.`,
		Example: `  sqlcache flush --admin /tmp/app.sock items bids
  sqlcache flush --nats nats://127.0.0.1:4222 --database shop`,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			q := flags.request(admin.Flush)
			var addrs []string
			for _, arg := range args {
				if looksLikeAddress(arg) {
					addrs = append(addrs, arg)
				} else {
					tables = append(tables, arg)
				}
			}
			q.Tables = tables
			replies, err := flags.ask(cmd, addrs, q, false)
			if err != nil {
				return err
			}
			// A table need be in only one of the databases.
			failed := func(r admin.Reply) bool {
				return r.Error != "" && !slices.ContainsFunc(replies, func(other admin.Reply) bool {
					return len(tables) > 0 && other.Error == "" && other.Database != r.Database
				})
			}
			if i := slices.IndexFunc(replies, failed); i >= 0 {
				return fmt.Errorf(`%s did not flush (%s): "sqlcache stats --by table" lists the tables`, replies[i].Name, replies[i].Error)
			}
			if flags.asJSON {
				return writeJSON(cmd.OutOrStdout(), handlesReport{replies}, "  ")
			}
			s := newScreen(cmd.OutOrStdout())
			for _, r := range replies {
				outcome := "flushed"
				if r.Error != "" {
					outcome = "passed over: " + printable(r.Error)
				}
				s.paragraph("", printable(r.Name)+" on "+printable(r.Database)+": "+outcome)
			}
			return s.flush(cmd.OutOrStdout())
		},
	}
	flags.add(cmd)
	cmd.Flags().StringArrayVar(&tables, "table", nil, "a table's `name`, as an argument would give it")
	completeWith(cmd, "table")
	return cmd
}

// A handlesReport is the JSON of a command that each handle answers.
type handlesReport struct {
	Handles []admin.Reply `json:"handles"`
}
