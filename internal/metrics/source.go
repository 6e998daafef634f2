package metrics

import (
	"database/sql"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// Options choose the metrics that have a series for each table or statement.
type Options struct{ Tables, Statements bool }

// A Source reads one handle's metrics.
type Source struct {
	// Name is the value of [Handle].
	Name    string
	Metrics []Metric

	stats func() sqlcache.Stats

	mu   sync.Mutex // guards last, and keeps readings in order
	last map[series]reading
}

// A Sample is one series' present value.
type Sample struct {
	// Metric is an index into [Source.Metrics].
	Metric int
	// Labels are valid UTF-8, and in the order of the metric's.
	Labels []string
	Value  float64
}

type series struct {
	metric int
	labels string
}

type reading struct{ counted, exported float64 }

// NewSource returns the metrics of db's cache.
func NewSource(db *sql.DB, name string, opts Options) (*Source, error) {
	if name == "" {
		return nil, errors.New(`sqlcache: metrics need a name for the handle, such as "shop"`)
	}
	cache, err := sqlcache.From(db)
	if err != nil {
		return nil, err
	}
	if opts.Tables || opts.Statements {
		return newSource(cache.Details, name, opts), nil
	}
	return newSource(cache.Stats, name, opts), nil
}

func newSource(stats func() sqlcache.Stats, name string, opts Options) *Source {
	s := &Source{Name: valid(name), Metrics: slices.Concat(handleMetrics, lockMetrics, tierMetrics, behindMetrics), stats: stats}
	if opts.Tables {
		s.Metrics = append(s.Metrics, tableMetrics...)
	}
	if opts.Statements {
		s.Metrics = append(s.Metrics, statementMetrics...)
	}
	return s
}

// Read returns one sample of each series.
func (s *Source) Read() []Sample {
	s.mu.Lock()
	defer s.mu.Unlock()
	samples, places := s.sample()
	// The cache forgets its quietest statements, and part of a count can go with them.
	// Any fall would be taken for a restart, and all that remained be counted again.
	next := make(map[series]reading, len(places))
	for key, i := range places {
		if s.Metrics[key.metric].Kind != Counter {
			continue
		}
		last, counted := s.last[key], samples[i].Value
		samples[i].Value = max(last.exported, counted+(last.exported-last.counted))
		next[key] = reading{counted, samples[i].Value}
	}
	s.last = next
	return samples
}

// sample adds up the values whose labels are equal once valid: a repeated series fails a scrape.
func (s *Source) sample() (samples []Sample, places map[series]int) {
	stats, places := s.stats(), map[series]int{}
	for i := range s.Metrics {
		s.Metrics[i].read(&stats, func(value float64, labels ...string) {
			for j := range labels {
				labels[j] = valid(labels[j])
			}
			key := series{i, strings.Join(labels, "\xff")}
			if at, seen := places[key]; seen {
				samples[at].Value += value
				return
			}
			places[key] = len(samples)
			samples = append(samples, Sample{i, labels, value})
		})
	}
	return samples, places
}

func valid(text string) string { return strings.ToValidUTF8(text, "\uFFFD") }
