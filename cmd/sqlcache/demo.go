package main

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sqlcache-go/sqlcache/cmd/sqlcache/internal/auction"
)

const (
	defaultOperations = 50_000
	// defaultTime, for the bare and cached runs together, keeps the demo short on a slow or
	// distant database.
	defaultTime = 3 * time.Second
	turnTime    = 100 * time.Millisecond
	// tableTimeout bounds making or dropping one auction's tables.
	tableTimeout = 30 * time.Second
)

func newDemoCommand() *cobra.Command {
	var dsn string
	var d demo
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run an online auction bare and cached, and compare",
		Long: `Run one seeded auction through the bare driver and through three caches,
once to warm them and once more to print the hit rate and speed-up. Then go on
with the cached auction, check each answer against the database, and fail if any
was stale.

The caches are in this process, and are peers on an embedded NATS server that
listens on 127.0.0.1 only.

The auction runs on embedded SQLite in a temporary directory. With --dsn it runs
on PostgreSQL, in tables named sqlcache_demo_* that it makes and removes. If
other programs cache that database, put their cache_nats in the DSN: on different
NATS servers, neither they nor the demo can serve hits.`,
		Example: `  sqlcache demo
  sqlcache demo --dsn 'postgres://app@localhost/shop?sslmode=disable&cache_policy=table'`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return usagef("demo takes no arguments: give a DSN with --dsn, in quotes")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if d.limit.Operations < 100 {
				return usagef("--operations %d is too few to measure: give at least 100", d.limit.Operations)
			}
			if !cmd.Flags().Changed("operations") {
				d.limit.Time = defaultTime
			}
			bus, err := startNATS()
			if err != nil {
				return err
			}
			defer bus.stop()
			d.embeddedNATS = bus.ClientURL()
			if cmd.Flags().Changed("dsn") {
				d.db, err = openPostgres(cmd.Context(), dsn, d.embeddedNATS)
			} else {
				d.db, err = openSQLite(d.embeddedNATS)
			}
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, d.db.close()) }()
			return d.run(cmd.Context(), cmd.OutOrStdout())
		},
	}
	cmd.Flags().StringVar(&dsn, "dsn", "", "run on this PostgreSQL database; cache_ options apply to the cached run")
	cmd.Flags().Uint64Var(&d.seed, "seed", 1, "the seed of the data and the workload")
	cmd.Flags().IntVar(&d.limit.Operations, "operations", defaultOperations,
		fmt.Sprintf("operations in each run; if not given, as many as both make in %v, up to the default", defaultTime))
	return cmd
}

type demo struct {
	db           *database
	seed         uint64
	limit        auction.Limit
	embeddedNATS string // its URL
}

func (d demo) run(ctx context.Context, out io.Writer) (err error) {
	fmt.Fprintf(out, "An online auction on %s: %s users, %s items, %s bids.\n", d.db.name,
		count(auction.Users), count(auction.Items), count(auction.Bids))
	fmt.Fprintf(out, "%d%% point, range, top-N and join reads; %d%% bids and other writes; seed %d.\n",
		100-auction.WritePercent, auction.WritePercent, d.seed)
	bus := "the NATS that --dsn names" // whose URL may hold a password
	if d.db.nats == d.embeddedNATS {
		bus = "embedded NATS at " + d.embeddedNATS
	}
	fmt.Fprintf(out, "%d caches in this process, on %s.\n\n", clusterSize, bus)

	// Each run has its own tables, so that both start from the same rows. They
	// are made before the caches open, which would take them for a schema change.
	prefix := "sqlcache_demo_" + strings.ToLower(rand.Text()[:12])
	bare, cached := auction.New(prefix+"_bare_", d.seed), auction.New(prefix+"_cached_", d.seed)
	for _, a := range []*auction.Auction{bare, cached} {
		if err := d.alter(ctx, a.Create); err != nil {
			return fmt.Errorf("cannot make the auction's tables (%w): use a database in which this user may create tables", err)
		}
		defer func() {
			if dropErr := d.alter(ctx, a.Drop); dropErr != nil {
				err = errors.Join(err, fmt.Errorf("cannot remove the auction's tables (%w): drop those named %s_* by hand", dropErr, prefix))
			}
		}()
	}

	o, err := d.measure(ctx, bare, cached)
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case err != nil:
		return err
	}
	return o.write(out)
}

// alter is not interrupted: after a cancelled COMMIT, nobody would know whether
// there are tables to drop.
func (d demo) alter(ctx context.Context, change func(context.Context, *sql.DB) error) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), tableTimeout)
	defer cancel()
	return change(ctx, d.db.bare)
}

func (d demo) measure(ctx context.Context, bare, cached *auction.Auction) (o outcome, err error) {
	const stopped = "the %s stopped (%w): check that the database is still up, and try again"
	var peers cluster
	defer peers.close()
	if err := peers.open(ctx, d.db); err != nil {
		return o, err
	}
	// A new peer's first write waits until the others must know of it. That
	// happens once in a program's life, so it is not timed.
	if err := cached.Touch(ctx, peers.handles...); err != nil {
		return o, fmt.Errorf(stopped, "first write", err)
	}
	if err := peers.awaitCoherence(ctx); err != nil {
		return o, err
	}

	// The runs take short turns, so that other load on the machine slows both.
	race := func(limit auction.Limit) (bareTotal, cachedTotal auction.Timing, err error) {
		for left := limit.Operations; left > 0 && (limit.Time == 0 || bareTotal.Total()+cachedTotal.Total() < limit.Time); {
			b, err := bare.Run(ctx, auction.Limit{Operations: left, Time: turnTime}, d.db.bare)
			if err != nil {
				return b, b, fmt.Errorf(stopped, "bare run", err)
			}
			c, err := cached.Run(ctx, auction.Limit{Operations: b.Operations()}, peers.handles...)
			if err != nil {
				return b, c, fmt.Errorf(stopped, "cached run", err)
			}
			bareTotal, cachedTotal, left = bareTotal.Plus(b), cachedTotal.Plus(c), left-b.Operations()
		}
		return bareTotal, cachedTotal, nil
	}
	if o.coldBare, o.coldCached, err = race(d.limit); err != nil {
		return o, err
	}
	before := peers.totals()
	if o.bare, o.cached, err = race(d.limit); err != nil {
		return o, err
	}
	after := peers.totals()
	o.totals = after.since(before)

	// The check starts on the caches that the timed run left, so it also finds
	// what went stale there.
	half := auction.Limit{Operations: d.limit.Operations / 2, Time: d.limit.Time / 2}
	if o.audit, err = cached.Check(ctx, half, d.db.bare, peers.handles...); err != nil {
		return o, fmt.Errorf(stopped, "check", err)
	}
	o.auditedHits = peers.totals().hits - after.hits
	return o, nil
}
