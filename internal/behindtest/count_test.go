package behindtest

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/lib/pq"

	"github.com/sqlcache-go/sqlcache/driver/postgres"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// incrementAtOnce has a hundred goroutines add 10,000 to a counter.
func (s *site) incrementAtOnce(db *sql.DB) {
	var wg sync.WaitGroup
	for range 100 {
		wg.Go(func() {
			for range 100 {
				if _, err := db.Exec(spell(s.driver, increment), 1, 1); err != nil {
					s.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
	s.check(db.Close())
	s.want(s.bare, 10_000, readN, 1)
}

// A counter counts what is sent beneath the cache, but for the catalog's queries, which are sent in any case.
type counter struct {
	driver.Connector
	all, updates atomic.Int64
}

type innerConn interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ConnPrepareContext
	driver.ExecerContext
	driver.QueryerContext
}

type countedConn struct {
	innerConn
	counter *counter
}

func (c *counter) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return countedConn{conn.(innerConn), c}, nil
}

func (c *counter) note(text string) {
	if strings.Contains(text, "counter") || strings.Contains(text, "_sqlcache_journal.marker") || text == "COMMIT" || strings.HasSuffix(text, "READ COMMITTED") {
		c.all.Add(1)
	}
	if strings.HasPrefix(strings.TrimPrefix(text, mark), "UPDATE") {
		c.updates.Add(1)
	}
}

func (c countedConn) ExecContext(ctx context.Context, text string, args []driver.NamedValue) (driver.Result, error) {
	c.counter.note(text)
	return c.innerConn.ExecContext(ctx, text, args)
}

func (c countedConn) QueryContext(ctx context.Context, text string, args []driver.NamedValue) (driver.Rows, error) {
	c.counter.note(text)
	return c.innerConn.QueryContext(ctx, text, args)
}

func TestTenThousandIncrementsTakeAtMostAHundredStatements(t *testing.T) {
	drivers := []string{"postgres"}
	if *everyDriver {
		drivers = allDrivers
	}
	each(t, drivers, func(t *testing.T, s *site) {
		db, sent := s.open(), new(counter)
		if s.driver == "postgres" {
			var err error
			sent.Connector, err = pq.NewConnector(s.dsn)
			s.check(err)
			connector, err := postgres.Wrap(sent, sqlcache.Options{Journal: s.journal, WriteBehind: *interval})
			s.check(err)
			db = sql.OpenDB(connector)
		}
		db.SetMaxOpenConns(16)
		db.SetMaxIdleConns(16)
		s.incrementAtOnce(db)
		got := s.stats(db)
		t.Logf("%d UPDATEs in %d flushes; counted beneath the cache, on lib/pq: %d UPDATEs, %d statements in all", got.Statements, got.Flushes, sent.updates.Load(), sent.all.Load())
		if got.Deferred != 10_000 || got.Statements > 100 || sent.all.Load() > 100 || s.driver == "postgres" && sent.updates.Load() != int64(got.Statements) {
			t.Errorf("%+v", got)
		}
	})
}

func BenchmarkIncrement(b *testing.B) {
	for _, way := range []string{"bare", "behind"} {
		b.Run(way, func(b *testing.B) {
			s := newSite(b, "pgx")
			s.install()
			db := s.bare
			if way == "behind" {
				db = s.open()
			}
			db.SetMaxIdleConns(32)
			s.exec(db, increment, 0, 1)
			b.SetParallelism(8)
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					if _, err := db.Exec(increment, 1, 1); err != nil {
						b.Error(err)
					}
				}
			})
		})
	}
}
