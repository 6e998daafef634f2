package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const defaultWait = time.Second

// A source is where a command finds caches: in one program, on NATS, or in a handle of its own.
type source interface {
	stats(ctx context.Context) (admin.Report, error)
	// ask asks every handle that q selects or, with one, only one of them.
	ask(ctx context.Context, q admin.Request, one bool) ([]admin.Reply, error)
	close()
}

// sourceFlags choose a source, and the handles in it.
type sourceFlags struct {
	addr, token, dsn string
	nats             sqlcache.NATS
	wait             time.Duration
	peer, database   string
	asJSON           bool
}

func (f *sourceFlags) add(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.addr, "admin", "", "the program's cache_admin `address`, or its handler's URL (default: $SQLCACHE_ADMIN)")
	flags.StringVar(&f.token, "token", "", "its cache_admin_token (default: $SQLCACHE_TOKEN)")
	addNATSFlags(cmd, &f.nats, "ask the peers on")
	flags.DurationVar(&f.wait, "wait", defaultWait, "how long to collect the peers' answers")
	flags.StringVar(&f.peer, "peer", "", "only the handle with this `name`")
	flags.StringVar(&f.database, "database", "", "only the handles on the database with this `name`")
	flags.BoolVar(&f.asJSON, "json", false, "print JSON")
	for _, name := range []string{"token", "nats", "wait", "peer", "database"} {
		completeWith(cmd, name)
	}
}

func (f *sourceFlags) addDSN(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.dsn, "dsn", "", "open this `DSN` here, in place of asking a running program")
}

// completeWith has a shell offer the choices for a flag, and no files.
func completeWith(cmd *cobra.Command, flag string, choices ...string) {
	_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp)) // the flag exists
}

// natsURL matches by the scheme or, since NATS needs none, by a login before host:port.
var natsURL = regexp.MustCompile(`^(nats|tls|wss?)://|^[^/]*@[^/]*:\d+$`)

// open takes any addresses that were given as arguments.
func (f *sourceFlags) open(cmd *cobra.Command, addrs []string) (source, error) {
	given := cmd.Flags().Changed
	if given("admin") {
		addrs = append(addrs, f.addr)
	}
	overNATS := given("nats")
	if len(addrs) == 0 && !overNATS && !given("dsn") {
		if addr := os.Getenv("SQLCACHE_ADMIN"); addr != "" {
			addrs = []string{addr}
		} else if f.nats.URL = os.Getenv("SQLCACHE_NATS"); f.nats.URL != "" {
			overNATS = true
		}
	}
	switch {
	case given("dsn") && (overNATS || len(addrs) > 0):
		return nil, usagef("both --dsn and a running program: give one, and put any cache_nats in the DSN")
	case overNATS && len(addrs) > 0:
		return nil, usagef("both an address and --nats: give one, and separate several NATS URLs with commas")
	case overNATS:
		return f.openNATS(cmd.Name())
	case f.nats != sqlcache.NATS{} || given("wait"):
		return nil, usagef("--wait and the --nats- flags are for NATS only: add --nats URL, or leave them out")
	case given("dsn"):
		return openDSN(f.dsn)
	case len(addrs) == 0:
		choices := "--nats URL"
		if cmd.Flags().Lookup("dsn") != nil {
			choices += " or --dsn DSN"
		}
		return nil, usagef(`no address: give %s, or put cache_admin=/tmp/app.sock in the program's DSN and give --admin /tmp/app.sock`, choices)
	case len(addrs) > 1:
		return nil, usagef("%d addresses: give one, as an argument or with --admin", len(addrs))
	case natsURL.MatchString(addrs[0]):
		return nil, usagef("the address looks like a NATS URL: give it with --nats")
	}
	client, err := admin.NewClient(addrs[0], cmp.Or(f.token, os.Getenv("SQLCACHE_TOKEN")))
	if err != nil {
		return nil, usageError{err}
	}
	return program{client}, nil
}

func (f *sourceFlags) request(verb admin.Verb) admin.Request {
	return admin.Request{Verb: verb, Peer: f.peer, Database: f.database}
}

var errNoMatch = errors.New(`no handle matches --peer and --database: run "sqlcache stats" without them for the names`)

func selected(q admin.Request, caches []sqlcache.Stats) []sqlcache.Stats {
	return slices.DeleteFunc(caches, func(s sqlcache.Stats) bool { return !q.Selects(admin.Reply{Name: nameOf(s), Database: s.Database}) })
}

// stats returns the report of the handles that the flags select.
func (f *sourceFlags) stats(ctx context.Context, from source) (admin.Report, error) {
	report, err := from.stats(ctx)
	if report.Caches = selected(f.request(admin.Stats), report.Caches); err == nil && len(report.Caches) == 0 {
		err = errNoMatch
	}
	return report, err
}

// ask opens the source for one request.
func (f *sourceFlags) ask(cmd *cobra.Command, addrs []string, q admin.Request, one bool) ([]admin.Reply, error) {
	from, err := f.open(cmd, addrs)
	if err != nil {
		return nil, err
	}
	defer from.close()
	replies, err := from.ask(cmd.Context(), q, one)
	if err == nil && len(replies) == 0 {
		err = errNoMatch
	}
	return replies, err
}

// choose narrows q to the handle that has the most cached. They must all be on one database.
func choose(q admin.Request, caches []sqlcache.Stats) (admin.Request, error) {
	if caches = selected(q, caches); len(caches) == 0 {
		return q, errNoMatch
	}
	var databases []string
	for _, s := range caches {
		if s.Database != "" && !slices.Contains(databases, s.Database) {
			databases = append(databases, s.Database)
		}
	}
	if len(databases) > 1 {
		return q, fmt.Errorf("the handles are on %d databases (%s): choose one with --database", len(databases), strings.Join(databases, ", "))
	}
	q.Peer = nameOf(slices.MaxFunc(caches, func(a, b sqlcache.Stats) int {
		return cmp.Or(cmp.Compare(a.Entries, b.Entries), cmp.Compare(a.Database, b.Database))
	}))
	return q, nil
}

func nameOf(s sqlcache.Stats) string {
	if s.Name == "" && s.Cluster != nil {
		return s.Cluster.Name
	}
	return s.Name
}

// A program is reached through its cache_admin endpoint.
type program struct{ client *admin.Client }

func (p program) stats(ctx context.Context) (admin.Report, error) { return p.client.Stats(ctx) }
func (program) close()                                            {}

func (p program) ask(ctx context.Context, q admin.Request, one bool) ([]admin.Reply, error) {
	if one {
		report, err := p.stats(ctx)
		if err == nil {
			q, err = choose(q, report.Caches)
		}
		if err != nil {
			return nil, err
		}
	}
	return p.client.Ask(ctx, q)
}
