package feedtest

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A busy machine can make any step late, so a test of "not yet" looks at the clock.

// staleUntil requires that a result which was fetched after began is served,
// though it is stale, for as long as its lifetime is sure to last.
func (h *handle) staleUntil(began time.Time, lifetime time.Duration, stale, query string) {
	h.tb.Helper()
	for reads := 0; ; reads++ {
		got := h.query(query)
		if age := time.Since(began); age >= lifetime {
			h.tb.Logf("%d stale reads", reads)
			return
		} else if got != stale {
			h.tb.Fatalf("%s: got %q at an age of %v, want %q until %v; %s", query, got, age, stale, lifetime, h.describe())
		}
		time.Sleep(lifetime / 10)
	}
}

// eachDatabase gives a site that has the triggers installed.
func eachDatabase(t *testing.T, test func(t *testing.T, s *site)) {
	t.Parallel()
	for _, driver := range []string{[]string{"postgres", "pgx"}[len(t.Name())%2], "sqlite"} {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			test(t, newSite(t, driver).install(sqlcache.FeedTriggers))
		})
	}
}

func TestValidateChecksBeforeEachHit(t *testing.T) {
	eachDatabase(t, func(t *testing.T, s *site) {
		h := s.open("cache_coherence=validate")
		h.warm("a", row1)
		h.warm("b", row2)
		for i := range 20 {
			v, checks := strconv.Itoa(i), h.stats().Feed.Checks
			s.outside.exec("UPDATE t SET v = $1 WHERE id = 1", v)
			h.expect(v, row1)
			h.expectHit(v, row1)
			h.expectHit("b", row2)
			if got := h.stats().Feed.Checks - checks; got < 3 {
				t.Fatalf("%d checks for three reads", got)
			}
		}
		s.outside.exec("ALTER TABLE t RENAME COLUMN v TO w; ALTER TABLE t ADD COLUMN v text DEFAULT 'added'")
		h.expect("added", row2)
	})
}

func TestValidateCachesNothingThatItCannotCheck(t *testing.T) {
	t.Parallel()
	s := newSite(t, "pgx", "CREATE MATERIALIZED VIEW m AS SELECT 1").install(sqlcache.FeedTriggers)
	h := s.open("cache_coherence=validate")
	for range 3 {
		h.expect("1", "SELECT * FROM m")
	}
	if got := h.stats().Bypasses["uncovered-table"]; got != 3 {
		t.Errorf("%d bypasses, want 3: %s", got, h.describe())
	}
}

func TestPollChecksAtItsInterval(t *testing.T) {
	const interval = time.Second
	eachDatabase(t, func(t *testing.T, s *site) {
		h := s.open("cache_coherence=poll", "cache_poll="+interval.String())
		h.warm("b", row2)
		h.warm("u", rowU)
		h.warm("a", row1)
		s.outside.exec("UPDATE t SET v = 'polled' WHERE id = 1; UPDATE u SET v = 'polled'")
		began, checks := time.Now(), h.stats().Feed.Checks
		for time.Since(began) < interval {
			h.expectHit("b", row2)
		}
		if got, most := h.stats().Feed.Checks-checks, 2+uint64(time.Since(began)/interval); got > most {
			t.Errorf("%d checks, want at most %d", got, most)
		}
		h.expect("polled", row1)
		h.expect("polled", rowU)
	})
}

func TestPollChecksAlongsideAMiss(t *testing.T) {
	eachDatabase(t, func(_ *testing.T, s *site) {
		h := s.open("cache_coherence=poll", "cache_poll=1h")
		h.warm("b", row2)
		h.warm("a", row1)
		s.outside.exec("UPDATE t SET v = 'piggybacked' WHERE id = 1")
		time.Sleep(100 * time.Millisecond)
		h.expectHit("a", row1)
		h.expect("u", rowU)
		h.expect("piggybacked", row1)
		h.expectHit("b", row2)

		h.exec("UPDATE t SET v = 'own' WHERE id = 2")
		h.expect("own", row2)
	})
}

func TestTTLIsAFixedLifetime(t *testing.T) {
	t.Parallel()
	const ttl = time.Second
	s := newSite(t, "postgres")
	h := s.open("cache_coherence=ttl", "cache_ttl="+ttl.String())
	h.warm("b", row2)
	began := time.Now()
	h.warm("a", row1)
	filled := time.Now()
	s.outside.exec("UPDATE t SET v = 'new' WHERE id = 1")
	h.exec("UPDATE t SET v = 'own' WHERE id = 2")
	h.expect("own", row2)
	h.staleUntil(began, ttl, "a", row1)
	time.Sleep(time.Until(filled.Add(ttl)))
	h.expect("new", row1)
}

