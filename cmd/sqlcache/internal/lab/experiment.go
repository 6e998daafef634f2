// Package lab runs the papers' experiments on the real driver.
//
// An experiment is data: workloads, and the schemes to try on them. One runner
// measures them all. Each cache is a process of its own, since handles in one
// process would see one another's writes without any scheme. docs/lab.md
// is the manual.
package lab

import (
	"cmp"
	"net/url"
	"slices"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// An Experiment is what a user chooses by name.
type Experiment struct {
	Name, About string
	series      []*series
}

// A series is one table and one plot: each scheme, at each point.
type series struct {
	name, title string
	// parameters says in words what the points have in common.
	parameters string
	axis       string // what the points differ in
	points     []point
	schemes    []scheme
	// length is that of a trial, as a multiple of Config.Duration.
	length float64
	// writer, if set, has a process to itself and is not reported. The schemes
	// then only read, side by side in one trial, and so meet the same writes.
	writer *scheme
	rank   metric // which decides the best
	figure layout
}

type point struct {
	label    string
	x        float64
	caches   int
	clients  int // in each cache
	workload workload
	fullOnly bool // --quick leaves it out
}

// A scheme is one way to set a process up.
type scheme struct {
	name string
	// options are as in a DSN, but for cache_nats and cache_journal. Without any, there is no cache.
	options string
	nats    bool
	locking coherence.Locking
	workers int
	// Schemes of one family differ only in the size of one setting, x.
	family   string
	x        float64
	fullOnly bool
}

// A need is what a scheme must have had from "sqlcache install".
type need uint8

const (
	needsNothing need = iota
	needsMarkers      // write-behind's
	needsTriggers
)

func (n need) request() install.Request {
	if n == needsMarkers {
		return install.Request{Markers: true}
	}
	return install.Request{Feed: sqlcache.FeedTriggers}
}

func (s scheme) option(name string) string {
	options, _ := url.ParseQuery(s.options) // a worker reports any that are malformed
	return options.Get(name)
}

func (s scheme) cached() bool { return s.options != "" }

func (s scheme) behind() bool { return s.option("cache_write_behind") != "" }

func (s scheme) isOneOf(list ...sqlcache.Coherence) bool {
	return slices.Contains(list, sqlcache.Coherence(s.option("cache_coherence")))
}

// strong reports whether no read may miss a write that has returned.
func (s scheme) strong() bool {
	return !s.isOneOf(sqlcache.CoherencePoll, sqlcache.CoherenceTTL, sqlcache.CoherenceSlidingTTL, sqlcache.CoherenceAlex)
}

func (s scheme) served() bool { return s.isOneOf(sqlcache.CoherenceServer, sqlcache.CoherenceLocking) }

func (s scheme) needs() need {
	switch {
	case s.isOneOf(sqlcache.CoherenceValidate, sqlcache.CoherencePoll, sqlcache.CoherenceAlex), s.option("cache_revalidate") != "":
		return needsTriggers
	case s.behind():
		return needsMarkers
	default:
		return needsNothing
	}
}

// connections is the most that a process opens: its clients', and the handle's
// own for the catalog, for checks or refreshes, and for the roster.
func (s scheme) connections(clients int) int {
	switch {
	case !s.cached():
		return clients
	case s.nats:
		return clients + 3
	default:
		return clients + 2
	}
}

// kin names the scheme's family, which may be of one.
func (s scheme) kin() string { return cmp.Or(s.family, s.name) }

// is reports whether a user's word names the scheme, its family or its cache_coherence.
func (s scheme) is(word string) bool {
	return word == s.name || word == s.kin() || word != "" && s.isOneOf(sqlcache.Coherence(word))
}

// Schemes returns the names of those that the experiment compares.
func (e *Experiment) Schemes() (names []string) {
	for _, s := range e.series {
		for _, scheme := range s.schemes {
			if !slices.Contains(names, scheme.name) {
				names = append(names, scheme.name)
			}
		}
	}
	return names
}

// Tries reports whether the experiment has a scheme that word names, as in Config.Schemes.
func (e *Experiment) Tries(word string) bool {
	return slices.ContainsFunc(e.series, func(s *series) bool {
		return slices.ContainsFunc(s.schemes, func(s scheme) bool { return s.is(word) })
	})
}

func findSeries(name string) *series {
	for _, e := range Experiments() {
		for _, s := range e.series {
			if s.name == name {
				return s
			}
		}
	}
	return nil
}
