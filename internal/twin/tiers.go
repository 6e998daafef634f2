package twin

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// openOwners opens handles that run nothing, and so serve only as owners under
// cache_replicas.
func (s *side) openOwners(ctx context.Context, n int) error {
	for range n {
		db, err := sql.Open(s.driver, s.dsn)
		if err != nil {
			return err
		}
		s.owners = append(s.owners, db)
		db.SetMaxIdleConns(0) // one would keep SQLite from changing its journal mode
		if err := db.PingContext(ctx); err != nil {
			return err
		}
	}
	return nil
}

// awaitOwners keeps a result's owner from changing in the middle of a case. It
// gives up on a database that the handles do not share, such as one in memory.
func (s *side) awaitOwners() {
	if len(s.owners) == 0 {
		return
	}
	all := slices.DeleteFunc(slices.Concat(s.handles[:], s.owners), func(db *sql.DB) bool { return db == nil })
	await(all, func(st sqlcache.Stats) bool { return st.Replicas.Peers >= len(all)-1 && st.Cluster.Coherent })
}

// awaitDisk lets the results of a side that keeps no rows in memory get to the disk.
func (s *side) awaitDisk() {
	if !strings.Contains(s.dsn, "cache_max_entry=1&") && !strings.HasSuffix(s.dsn, "cache_max_entry=1") {
		return
	}
	await(s.handles[:], func(st sqlcache.Stats) bool { return st.Disk == nil || st.Disk.Entries == st.Entries })
}

// await gives up after a while, which leaves the case to show less.
func await(handles []*sql.DB, ready func(sqlcache.Stats) bool) {
	const patience = 3 * time.Second
	deadline := time.Now().Add(patience)
	for _, db := range handles {
		for !ready(stats(db)) && time.Now().Before(deadline) {
			time.Sleep(100 * time.Microsecond)
		}
	}
}

// ownerWasSlow excuses a miss: an owner that is passed over takes its results with it.
func (r *run) ownerWasSlow(st sqlcache.Stats) bool {
	slow := st.Replicas != nil && st.Replicas.Unanswered > 0
	if slow && r.logf != nil {
		r.logf("a hit was lost to a slow owner")
	}
	return slow
}

func (s *side) closeOwners() (err error) {
	for _, db := range s.owners {
		err = errors.Join(err, db.Close())
	}
	return err
}

// tierHits returns how many of the side's hits came from disk, or from an owner.
func (s *side) tierHits() (n int) {
	for _, db := range s.handles {
		st := stats(db)
		if st.Disk != nil {
			n += int(st.Disk.Hits)
		}
		if st.Replicas != nil {
			n += int(st.Replicas.Hits)
		}
	}
	return n
}
