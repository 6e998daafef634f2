// Package sqlcacheprom exports a cache's stats to Prometheus:
//
//	collector, err := sqlcacheprom.NewCollector(db, "shop", sqlcacheprom.Options{})
//	prometheus.MustRegister(collector)
//
// docs/metrics.md lists the metrics.
package sqlcacheprom

import (
	"database/sql"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sqlcache-go/sqlcache/internal/metrics"
)

// Options add metrics whose number of series grows with the program.
type Options struct {
	// Tables adds about ten series for each table that is read.
	Tables bool
	// Statements adds as many for each statement, of which a cache counts up to
	// 2,000. The label is its text, with a ? for each literal.
	Statements bool
}

type collector struct {
	source *metrics.Source
	descs  []*prometheus.Desc
}

// NewCollector returns a collector for the cache of db. Each series has name in
// its label "cache", so a registry takes several collectors if their names differ.
// Collecting sends nothing to the database.
func NewCollector(db *sql.DB, name string, opts Options) (prometheus.Collector, error) {
	source, err := metrics.NewSource(db, name, metrics.Options(opts))
	if err != nil {
		return nil, err
	}
	c := &collector{source: source}
	for _, m := range source.Metrics {
		var labels []string
		for _, label := range m.Labels {
			labels = append(labels, label.Prometheus)
		}
		c.descs = append(c.descs, prometheus.NewDesc(m.Prometheus(), m.Help, labels, prometheus.Labels{metrics.Handle.Prometheus: source.Name}))
	}
	return c, nil
}

func (c *collector) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range c.descs {
		descs <- desc
	}
}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	for _, s := range c.source.Read() {
		kind := prometheus.GaugeValue
		if c.source.Metrics[s.Metric].Kind == metrics.Counter {
			kind = prometheus.CounterValue
		}
		m, err := prometheus.NewConstMetric(c.descs[s.Metric], kind, s.Value, s.Labels...)
		if err != nil {
			m = prometheus.NewInvalidMetric(c.descs[s.Metric], err)
		}
		out <- m
	}
}
