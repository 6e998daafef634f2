package main

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// rates are for each second.
type rates struct {
	Name          string  `json:"name,omitempty"`
	Hits          float64 `json:"hits_per_second"`
	Misses        float64 `json:"misses_per_second"`
	Bypasses      float64 `json:"bypasses_per_second"`
	Invalidations float64 `json:"invalidations_per_second"`
	Bytes         int64   `json:"bytes"`
	// State is a peer's.
	State string `json:"state,omitempty"`
}

func (r rates) reads() float64 { return r.Hits + r.Misses + r.Bypasses }

func (r rates) share() float64 { return r.Hits / max(r.Hits+r.Misses, 1e-9) }

func (r rates) hitRate() string {
	if r.Hits+r.Misses == 0 {
		return "-"
	}
	return percent(r.share())
}

func (r *rates) add(other rates) {
	r.Hits, r.Misses, r.Bypasses = r.Hits+other.Hits, r.Misses+other.Misses, r.Bypasses+other.Bypasses
	r.Invalidations, r.Bytes = r.Invalidations+other.Invalidations, r.Bytes+other.Bytes
}

// A sample is what the caches did in one interval. Its lists have the busiest first.
type sample struct {
	Time time.Time `json:"time"`
	rates
	// Saved is the seconds of database time saved in each second.
	Saved      float64 `json:"saved_per_second"`
	Statements []rates `json:"statements"`
	Tables     []rates `json:"tables"`
	Peers      []rates `json:"peers"`
}

// A meter turns counters into rates. It goes handle by handle, so that one that
// comes or goes makes no spike.
type meter struct {
	interval time.Duration
	read     func(context.Context) (admin.Report, error)

	at   time.Time
	last map[string]sqlcache.Stats
}

func (m *meter) next(ctx context.Context) (s sample, err error) {
	select {
	case <-time.After(time.Until(m.at.Add(m.interval))):
	case <-ctx.Done():
		return s, ctx.Err()
	}
	before, last := m.at, m.last
	m.at, m.last = time.Now(), map[string]sqlcache.Stats{}
	report, err := m.read(ctx)
	s.Time = m.at
	seconds := m.at.Sub(before).Seconds()
	statements, tables, peers := map[string]rates{}, map[string]rates{}, map[string]rates{}
	for _, now := range report.Caches {
		name := nameOf(now)
		was, seen := last[name]
		if m.last[name] = now; !seen {
			was = now
		}
		peer := ownCounts(now).since(ownCounts(was), seconds)
		if peer.Name = name; now.Cluster != nil {
			peer.State = state(now.Cluster)
		}
		s.add(peer)
		peers[name], s.Saved = peer, s.Saved+max(0, (now.TimeSaved-was.TimeSaved).Seconds())/seconds
		addRates(statements, statementCounts(now), statementCounts(was), seconds)
		addRates(tables, tableCounts(now), tableCounts(was), seconds)
	}
	s.Statements, s.Tables, s.Peers = busiestFirst(statements), busiestFirst(tables), busiestFirst(peers)
	return s, err
}

// counts are like rates, but since a handle was opened.
type counts rates

func (c counts) since(was counts, seconds float64) rates {
	per := func(now, was float64) float64 { return max(0, now-was) / seconds }
	return rates{
		Hits: per(c.Hits, was.Hits), Misses: per(c.Misses, was.Misses), Bypasses: per(c.Bypasses, was.Bypasses),
		Invalidations: per(c.Invalidations, was.Invalidations), Bytes: c.Bytes,
	}
}

func countsOf(u sqlcache.Usage, bypasses map[string]uint64) counts {
	return counts{Hits: float64(u.Hits), Misses: float64(u.Misses), Bypasses: float64(sum(bypasses)), Invalidations: float64(sum(u.Invalidations)), Bytes: u.Bytes}
}

func ownCounts(s sqlcache.Stats) counts {
	return countsOf(sqlcache.Usage{Hits: s.Hits, Misses: s.Misses, Invalidations: s.InvalidationsByCause, Bytes: s.Bytes}, s.Bypasses)
}

func statementCounts(s sqlcache.Stats) map[string]counts {
	m := map[string]counts{}
	for _, st := range s.Statements {
		m[st.Statement] = countsOf(st.Usage, st.Bypasses)
	}
	return m
}

func tableCounts(s sqlcache.Stats) map[string]counts {
	m := map[string]counts{}
	for _, t := range s.Tables {
		m[t.Table] = countsOf(t.Usage, nil)
	}
	return m
}

func addRates(to map[string]rates, now, was map[string]counts, seconds float64) {
	for name, c := range now {
		r := to[name]
		r.add(c.since(was[name], seconds))
		r.Name = name
		to[name] = r
	}
}

func busiestFirst(m map[string]rates) []rates {
	return slices.SortedFunc(maps.Values(m), func(a, b rates) int { return cmp.Or(cmp.Compare(b.reads(), a.reads()), cmp.Compare(a.Name, b.Name)) })
}
