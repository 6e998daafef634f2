package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

// A protocol is a way to talk to Pgpool-II.
type protocol struct {
	name        string
	driver      string
	options     []string
	hitsPerRead int64 // as it counts them
}

var protocols = []protocol{
	{name: "pgx, simple", driver: "pgx", options: []string{"default_query_exec_mode=simple_protocol"}},
	{name: "pgx, prepared", driver: "pgx"},
	{name: "lib/pq", driver: "postgres"},
	{name: "lib/pq, binary_parameters", driver: "postgres", options: []string{"binary_parameters=yes"}},
}

// An audition is a point read, repeated through Pgpool-II under one protocol.
type audition struct {
	Protocol string  `json:"protocol"`
	Nanos    float64 `json:"ns"`
	Reads    int64   `json:"reads"`
	Hits     int64   `json:"hits"`  // by SHOW pool_cache, which counts two for a read in the extended protocol
	Scans    int64   `json:"scans"` // by PostgreSQL's count
	Chosen   bool    `json:"chosen"`
}

// startPgpool chooses the fastest protocol under which it really hits.
func (s *site) startPgpool(ctx context.Context, progress io.Writer) (_ []audition, err error) {
	s.pool, err = s.server.Pgpool("memory_cache_enabled = on", "memqcache_total_size = 256MB", "load_balance_mode = off",
		fmt.Sprint("num_init_children = ", crowd+16), "max_pool = 1", "connection_cache = off", "child_life_time = 0",
		// By default each new statement costs queries of the catalog, for kinds of table that are not here.
		"check_temp_table = none", "check_unlogged_table = off")
	if errors.Is(err, pgtest.ErrNoPgpool) {
		fmt.Fprintf(progress, "%v\nGoing on without Pgpool-II.\n", err)
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	data, err := s.dataset(pgpool)
	if err != nil {
		return nil, err
	}
	if s.console, err = sql.Open("postgres", data.database.Through(s.pool).DSN()); err != nil {
		return nil, err
	}
	var auditions []audition
	best := -1
	for i, p := range protocols {
		s.protocol = p
		a, err := s.audition(ctx)
		if err != nil {
			return nil, fmt.Errorf("trying Pgpool-II with %s: %w", p.name, err)
		}
		if auditions = append(auditions, a); a.Hits >= a.Reads && a.Scans == 0 && (best < 0 || a.Nanos < auditions[best].Nanos) {
			best = i
		}
	}
	if best < 0 {
		return nil, fmt.Errorf("under no protocol does Pgpool-II hit: %+v", auditions)
	}
	s.protocol, auditions[best].Chosen = protocols[best], true
	s.protocol.hitsPerRead = auditions[best].Hits / auditions[best].Reads
	return auditions, nil
}

func (s *site) audition(ctx context.Context) (a audition, _ error) {
	calls := point.calls(0, 100)
	d, err := s.open(pgpool, calls[0])
	if err != nil {
		return a, err
	}
	defer d.close()
	d.db.SetMaxOpenConns(1) // whose backend can then be made to report its counts
	w := &worker{ctx: context.Background(), side: d}
	if err := w.do(calls, 0, len(calls)); err != nil {
		return a, err
	}
	hits, _, hitsErr := poolCache(ctx, s.console)
	scans, scansErr := serverScans(ctx, d.db)
	if err := errors.Join(hitsErr, scansErr); err != nil {
		return a, err
	} else if scans == 0 {
		return a, errors.New("PostgreSQL did not count the reads that filled the cache")
	}
	var times []float64
	for range 20 {
		start := time.Now()
		if err := w.do(calls, 0, len(calls)); err != nil {
			return a, err
		}
		times = append(times, float64(time.Since(start))/float64(len(calls)))
	}
	a = audition{Protocol: s.protocol.name, Nanos: spreadOf(times).Low, Reads: int64(len(times) * len(calls))}
	a.Hits, _, hitsErr = poolCache(ctx, s.console)
	a.Scans, scansErr = serverScans(ctx, d.db)
	a.Hits, a.Scans = a.Hits-hits, a.Scans-scans
	return a, errors.Join(hitsErr, scansErr)
}

func poolCache(ctx context.Context, db *sql.DB) (hits, misses int64, err error) {
	var rest sql.NullString
	err = db.QueryRowContext(ctx, "SHOW pool_cache").Scan(&hits, &misses, &rest, &rest, &rest, &rest, &rest, &rest, &rest)
	return hits, misses, err
}

// serverScans returns how often PostgreSQL has read the table.
func serverScans(ctx context.Context, db *sql.DB) (n int64, err error) {
	const uncached = "/*NO QUERY CACHE*/ "
	if _, err := db.ExecContext(ctx, uncached+"SELECT pg_stat_force_next_flush()"); err != nil {
		return 0, err
	}
	err = db.QueryRowContext(ctx, uncached+"SELECT seq_scan + idx_scan FROM pg_stat_user_tables WHERE relname = 'items'").Scan(&n)
	return n, err
}
