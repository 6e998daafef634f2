// Package sqlcache configures and inspects the cache behind a *sql.DB that was
// opened with one of the drivers under
// github.com/sqlcache-go/sqlcache/driver. A program that only wants caching
// need not import it.
package sqlcache

import (
	"context"
	"database/sql"
	"fmt"
	"reflect"

	"github.com/sqlcache-go/sqlcache/internal/unwrap"
)

// A Cache is the cache of one *sql.DB.
type Cache struct {
	db     *sql.DB
	driver cachingDriver
}

// cachingDriver and cachingConn are what package driver's connector and connection offer.
type cachingDriver interface {
	CacheStats() Stats
	CacheDetails() Stats
	CacheGraph(limit int) Graph
	CacheCompute(ctx context.Context, kind reflect.Type, key string, check func(context.Context) error, compute func(context.Context) (any, error)) (any, error)
}

type cachingConn interface {
	CacheExplain(ctx context.Context, query string, args []any) (Explanation, error)
	CacheInvalidate(ctx context.Context, tables []string) error
	CacheRaw(f func(driverConn any) error) error
	CacheCheck(ctx context.Context) error
}

// From returns the cache of db, or an error if db does not use an sqlcache
// driver. It sees through wrappers of connectors, such as otelsql's.
func From(db *sql.DB) (*Cache, error) {
	d, ok := db.Driver().(cachingDriver)
	if !ok {
		d, ok = unwrap.Find[cachingDriver](db)
	}
	if !ok {
		return nil, fmt.Errorf("sqlcache: the database was opened with %T, not an sqlcache driver", db.Driver())
	}
	return &Cache{db: db, driver: d}, nil
}

// Stats returns the counters since the database was opened.
func (c *Cache) Stats() Stats { return c.driver.CacheStats() }

// Details is Stats with its Tables and Statements, which take longer to collect.
func (c *Cache) Details() Stats { return c.driver.CacheDetails() }

// Graph returns what the cached results depend on, in at most limit groups.
func (c *Cache) Graph(limit int) Graph { return c.driver.CacheGraph(limit) }

// An Explanation says how the cache treats a statement.
type Explanation struct {
	// Cacheable is whether the statement's result would be kept.
	Cacheable bool `json:"cacheable"`
	// Reason is why not, named as in [Stats.Bypasses].
	Reason string `json:"reason,omitempty"`
	// Detail names the function, table or clause behind Reason.
	Detail string `json:"detail,omitempty"`
	// Reads describes each use of a table that the result depends on.
	Reads []string `json:"reads,omitempty"`
	// Writes describes what the statement may change, judged by its text.
	Writes []string `json:"writes,omitempty"`

	// Summary says the same in plain words, and Advice what could be changed.
	Summary []string `json:"summary,omitempty"`
	Advice  []string `json:"advice,omitempty"`
	// Affects counts the results now cached that Writes covers. Running the
	// statement may affect fewer, since its rows are then known.
	Affects []Affected `json:"affects,omitempty"`
	// Uncovered is set if it reads a table that the handle's feed does not cover.
	Uncovered bool `json:"uncovered,omitempty"`
}

// Explain analyses a statement without running it. The explanation may quote
// the statement's literals and args.
func (c *Cache) Explain(ctx context.Context, query string, args ...any) (e Explanation, err error) {
	err = c.onConn(ctx, func(conn cachingConn) error {
		e, err = conn.CacheExplain(ctx, query, args)
		return err
	})
	return e, err
}

// Invalidate drops the results that depend on the tables, which are named as
// in SQL, or every result if none is named. It acts on all of this process's
// handles on the database. Call it after a write that did not pass through
// sqlcache.
func (c *Cache) Invalidate(ctx context.Context, tables ...string) error {
	return c.onConn(ctx, func(conn cachingConn) error { return conn.CacheInvalidate(ctx, tables) })
}

func (c *Cache) onConn(ctx context.Context, f func(cachingConn) error) error {
	conn, err := c.db.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	return conn.Raw(func(driverConn any) error {
		cc, ok := unwrap.Find[cachingConn](driverConn)
		if !ok {
			return fmt.Errorf("sqlcache: the connection is a %T, not an sqlcache connection", driverConn)
		}
		return f(cc)
	})
}

// Raw is [sql.Conn.Raw] for the inner driver's connection, such as pgx's
// *stdlib.Conn. Since f may do anything, the cache answers nothing for that
// database while f runs, and then starts empty. f must not keep the
// connection. On a connection that has no cache, Raw is just conn.Raw.
func Raw(conn *sql.Conn, f func(driverConn any) error) error {
	return conn.Raw(func(driverConn any) error {
		if cc, ok := unwrap.Find[cachingConn](driverConn); ok {
			return cc.CacheRaw(f)
		}
		return f(driverConn)
	})
}
