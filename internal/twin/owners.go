package twin

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"time"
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
	const patience = 3 * time.Second
	all := slices.DeleteFunc(slices.Concat(s.handles[:], s.owners), func(db *sql.DB) bool { return db == nil })
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		if len(s.owners) == 0 || !slices.ContainsFunc(all, func(db *sql.DB) bool {
			st := stats(db)
			return st.Replicas.Peers < len(all)-1 || !st.Cluster.Coherent
		}) {
			return
		}
	}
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
