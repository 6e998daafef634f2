package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/internal/option"
)

func newServeCommand() *cobra.Command {
	var options coherence.ServeOptions
	var dsn string
	cmd := &cobra.Command{
		Use:   "serve --nats URL [--dsn DSN] [--locking MANAGER] [--workers N]",
		Short: "Pass each write on to the programs that hold what it affects",
		Long: `Keep track of what each program with cache_coherence=server has cached, and pass
each write on to those that it affects. Without it they serve no hits.

Programs with cache_coherence=locking also take a lock from it before each read
and write. --locking chooses who goes first, and --workers how many go at once.

It serves every database on the NATS, needs access to none, and runs until it is
interrupted. Run two for failover.

Give --dsn the programs' own DSN to take the NATS options from there. If that has
a cache_feed, serve also connects, so that it can read the feed for them.`,
		Example: `  sqlcache serve --nats nats://127.0.0.1:4222
  sqlcache serve --nats tls://bus:4222 --nats-creds serve.creds
  sqlcache serve --nats nats://127.0.0.1:4222 --locking no-preference --workers 10
  sqlcache serve --dsn 'postgres://app@db/shop?cache_nats=nats://bus:4222&cache_coherence=server&cache_feed=logical'`,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if len(args) > 0 {
				return usagef("serve takes no arguments: give the NATS URL with --nats, or a DSN with --dsn")
			}
			if err := option.CheckLocking(string(options.Locking)); err != nil {
				return usagef("--locking: %s", withoutDSN(err.Error()))
			}
			if err := option.CheckWorkers(options.Workers); err != nil {
				return usagef("--workers: %v", err)
			}
			var feed *feedHandle
			if cmd.Flags().Changed("dsn") {
				if feed, err = adoptDSN(dsn, &options.NATS); err != nil {
					return err
				}
			}
			if strings.TrimSpace(options.NATS.URL) == "" {
				return usagef("no NATS: give --nats the value of cache_nats, such as nats://127.0.0.1:4222")
			}
			return runServe(cmd.Context(), options, feed, cmd.OutOrStdout())
		},
	}
	addNATSFlags(cmd, &options.NATS, "serve the programs on")
	cmd.Flags().StringVar(&dsn, "dsn", "", "the programs' `DSN`, for its NATS options and its feed")
	cmd.Flags().StringVar((*string)(&options.Locking), "locking", string(coherence.LockingWriterFirst),
		"the lock `manager` for cache_coherence=locking: "+strings.Join(option.Lockings, ", "))
	cmd.Flags().IntVar(&options.Workers, "workers", coherence.DefaultWorkers, "let `N` statements on a database run with a lock at once")
	completeWith(cmd, "locking", option.Lockings...)
	completeWith(cmd, "workers")
	return cmd
}

// runServe takes the end of ctx for success. The feed's handle may be one of its
// clients, and so opens after it has started and closes before it stops.
func runServe(ctx context.Context, options coherence.ServeOptions, feed *feedHandle, out io.Writer) (err error) {
	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	ready, ended := make(chan struct{}), make(chan error, 1)
	options.Ready = func() { close(ready) }
	go func() { ended <- coherence.Serve(serving, options) }()
	select {
	case err := <-ended:
		return explainNATS(err, "serve")
	case <-ready:
	}
	defer func() {
		stop()
		err = cmp.Or(err, <-ended)
	}()

	line := "serving every database on this NATS; interrupt to stop"
	if feed != nil {
		db, err := feed.open(ctx)
		if err != nil {
			if ctx.Err() != nil {
				return nil
			}
			return err
		}
		defer db.Close()
		line = "serving every database on this NATS, and following the feed of --dsn; interrupt to stop"
	}
	fmt.Fprintln(out, line)
	<-ctx.Done()
	return nil
}
