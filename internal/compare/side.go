package main

import (
	"context"
	"database/sql"
	"errors"

	_ "github.com/jackc/pgx/v5/stdlib"
	_ "github.com/lib/pq"

	_ "github.com/sqlcache-go/sqlcache/driver/pgx"
	_ "github.com/sqlcache-go/sqlcache/driver/postgres"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

type sideName string

const (
	floor     sideName = "floor"
	barePQ    sideName = "lib/pq"
	secondPQ  sideName = "lib/pq again"
	barePgx   sideName = "pgx"
	pgpool    sideName = "Pgpool-II"
	aside     sideName = "cache-aside"
	cachedPQ  sideName = "sqlcache-pq"
	cachedPgx sideName = "sqlcache-pgx"
)

var (
	everySide = []sideName{floor, barePQ, secondPQ, barePgx, pgpool, aside, cachedPQ, cachedPgx}
	drivers   = map[sideName]string{
		barePQ: "postgres", secondPQ: "postgres", barePgx: "pgx", aside: "postgres",
		cachedPQ: "sqlcache-postgres", cachedPgx: "sqlcache-pgx",
	}
)

// A side is one way of answering a cell's calls. It is opened anew for each cell.
type side struct {
	name    sideName
	db      *sql.DB
	ledger  ledger
	fixed   *call           // the one that the floor answers
	aside   *cacheAside     // or nil
	cache   *sqlcache.Cache // or nil
	site    *site
	workers []*worker
}

func (s *site) open(name sideName, first *call) (*side, error) {
	if name == floor {
		return &side{name: name, db: sql.OpenDB(newNothing(first)), ledger: newLedger(quietRows), fixed: first}, nil
	}
	data, err := s.dataset(name)
	if err != nil {
		return nil, err
	}
	d := &side{name: name, site: s, ledger: data.ledger}
	if name == pgpool {
		d.db, err = sql.Open(s.protocol.driver, data.database.Through(s.pool).DSN(s.protocol.options...))
	} else {
		d.db, err = sql.Open(drivers[name], data.database.DSN())
	}
	if err != nil {
		return nil, err
	}
	switch name {
	case pgpool: // any write to the table empties its cache, which outlasts the cell
		_, err = d.db.Exec("UPDATE items SET price = price WHERE false")
	case aside:
		d.aside, err = newCacheAside()
	case cachedPQ, cachedPgx:
		d.cache, err = sqlcache.From(d.db)
	}
	if err != nil {
		return nil, errors.Join(err, d.db.Close())
	}
	return d, nil
}

// connect opens n connections, and reads on each, so that no turn pays for that.
func (s *side) connect(ctx context.Context, n int, c *call) error {
	s.db.SetMaxOpenConns(n)
	s.db.SetMaxIdleConns(n)
	w := &worker{ctx: ctx, side: s}
	for range n {
		conn, err := s.db.Conn(ctx)
		if err != nil {
			return err
		}
		defer conn.Close()
		if _, err := w.fetch(conn, c); err != nil {
			return err
		}
	}
	return nil
}

func (s *side) caches() bool { return s.cache != nil || s.aside != nil || s.name == pgpool }

func (s *side) close() {
	if s.aside != nil {
		s.aside.cache.Close()
	}
	s.db.Close()
}

// counts say what became of a side's reads. Only sqlcache tells misses from bypasses.
type counts struct {
	Reads         int64 `json:"reads"`
	Writes        int64 `json:"writes"`
	Stale         int64 `json:"stale"`
	Hits          int64 `json:"hits"`
	Misses        int64 `json:"misses"`
	Bypasses      int64 `json:"bypasses"`
	Invalidations int64 `json:"invalidations"` // and propagations
}

func (c counts) minus(d counts) counts {
	return counts{
		c.Reads - d.Reads, c.Writes - d.Writes, c.Stale - d.Stale,
		c.Hits - d.Hits, c.Misses - d.Misses, c.Bypasses - d.Bypasses, c.Invalidations - d.Invalidations,
	}
}

func (c counts) hitRate() float64 { return float64(c.Hits) / float64(max(c.Reads, 1)) }

func (s *side) counts(ctx context.Context) (c counts, err error) {
	var fetched int64
	for _, w := range s.workers {
		c.Reads, c.Writes, c.Stale, fetched = c.Reads+w.reads, c.Writes+w.writes, c.Stale+w.stale, fetched+w.fetched
	}
	switch {
	case s.cache != nil:
		stats := s.cache.Stats()
		c.Hits, c.Misses = int64(stats.Hits), int64(stats.Misses)
		c.Invalidations = int64(stats.Invalidations + stats.Patches + stats.Refreshes)
		for _, n := range stats.Bypasses {
			c.Bypasses += int64(n)
		}
	case s.aside != nil:
		s.aside.cache.Wait()
		c.Hits, c.Misses = c.Reads-fetched, fetched
	case s.name == pgpool:
		c.Hits, c.Misses, err = poolCache(ctx, s.site.console)
		c.Hits /= s.site.protocol.hitsPerRead
	}
	return c, err
}
