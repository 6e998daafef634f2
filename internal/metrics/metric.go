// Package metrics describes a cache's stats as metrics, once for all the
// systems that they are exported to.
package metrics

import (
	"cmp"
	"strings"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A Kind says how a metric's values may be combined.
type Kind int

const (
	// Counter never falls.
	Counter Kind = iota
	// Level rises and falls, and adds up over handles.
	Level
	// Gauge does not add up.
	Gauge
)

// Units are written as OpenTelemetry's are. Any other is a noun in braces, or none.
const (
	Seconds = "s"
	Bytes   = "By"
)

// A Label has a name in each system.
type Label struct{ Prometheus, OpenTelemetry string }

// Handle is on every metric, and holds the name that the caller gave.
var Handle = Label{"cache", "sqlcache.name"}

// A Metric is one row of the table.
type Metric struct {
	Kind   Kind
	Unit   string
	Help   string
	Labels []Label

	name string
	// plural replaces name in Prometheus, where only a histogram may end in _count.
	plural string
	read   func(s *sqlcache.Stats, emit emitter)
}

type emitter func(value float64, labels ...string)

// OpenTelemetry returns the metric's name there.
func (m *Metric) OpenTelemetry() string { return "sqlcache." + m.name }

// Prometheus returns the metric's name there.
func (m *Metric) Prometheus() string {
	name := "sqlcache_" + strings.ReplaceAll(cmp.Or(m.plural, m.name), ".", "_")
	switch m.Unit {
	case Seconds:
		name += "_seconds"
	case Bytes:
		name += "_bytes"
	}
	if m.Kind == Counter {
		name += "_total"
	}
	return name
}
