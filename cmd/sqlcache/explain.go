package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func newExplainCommand() *cobra.Command {
	var flags sourceFlags
	cmd := &cobra.Command{
		Use:   "explain SQL [ARGUMENT...]",
		Short: "Say whether a statement is cached, or what it would invalidate",
		Long: `Say whether a statement is cached and why, what its result depends on, what it
would invalidate if it writes, and what to change. The statement is not run.

Each ARGUMENT is the value of a parameter; put -- before a negative one. With -
for SQL, it is read from standard input.`,
		Example: `  sqlcache explain --admin /tmp/app.sock 'SELECT name FROM items WHERE id = $1' 7
  sqlcache explain --nats nats://127.0.0.1:4222 'UPDATE items SET price = 5 WHERE id = 7'
  sqlcache explain --dsn postgres://app@db/shop - < report.sql`,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			const mostBytes = 512 << 10
			if len(args) > 0 && args[0] == "-" {
				text, err := io.ReadAll(io.LimitReader(cmd.InOrStdin(), mostBytes+1))
				if err != nil {
					return fmt.Errorf("cannot read standard input (%w): give the statement as an argument", err)
				}
				args[0] = strings.TrimPrefix(string(text), "\ufeff")
			}
			switch {
			case len(args) == 0 || strings.TrimSpace(args[0]) == "":
				return usagef("no statement: give it in quotes, as in sqlcache explain 'SELECT name FROM items WHERE id = 7'")
			case len(args[0]) > mostBytes:
				return usagef("the statement is longer than %s: shorten its lists", size(mostBytes))
			case len(args) > 1 && !strings.ContainsAny(args[0], " \t\n"):
				return usagef("the statement is a single word: put all of it in quotes, and any address in --admin")
			}
			q := flags.request(admin.Explain)
			q.SQL, q.Args = args[0], args[1:]
			reply, err := only(flags.ask(cmd, nil, q, true))
			switch {
			case err != nil:
				return err
			case reply.Explanation == nil:
				return errUnfit
			case flags.asJSON:
				return writeJSON(cmd.OutOrStdout(), reply.Explanation, "  ")
			}
			s := newScreen(cmd.OutOrStdout())
			s.explanation(reply.Explanation, reply.Name, !cmd.Flags().Changed("dsn"))
			return s.flush(cmd.OutOrStdout())
		},
	}
	flags.add(cmd)
	flags.addDSN(cmd)
	return cmd
}

var errUnfit = errors.New("the answer does not fit the question: check that the program's sqlcache is as new as this")

// only returns the one reply that was asked for.
func only(replies []admin.Reply, err error) (admin.Reply, error) {
	if err != nil {
		return admin.Reply{}, err
	}
	if replies[0].Error != "" {
		err = errors.New(replies[0].Error)
	}
	return replies[0], err
}

func (s *screen) explanation(e *sqlcache.Explanation, handle string, running bool) {
	verdict := s.styled(green, "cached")
	if !e.Cacheable {
		verdict = s.styled(yellow, "not cached") + ": " + printable(e.Reason)
	}
	s.paragraph("", verdict)
	section := func(title string, lines []string) {
		if len(lines) > 0 {
			fmt.Fprintln(s)
			if title != "" {
				s.paragraph("", s.styled(bold, title))
			}
		}
		for _, line := range lines {
			s.paragraph("  ", printable(line))
		}
	}
	section("", e.Summary)
	var affected []string
	for _, a := range e.Affects {
		affected = append(affected, fmt.Sprintf("%s of %s results of %s", count(a.Results), count(a.Of), a.Statement))
	}
	if len(affected) == 0 && len(e.Writes) > 0 && running {
		affected = []string{"nothing"}
	}
	section("Of what "+printable(handle)+" now holds, it would affect at most", affected)
	section("What to change", e.Advice)
}
