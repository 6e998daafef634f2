package behindtest

import (
	"database/sql"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
)

const readFirst = "SELECT n FROM counter WHERE id = 1"

// withPeer returns a handle and another process, once each has had a hit and may commit.
func (s *site) withPeer(nats *natstest.Server, scheme string) (*sql.DB, *child) {
	options := []string{never, "cache_nats=" + nats.URL(), "cache_coherence=" + scheme}
	db, peer := s.open(options...), s.start(s.journalled(options...))
	s.want(db, 0, readFirst)
	peer.ask("exec UPDATE other SET n = 0")
	s.exec(db, "UPDATE other SET n = 0")
	s.eventually("a hit at the peer", func() bool { return peer.ask("read "+readFirst) == "0" && peer.stats().Hits > 0 })
	s.hit(db, 0, readFirst)
	return db, peer
}

func TestAPeersReadMakesItFlush(t *testing.T) {
	t.Parallel()
	cases := [][2]string{{"pgx", "callback-all"}, {"sqlite", "o2pl"}}
	if *everyDriver {
		cases = nil
		for _, driver := range allDrivers {
			cases = append(cases, [2]string{driver, "o2pl"}, [2]string{driver, "callback-read"}, [2]string{driver, "callback-all"})
		}
	}
	for _, c := range cases {
		t.Run(c[1], func(t *testing.T) {
			each(t, c[:1], func(t *testing.T, s *site) {
				db, peer := s.withPeer(natstest.Start(t), c[1])
				for n := 1; n <= 5; n++ {
					s.postpone(db, increment, 1, 1)
					peer.ask("read SELECT n FROM counter WHERE id = 2")
					s.want(s.bare, n-1, readFirst)
					for _, query := range []string{readFirst, "/* sqlcache:bypass */ " + readFirst}[n%2:] {
						if got := peer.ask("read " + query); got != strconv.Itoa(n) {
							t.Fatalf("the peer read %s, want %d", got, n)
						}
					}
				}

				// Increments wait side by side.
				for range 10 {
					s.postpone(db, increment, 1, 1)
					peer.ask("exec " + mark + addOne)
				}
				s.want(s.bare, 5, readFirst)
				s.want(db, 25, readFirst)

				// Other writes take turns.
				for n := range 4 {
					s.exec(db, mark+"UPDATE counter SET n = n * 2 WHERE id = 1")
					peer.ask(fmt.Sprintf("exec %s UPDATE counter SET n = %d WHERE id = 1", mark, n))
				}
				s.exec(db, increment, 100, 1)
				if got := peer.ask("read " + readFirst); got != "103" {
					t.Errorf("the peer read %s", got)
				}

				// Our transaction holds the row that the peer's flush needs.
				tx := s.begin(db, sql.LevelDefault)
				s.exec(tx, "UPDATE counter SET n = 0 WHERE id < 2")
				peer.ask("exec " + mark + addOne)
				s.want(tx, 0, readFirst)
				s.check(tx.Commit())
				s.want(db, 1, readFirst)
			})
		})
	}
}

func TestLosingNATSOrTheWriterFailsNoQuery(t *testing.T) {
	t.Parallel()
	for _, lost := range []string{"NATS", "the writer"} {
		t.Run(lost, func(t *testing.T) {
			each(t, []string{"pgx"}, func(t *testing.T, s *site) {
				nats := natstest.Start(t)
				db, peer := s.withPeer(nats, "callback-all")
				peer.ask("exec " + mark + addOne)
				if s.want(s.bare, 0, readFirst); lost == "NATS" {
					nats.Stop()
				} else {
					peer.kill()
				}
				began := time.Now()
				for range 5 {
					s.text(db, readFirst)
				}
				t.Log("five reads took ", time.Since(began))
				if time.Since(began) > 15*time.Second {
					t.Error("each read waited")
				}
				s.exec(db, increment, 10, 1)
				if lost == "NATS" {
					peer.ask("read " + readFirst)
				}
				s.eventually("both writes", func() bool { return s.text(db, readFirst) == "11" })
			})
		})
	}
}
