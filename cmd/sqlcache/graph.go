package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/charmbracelet/x/ansi"
	"github.com/spf13/cobra"

	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A notation spells the parts of a graph. Each label is a list of lines.
type notation struct {
	begin, end, comment string
	table, result, edge string // formats
	newline             string
	escape              *strings.Replacer
}

var notations = map[string]notation{
	"dot": {
		begin: "digraph sqlcache {\n  rankdir=LR\n  node [shape=box]\n", end: "}\n", comment: "  // %s\n",
		table: "  %s [label=\"%s\", shape=cylinder]\n", result: "  %s [label=\"%s\"]\n", edge: "  %s -> %[3]s [label=\"%[2]s\"]\n",
		newline: `\n`, escape: strings.NewReplacer(`\`, `\\`, `"`, `\"`, "&", "&amp;"),
	},
	"mermaid": {
		begin: "flowchart LR\n", comment: "  %%%% %s\n",
		table: "  %s[(\"%s\")]\n", result: "  %s[\"%s\"]\n", edge: "  %s -->|\"%s\"| %s\n",
		// Labels are read as HTML, as Markdown, and between $$ as mathematics.
		newline: "<br>", escape: entities("#", `"`, "<", ">", "&", "`", "|", "*", "__", " _", "$$", `\`, "[", "]", "%"),
	},
}

// entities replaces the last character of each sequence.
func entities(sequences ...string) *strings.Replacer {
	var pairs []string
	for _, s := range sequences {
		pairs = append(pairs, s, fmt.Sprintf("%s#%d;", s[:len(s)-1], s[len(s)-1]))
	}
	return strings.NewReplacer(pairs...)
}

func newGraphCommand() *cobra.Command {
	var flags sourceFlags
	var format, table string
	var limit int
	cmd := &cobra.Command{
		Use:   "graph [ADDRESS | --nats URL]",
		Short: "Draw what a running cache's results depend on",
		Long: `Draw one handle's dependence graph: an edge from each table to the results that
read it, with the columns read and the condition on its rows. Results that differ
only in their values are one node, unless the program has cache_admin_values=true.`,
		Example: `  sqlcache graph /tmp/app.sock | dot -Tsvg > graph.svg
  sqlcache graph --nats nats://127.0.0.1:4222 --format mermaid --table items`,
		RunE: func(cmd *cobra.Command, addrs []string) error {
			const mostAsked = 5000
			n, known := notations[format]
			switch {
			case !known:
				return usagef("--format %q is not known: give dot or mermaid, or --json", withoutDSN(format))
			case limit <= 0:
				return usagef("--limit leaves nothing to draw: give a number such as 50")
			}
			q := flags.request(admin.Graph)
			if q.Limit = limit; table != "" {
				q.Limit = max(limit, mostAsked)
			}
			reply, err := only(flags.ask(cmd, addrs, q, true))
			switch {
			case err != nil:
				return err
			case reply.Graph == nil:
				return errUnfit
			case table != "":
				if narrow(reply.Graph, table, limit); len(reply.Graph.Results) == 0 {
					return fmt.Errorf(`no cached result reads a table %q: "sqlcache stats --by table" lists the tables`, table)
				}
			}
			if flags.asJSON {
				return writeJSON(cmd.OutOrStdout(), reply.Graph, "  ")
			}
			_, err = io.WriteString(cmd.OutOrStdout(), n.draw(reply.Graph))
			return err
		},
	}
	flags.add(cmd)
	cmd.Flags().StringVar(&format, "format", "dot", "the `notation`: dot or mermaid")
	cmd.Flags().StringVar(&table, "table", "", "only the results that read the table with this `name`")
	cmd.Flags().IntVar(&limit, "limit", 50, "the most nodes of results to draw")
	completeWith(cmd, "format", "dot", "mermaid")
	completeWith(cmd, "table")
	return cmd
}

func narrow(g *sqlcache.Graph, table string, limit int) {
	kept := 0
	g.Results = slices.DeleteFunc(g.Results, func(r sqlcache.GraphResult) bool {
		if kept < limit && slices.ContainsFunc(r.Edges, func(e sqlcache.Edge) bool {
			name := strings.ReplaceAll(e.Table, `"`, "")
			return strings.EqualFold(name, table) || strings.HasSuffix(strings.ToLower(name), "."+strings.ToLower(table))
		}) {
			kept++
			return false
		}
		g.Omitted += r.Count
		return true
	})
}

func (n notation) label(lines ...string) string {
	const width, most = 48, 240
	var escaped []string
	for _, line := range lines {
		for part := range strings.SplitSeq(ansi.Wrap(shorten(printable(line), most), width, ""), "\n") {
			escaped = append(escaped, n.escape.Replace(part))
		}
	}
	return strings.Join(escaped, n.newline)
}

func (n notation) draw(g *sqlcache.Graph) string {
	var out strings.Builder
	out.WriteString(n.begin)
	tables := map[string]string{}
	for i, r := range g.Results {
		result := fmt.Sprint("r", i)
		fmt.Fprintf(&out, n.result, result, n.label(r.Statement, plural(r.Count, "result")))
		for _, e := range r.Edges {
			if tables[e.Table] == "" {
				tables[e.Table] = fmt.Sprint("t", len(tables))
				fmt.Fprintf(&out, n.table, tables[e.Table], n.label(e.Table))
			}
			rows := "where " + e.Where
			if e.Where == "TRUE" {
				rows = "every row"
			}
			fmt.Fprintf(&out, n.edge, tables[e.Table], n.label(cmp.Or(e.Columns, "no column"), rows), result)
		}
	}
	if g.Omitted > 0 {
		fmt.Fprintf(&out, n.comment, plural(g.Omitted, "more result")+" not drawn")
	} else if len(g.Results) == 0 {
		fmt.Fprintf(&out, n.comment, "nothing is cached")
	}
	return out.String() + n.end
}