func TestSlidingTTLIsRenewedByEachRead(t *testing.T) {
	t.Parallel()
	const ttl, maxAge = time.Second, 3 * time.Second
	s := newSite(t, "pgx")
	h := s.open("cache_coherence=sliding-ttl", "cache_ttl="+ttl.String(), "cache_max_age="+maxAge.String())
	h.warm("b", row2)
	began := time.Now()
	h.warm("a", row1)
	filled := time.Now()
	s.outside.exec("UPDATE t SET v = 'new'")
	for last := began; time.Since(filled) < maxAge; time.Sleep(ttl / 10) {
		before := time.Now()
		if got := h.query(row1); got != "a" {
			if time.Since(last) < ttl*9/10 && time.Since(began) < maxAge {
				t.Fatalf("got %q at an age of %v, though it was read %v ago", got, time.Since(began), time.Since(last))
			}
			break
		}
		if last = before; before.Sub(filled) > ttl {
			h.expect("new", row2) // which has gone unread
		}
	}
	h.expect("new", row1)
}

func TestAlexLivesForAShareOfTheDatasAge(t *testing.T) {
	const age = 2 * time.Second
	eachDatabase(t, func(_ *testing.T, s *site) {
		h := s.open("cache_coherence=alex", "cache_alex_threshold=0.5")
		before := time.Now()
		s.outside.exec("UPDATE t SET v = 'old' WHERE id = 1")
		time.Sleep(age)

		// A table that has just changed gets next to no time.
		changed := time.Now()
		s.outside.exec("UPDATE u SET v = 'young'")
		h.expect("young", rowU)
		youngFor := time.Since(changed)

		began := time.Now()
		h.expect("old", row1)
		filled := time.Now()
		s.outside.exec("UPDATE t SET v = 'new' WHERE id = 1; UPDATE u SET v = 'new'")
		time.Sleep(youngFor + 10*time.Millisecond)
		h.expect("new", rowU)
		h.staleUntil(began, age*9/20, "old", row1)
		time.Sleep(time.Until(filled.Add(filled.Sub(before)/2 + 50*time.Millisecond)))
		h.expect("new", row1)
	})
}

func TestRevalidationKeepsWhatHasNotChanged(t *testing.T) {
	const ttl = 500 * time.Millisecond
	eachDatabase(t, func(t *testing.T, s *site) {
		for i, scheme := range []string{"cache_coherence=ttl", "cache_policy=all", "cache_coherence=alex"} {
			h := s.open(scheme, "cache_alex_threshold=1000", "cache_ttl="+ttl.String(), "cache_revalidate=true")
			was, v := s.outside.query(row1), fmt.Sprint("new ", i)
			h.warm("u", rowU)
			began := time.Now()
			h.warm(was, row1)
			s.outside.exec("UPDATE t SET v = $1 WHERE id = 1", v)
			h.expect("b", row2) // a check leaves what has not expired
			if i == 0 {
				h.staleUntil(began, ttl, was, row1)
			}
			time.Sleep(ttl)
			h.expectHit("u", rowU)
			h.expect(v, row1)
			if stats := h.stats(); stats.Revalidations == 0 || stats.Expirations == 0 {
				t.Errorf("%s: %d revalidations and %d expirations", scheme, stats.Revalidations, stats.Expirations)
			}
		}
	})
}

func TestRevalidationRenewsNothingThatChangesByItself(t *testing.T) {
	t.Parallel()
	s := newSite(t, "postgres", "CREATE MATERIALIZED VIEW m AS SELECT v FROM u").install(sqlcache.FeedTriggers)
	h := s.open("cache_ttl=300ms", "cache_revalidate=true")
	const clock = "/* sqlcache:ttl=300ms */ SELECT clock_timestamp()::text FROM t WHERE id = 1"
	h.warm("u", "SELECT v FROM m")
	was := h.query(clock)
	s.outside.exec("UPDATE u SET v = 'new'; REFRESH MATERIALIZED VIEW m")
	time.Sleep(300 * time.Millisecond)
	if h.expect("new", "SELECT v FROM m"); h.query(clock) == was {
		t.Error("the time has been renewed")
	}
}
