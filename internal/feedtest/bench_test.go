package feedtest

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

var feeds = []sqlcache.Feed{sqlcache.FeedTriggers, sqlcache.FeedLogical}

func durableServer(b *testing.B, level string) *pgtest.Server {
	return pgtest.Start(b, "wal_level="+level, "fsync=on", "full_page_writes=on", "shared_buffers=256MB")
}

func quantile[T float64 | time.Duration](samples []T, q float64) T {
	return slices.Sorted(slices.Values(samples))[int(q*float64(len(samples)-1))]
}

// BenchmarkLag times a write from when it is given to psql until a cached read shows it.
func BenchmarkLag(b *testing.B) {
	server := durableServer(b, "logical")
	for _, feed := range feeds {
		for _, route := range []string{"direct", "relayed"} {
			b.Run(string(feed)+"/"+route, func(b *testing.B) {
				s := siteOn(b, "postgres", server.New(b)).install(feed)
				options := []string{"cache_feed=" + string(feed)}
				if route == "relayed" {
					options = append(options, "cache_nats="+natstest.Start(b).URL())
					s.settle(s.open(options...))
				}
				h := s.open(options...)
				if s.settle(h); h.stats().Feed.Reader != (route == "direct") {
					b.Fatal("the wrong handle reads: ", h.describe())
				}
				psql := exec.Command(pgtest.Program(b, "psql"), "--no-psqlrc", s.postgres.DSN())
				in, err := psql.StdinPipe()
				check(b, err)
				out, err := psql.StdoutPipe()
				check(b, err)
				check(b, psql.Start())
				defer func() { _, _ = in.Close(), psql.Wait() }()

				var lags []time.Duration
				kept, was, replies := 0, "a", bufio.NewScanner(out)
				for h.warm("b", row2); b.Loop(); {
					h.warm(was, row1)
					time.Sleep(rand.N(20 * time.Millisecond)) // or else each write would come just after a reading
					began, v := time.Now(), strconv.Itoa(len(lags))
					fmt.Fprintf(in, "UPDATE t SET v = '%s' WHERE id = 1;\n", v)
					for replies.Scan(); h.query(row1) != v; {
						time.Sleep(100 * time.Microsecond)
					}
					lags, was = append(lags, time.Since(began)), v
					if _, hit := h.read(row2); hit {
						kept++
					}
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(quantile(lags, 0.5).Seconds()*1000, "p50-ms")
				b.ReportMetric(quantile(lags, 0.99).Seconds()*1000, "p99-ms")
				b.ReportMetric(float64(100*kept)/float64(len(lags)), "%other-row-hits")
			})
		}
	}
}

var tpsLine = regexp.MustCompile(`(?m)^tps = ([\d.]+)`)

func pgbench(b *testing.B, db *pgtest.Database, args ...string) (tps float64) {
	out, err := exec.Command(pgtest.Program(b, "pgbench"), append(args, db.DSN())...).CombinedOutput()
	if err != nil {
		b.Fatalf("%v\n%s", err, out)
	}
	if m := tpsLine.FindSubmatch(out); m != nil {
		tps, _ = strconv.ParseFloat(string(m[1]), 64)
	}
	return tps
}

// BenchmarkPgbench gives other writers' throughput as a share of what it is with
// no feed. Each iteration is a round in which every set-up takes a turn.
func BenchmarkPgbench(b *testing.B) {
	plain, logical := durableServer(b, "replica"), durableServer(b, "logical")
	setups := []struct {
		name   string
		server *pgtest.Server
		feed   sqlcache.Feed
	}{
		{"none", plain, ""}, {"triggers-unread", plain, sqlcache.FeedTriggers}, {"triggers", plain, sqlcache.FeedTriggers},
		{"logical-unread", logical, sqlcache.FeedLogical}, {"logical", logical, sqlcache.FeedLogical},
	}
	sites := make([]*site, len(setups))
	for i, setup := range setups {
		sites[i] = siteOn(b, "postgres", setup.server.New(b))
		if pgbench(b, sites[i].postgres, "--initialize", "--scale=4"); setup.feed != "" {
			sites[i].install(setup.feed)
		}
	}
	for _, script := range []string{"tpcb-like", "simple-update"} {
		for _, clients := range []string{"1", "8"} {
			b.Run(script+"/clients="+clients, func(b *testing.B) {
				rates := make([][]float64, len(setups))
				for b.Loop() {
					var base float64
					for i, setup := range setups {
						var h *handle
						if strings.HasSuffix(setup.name, string(setup.feed)) && setup.feed != "" {
							h = sites[i].open("cache_feed=" + string(setup.feed))
							h.warm("a", row1)
						}
						tps := pgbench(b, sites[i].postgres, "--no-vacuum", "--protocol=prepared", "--time=2", "--builtin="+script, "--client="+clients)
						if h != nil {
							h.expectHit("a", row1) // it has kept up
							check(b, h.db.Close())
						}
						if i == 0 {
							base = tps
						} else {
							tps /= base
						}
						rates[i] = append(rates[i], tps)
					}
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(quantile(rates[0], 0.5), "tps")
				for i, setup := range setups[1:] {
					b.ReportMetric(quantile(rates[i+1], 0.5), setup.name)
				}
			})
		}
	}
}

// BenchmarkSchemes compares a point read that hits with one on the bare driver,
// and a keyed UPDATE with the bare driver's on the same database.
func BenchmarkSchemes(b *testing.B) {
	server := durableServer(b, "logical")
	for _, option := range []string{
		"cache_feed=none", "cache_feed=triggers", "cache_feed=logical", "cache_coherence=validate", "cache_coherence=poll", "cache_coherence=sliding-ttl",
	} {
		b.Run(option, func(b *testing.B) {
			s := siteOn(b, "postgres", server.New(b))
			if strings.HasSuffix(option, "logical") {
				s.install(sqlcache.FeedLogical)
			} else {
				s.install(sqlcache.FeedTriggers)
			}
			h := s.open(option)
			h.warm("a", row1)
			timed := func(h *handle, statement string) float64 {
				const calls = 100
				began := time.Now()
				for i := range calls {
					if statement == row1 {
						h.query(statement)
					} else {
						h.exec(statement, i)
					}
				}
				return float64(time.Since(began)) / calls
			}
			const update = "UPDATE t SET grp = $1 WHERE id = 3"
			var hits, reads, writes []float64
			for b.Loop() {
				hit := timed(h, row1)
				hits, reads = append(hits, hit), append(reads, hit/timed(s.outside, row1))
				writes = append(writes, timed(h, update)/timed(s.outside, update))
			}
			b.ReportMetric(quantile(hits, 0.5), "ns/op")
			b.ReportMetric(quantile(reads, 0.5), "hit/bare")
			b.ReportMetric(quantile(writes, 0.5), "update/bare")
		})
	}
}
