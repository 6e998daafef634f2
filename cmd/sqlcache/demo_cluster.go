package main

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const (
	clusterSize = 3
	// meetTimeout is generous: peers that can hear one another meet within a second.
	meetTimeout = 10 * time.Second
)

// A cluster is the demo's cached handles, which are peers on one database.
type cluster struct {
	handles []*sql.DB
	caches  []*sqlcache.Cache
}

// open must be followed by close, even if it fails.
func (c *cluster) open(ctx context.Context, d *database) error {
	for range clusterSize {
		db, err := d.openCached(ctx)
		if err != nil {
			return err
		}
		c.handles = append(c.handles, db)
		cache, err := sqlcache.From(db)
		if err != nil {
			return err
		}
		c.caches = append(c.caches, cache)
	}
	return nil
}

func (c *cluster) close() {
	for _, db := range c.handles {
		db.Close()
	}
}

// awaitCoherence returns once each cache knows the others and may serve hits.
func (c *cluster) awaitCoherence(ctx context.Context) error {
	deadline := time.Now().Add(meetTimeout)
	for _, cache := range c.caches {
		for {
			s := cache.Stats().Cluster
			if s.Connected && s.Coherent && s.Peers >= clusterSize-1 {
				break
			}
			if time.Now().After(deadline) {
				return explainIncoherence(s)
			}
			select {
			case <-time.After(10 * time.Millisecond):
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
	return nil
}

func explainIncoherence(s *sqlcache.ClusterStats) error {
	next := "connect with no transaction pooler, and if other programs cache this database, put their cache_nats in --dsn"
	if !s.Connected {
		next = `try the cache_nats of --dsn with "sqlcache stats --nats", or leave it out`
	}
	return fmt.Errorf("the caches did not meet in %v (one is %s): %s", meetTimeout, state(s), next)
}

// totals are the counters of all the caches, added up.
type totals struct {
	hits                              uint64
	bypasses                          map[string]uint64
	patches, refreshes, invalidations uint64
	writes, unacknowledged            uint64
}

func (c *cluster) totals() totals {
	t := totals{bypasses: map[string]uint64{}}
	for _, cache := range c.caches {
		s := cache.Stats()
		t.hits += s.Hits
		for reason, n := range s.Bypasses {
			t.bypasses[reason] += n
		}
		t.patches += s.Patches
		t.refreshes += s.Refreshes
		t.invalidations += s.Invalidations
		t.writes += s.Cluster.Writes
		t.unacknowledged += s.Cluster.UnacknowledgedWrites
	}
	return t
}

// since returns what has been added to an earlier reading.
func (t totals) since(earlier totals) totals {
	added := totals{
		hits: t.hits - earlier.hits, bypasses: map[string]uint64{},
		patches: t.patches - earlier.patches, refreshes: t.refreshes - earlier.refreshes, invalidations: t.invalidations - earlier.invalidations,
		writes: t.writes - earlier.writes, unacknowledged: t.unacknowledged - earlier.unacknowledged,
	}
	for reason, n := range t.bypasses {
		if n > earlier.bypasses[reason] {
			added.bypasses[reason] = n - earlier.bypasses[reason]
		}
	}
	return added
}
